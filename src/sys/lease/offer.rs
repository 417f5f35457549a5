//! One link's resolvers, and the domains that it announces.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::links::Link;

const DNS_PORT: u16 = 53;
/// In characters, with the final dot.
const LONGEST_NAME: usize = 254;
/// As many as the C library would ask.
const MOST_SERVERS: usize = 3;
/// A mesh VPN announces some seventy reverse zones.
const MOST_VPN_DOMAINS: usize = 128;
/// More than any search list holds, and little for a hostile network to fill.
const MOST_LAN_DOMAINS: usize = 8;

/// What one source says of one link. Nothing in it has been judged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// `None` for a VPN without an interface of its own, as IPsec often is.
    pub interface: Option<String>,
    pub source: Source,
    pub network: Network,
    pub servers: Vec<SocketAddr>,
    pub domains: Vec<Domain>,
    /// Whether a VPN's servers are meant for every name, though it does not announce the root.
    pub wants_all: bool,
    /// Whether more domains were announced than `domains` holds.
    #[serde(default)]
    pub is_cut: bool,
}

/// Who stands behind an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Network {
    /// A VPN, which the user has chosen to start.
    Vpn,
    /// Whoever answers DHCP or sends router advertisements on a link.
    Lan,
}

/// The program that passed an offer on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    NetworkManager,
    Networkd,
    Resolved,
    Resolvconf,
    Dhcpcd,
    Dhclient,
}

/// An announced domain, as it was spelt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Domain {
    pub name: String,
    /// Whether it is also meant for the search list, and not for routing alone.
    pub is_searched: bool,
}

impl Offer {
    /// An offer of nothing yet.
    pub fn new(link: Option<&Link>, source: Source, network: Network) -> Self {
        let interface = link.map(|link| link.name.clone());
        let (servers, domains) = (Vec::new(), Vec::new());
        Self { interface, source, network, servers, domains, wants_all: false, is_cut: false }
    }

    /// Adds those of `words` that are addresses of other machines.
    pub fn add_servers<'a>(&mut self, link: Option<&Link>, words: impl Iterator<Item = &'a str>) {
        for server in words.filter_map(|word| server(word, link)) {
            if self.servers.len() < MOST_SERVERS && !self.servers.contains(&server) {
                self.servers.push(server);
            }
        }
    }

    /// Adds domains. One that starts with `~` is for routing alone, as systemd writes it.
    pub fn add_domains(&mut self, words: impl Iterator<Item = impl AsRef<str>>) {
        let most = match self.network {
            Network::Vpn => MOST_VPN_DOMAINS,
            Network::Lan => MOST_LAN_DOMAINS,
        };
        for word in words {
            let word = word.as_ref();
            let name = word.trim_start_matches('~');
            let is_new = self.domains.iter().all(|known| known.name != name);
            if name.len() > LONGEST_NAME || (is_new && self.domains.len() == most) {
                self.is_cut = true;
            } else if is_new && !name.is_empty() {
                self.domains.push(Domain { name: name.into(), is_searched: name == word });
            }
        }
    }
}

/// Reads `ADDRESS[:PORT][%INTERFACE][#NAME]`. A resolver on this machine is danestub, or leads
/// to it.
pub(super) fn server(word: &str, link: Option<&Link>) -> Option<SocketAddr> {
    let word = word.split('#').next()?;
    let with_port = |ip: IpAddr| SocketAddr::new(ip.to_canonical(), DNS_PORT);
    let (bare, interface) = word.split_once('%').unwrap_or((word, ""));
    let mut server = bare.parse().or_else(|_| bare.parse().map(with_port)).ok()?;
    if let SocketAddr::V6(address) = &mut server
        && address.ip().is_unicast_link_local()
    {
        let named = || interface.parse().ok().or(nix::net::if_::if_nametoindex(interface).ok());
        address.set_scope_id(link.map(|link| link.index).or_else(named)?);
    }
    let ip = server.ip().to_canonical();
    (!ip.is_loopback() && !ip.is_unspecified()).then_some(server)
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_searched { "" } else { "~" }, self.name)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NetworkManager => "NetworkManager",
            Self::Networkd => "systemd-networkd",
            Self::Resolved => "systemd-resolved",
            Self::Resolvconf => "resolvconf",
            Self::Dhcpcd => "dhcpcd",
            Self::Dhclient => "dhclient",
        })
    }
}
