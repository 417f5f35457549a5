//! The forwarder's config file, checked. `docs/config.md` describes each key.

mod address;
mod file;
mod suggest;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use address::{ScopedAddress, parse_address};
use hickory_proto::rr::Name;
use ipnet::IpNet;

use crate::proof::dane::Authorities;
use crate::proof::dane::pem;
use crate::proof::dnssec::Anchors;
use crate::proof::trust::{Auth, ClockMode, Policy, Service};
use crate::sys;
use crate::values::text::{self, FileError};

pub const DEFAULT_PATH: &str = "/etc/danestub/danestub.toml";
pub const DEFAULT_STATE_DIR: &str = "/var/lib/danestub";
/// The control socket's name in the state folder.
pub const CONTROL_SOCKET: &str = "control.sock";
/// A set of upstreams is one machine word.
pub const MAX_UPSTREAMS: usize = 32;

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub state_dir: PathBuf,
    pub control_socket: PathBuf,
    pub user: Option<String>,
    pub trust_anchor_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub clock: ClockMode,
    pub time_servers: Vec<Name>,
    pub max_pin: Option<Duration>,
    /// `None` stands for the nearby networks.
    pub allow: Option<Vec<IpNet>>,
    pub hide_client_subnet: bool,
    pub log_queries: bool,
    /// Whether answers are validated, and not only the upstream that gives them.
    pub validate: bool,
    /// Negative trust anchors (RFC 7646).
    pub insecure_zones: Vec<Name>,
    /// How long after a client's last query a connection is kept ready. Zero turns that off.
    pub keep_ready: Duration,
    pub follow_network: FollowNetwork,
    pub cache: Cache,
    pub limits: Limits,
    pub metrics: Option<SocketAddr>,
    pub upstreams: Vec<Upstream>,
    pub routes: Vec<Route>,
}

/// Which names the attached networks may claim for their own resolvers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FollowNetwork {
    /// None.
    Off,
    /// A VPN may claim the domains that it announces, and any other link private-use names.
    Domains,
    /// As `Domains`, and a VPN may also claim every name.
    VpnMayClaimAll,
}

/// The `[cache]` table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cache {
    pub bytes: usize,
    /// How long past its TTL an answer may stand in when no upstream gives one.
    pub stale: Duration,
    pub prefetch: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub pending_queries: usize,
    pub tcp_clients: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub service: Service,
    pub addresses: Vec<SocketAddr>,
    pub auth: Auth,
    pub raw_public_key: bool,
    /// Whether it serves the names that no route covers.
    pub general: bool,
    /// The path of its DNS-over-HTTPS service (RFC 8484). Without one it speaks DNS over TLS.
    pub https_path: Option<String>,
    /// Whether it is contacted only while the others are down or not answering.
    pub fallback: bool,
    /// The SHA-256 digests of the public keys that `chain-or-key` accepts.
    pub spki_sha256: Vec<[u8; 32]>,
    /// The interface that its connections leave by.
    pub interface: Option<String>,
    /// The firewall mark of its connections.
    pub mark: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub suffixes: Vec<Name>,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// Every upstream of this name.
    Upstream(Name),
    /// These servers, unencrypted.
    Plain(Vec<ScopedAddress>),
    /// Nobody: its names do not exist, and never leave the machine.
    Local,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::parse(&text::read(path)?, path)
    }

    /// `path` is named in errors, and relative paths in `text` start from its folder.
    pub fn parse(text: &str, path: &Path) -> Result<Self, FileError> {
        file::parse(text, path).map_err(|flaw| flaw.locate(text, path))
    }

    /// Reads the files that the config names.
    pub fn policy(&self) -> Result<Policy, FileError> {
        let anchors = match &self.trust_anchor_file {
            Some(path) => Anchors::read(path)?,
            None => Anchors::built_in(),
        };
        if let Some(path) = &self.ca_file {
            pem::certificates(path)?;
        }
        let authorities = Authorities::new(self.ca_file.clone());
        Ok(Policy { anchors, authorities, clock: self.clock, max_pin: self.max_pin })
    }
}

/// The control socket that a config names. Mistakes in other keys do not matter, since `status`
/// is most needed after a reload has failed.
pub fn control_socket(path: &Path) -> Result<PathBuf, FileError> {
    let text = text::read(path)?;
    file::control_socket(&text, path).map_err(|flaw| flaw.locate(&text, path))
}

/// Whether what is sent to `target` would arrive at one of the `listen` addresses.
pub fn loops_back(listen: &[SocketAddr], target: SocketAddr) -> bool {
    let ip = target.ip().to_canonical();
    let is_ours = || {
        ip.is_loopback() || sys::network::attached().iter().flatten().any(|net| net.addr() == ip)
    };
    listen.iter().filter(|own| own.port() == target.port() && own.is_ipv4() == ip.is_ipv4()).any(
        |own| own.ip() == ip || ip.is_unspecified() || (own.ip().is_unspecified() && is_ours()),
    )
}

#[cfg(test)]
mod tests;
