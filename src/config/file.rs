//! The config as TOML has it, and the checks that involve more than one value.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::address::{Address, ScopedAddress};
use super::values::{AnyCase, Between, Host, HttpsPath, KeyDigest, Network, Suffixes};
use super::{
    CONTROL_SOCKET, Cache, Config, DEFAULT_STATE_DIR, FollowNetwork, Limits, MAX_UPSTREAMS, Route,
    Target, Upstream, loops_back, suggest,
};
use crate::dns::wire::{DNS_PORT, DOT_PORT, name};
use crate::proof::trust::{Auth, ClockMode, Service};
use crate::values::text::FileError;
use crate::values::time::HOUR;

const HTTPS_PORT: u16 = 443;

/// What the common systems ask for when they set their clocks.
const TIME_SERVERS: [&str; 6] = [
    "pool.ntp.org",
    "ntp.ubuntu.com",
    "time.apple.com",
    "time.cloudflare.com",
    "time.google.com",
    "time.windows.com",
];

/// What is wrong, and at which byte of the text.
pub struct Flaw {
    offset: Option<usize>,
    cause: String,
}

impl Flaw {
    fn at<T>(value: &Spanned<T>, cause: impl Into<String>) -> Self {
        Self { offset: Some(value.span().start), cause: cause.into() }
    }

    pub fn locate(self, text: &str, path: &Path) -> FileError {
        let line = |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        FileError { path: path.into(), line: self.offset.map(line), cause: self.cause }
    }
}

impl From<toml::de::Error> for Flaw {
    fn from(error: toml::de::Error) -> Self {
        Self {
            offset: error.span().map(|span| span.start),
            cause: suggest::explain(error.message()),
        }
    }
}

#[derive(Deserialize)]
struct Places {
    state_dir: Option<PathBuf>,
    control_socket: Option<PathBuf>,
}

impl Places {
    /// The state folder and the control socket.
    fn resolve(self, config: &Path) -> (PathBuf, PathBuf) {
        let state_dir = beside(config, self.state_dir.unwrap_or(DEFAULT_STATE_DIR.into()));
        let socket = self
            .control_socket
            .map_or_else(|| state_dir.join(CONTROL_SOCKET), |path| beside(config, path));
        (state_dir, socket)
    }
}

fn beside(config: &Path, path: PathBuf) -> PathBuf {
    config.parent().unwrap_or(Path::new("")).join(path)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    listen: Option<Spanned<Vec<Address>>>,
    state_dir: Option<PathBuf>,
    control_socket: Option<PathBuf>,
    user: Option<String>,
    trust_anchor_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    clock: AnyCase<ClockMode>,
    time_servers: Option<Vec<Host>>,
    max_pin_hours: Option<Between<0, 65_535>>,
    allow: Option<Spanned<Vec<Network>>>,
    hide_client_subnet: Option<bool>,
    #[serde(default)]
    log_queries: bool,
    #[serde(default)]
    validate: bool,
    #[serde(default)]
    insecure_zones: Vec<Suffixes>,
    keep_ready_seconds: Option<Between<0, 86_400>>,
    #[serde(default)]
    follow_network: bool,
    #[serde(default)]
    vpn_may_claim_all: bool,
    #[serde(default)]
    cache: CacheTable,
    #[serde(default)]
    limits: LimitsTable,
    metrics: Option<MetricsTable>,
    #[serde(default)]
    upstream: Vec<UpstreamTable>,
    #[serde(default)]
    route: Vec<RouteTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [cache] table")]
struct CacheTable {
    size_kib: Option<Between<0, 1_048_576>>,
    stale_seconds: Option<Between<0, 604_800>>,
    prefetch: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [limits] table")]
struct LimitsTable {
    pending_queries: Option<Between<16, 16_384>>,
    tcp_clients: Option<Between<1, 4096>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [metrics] table")]
struct MetricsTable {
    listen: SocketAddr,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[upstream]] table")]
struct UpstreamTable {
    name: Spanned<Host>,
    addresses: Spanned<Vec<Address>>,
    port: Option<NonZeroU16>,
    #[serde(default)]
    auth: AnyCase<Auth>,
    #[serde(default)]
    raw_public_key: bool,
    general: Option<bool>,
    https_path: Option<HttpsPath>,
    #[serde(default)]
    fallback: bool,
    #[serde(default)]
    spki_sha256: Vec<KeyDigest>,
    interface: Option<String>,
    mark: Option<Between<1, { u32::MAX }>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
struct RouteTable {
    suffixes: Spanned<Vec<Suffixes>>,
    upstream: Option<Spanned<Host>>,
    plain: Option<Spanned<Vec<Address>>>,
    #[serde(default)]
    local: bool,
}

pub fn control_socket(text: &str, path: &Path) -> Result<PathBuf, Flaw> {
    Ok(toml::from_str::<Places>(text)?.resolve(path).1)
}

pub fn parse(text: &str, path: &Path) -> Result<Config, Flaw> {
    let file: File = toml::from_str(text)?;
    let listen = file.listen()?;
    let routes = file.routes(&listen)?;
    let upstreams = file.upstreams(&listen, &routes)?;
    if let Some(allow) = file.allow.as_ref().filter(|allow| allow.get_ref().is_empty()) {
        return Err(Flaw::at(
            allow,
            "`allow` is empty, so nobody could ask; leave it out for the default",
        ));
    }
    let (state_dir, control_socket) =
        Places { state_dir: file.state_dir, control_socket: file.control_socket }.resolve(path);
    Ok(Config {
        listen,
        state_dir,
        control_socket,
        user: file.user,
        trust_anchor_file: file.trust_anchor_file.map(|file| beside(path, file)),
        ca_file: file.ca_file.map(|file| beside(path, file)),
        clock: file.clock.0,
        time_servers: match file.time_servers {
            Some(hosts) => hosts.into_iter().map(|host| host.0).collect(),
            None => TIME_SERVERS.into_iter().flat_map(name::parse).collect(),
        },
        max_pin: file.max_pin_hours.map(|hours| HOUR * hours.0),
        allow: file
            .allow
            .map(|allow| allow.into_inner().into_iter().map(|network| network.0).collect()),
        hide_client_subnet: file.hide_client_subnet.unwrap_or(true),
        log_queries: file.log_queries,
        validate: file.validate,
        insecure_zones: file.insecure_zones.into_iter().flat_map(|zones| zones.0).collect(),
        keep_ready: Duration::from_secs(file.keep_ready_seconds.map_or(120, |span| span.0.into())),
        follow_network: match (file.follow_network, file.vpn_may_claim_all) {
            (false, _) => FollowNetwork::Off,
            (true, false) => FollowNetwork::Domains,
            (true, true) => FollowNetwork::VpnMayClaimAll,
        },
        cache: Cache {
            bytes: file.cache.size_kib.map_or(2048, |size| size.0 as usize) << 10,
            stale: Duration::from_secs(
                file.cache.stale_seconds.map_or(86_400, |seconds| seconds.0.into()),
            ),
            prefetch: file.cache.prefetch.unwrap_or(true),
        },
        limits: Limits {
            pending_queries: file.limits.pending_queries.map_or(2048, |count| count.0 as usize),
            tcp_clients: file.limits.tcp_clients.map_or(128, |count| count.0 as usize),
        },
        metrics: file.metrics.map(|metrics| metrics.listen),
        upstreams,
        routes,
    })
}

impl File {
    fn listen(&self) -> Result<Vec<SocketAddr>, Flaw> {
        let Some(listed) = &self.listen else {
            return Ok(vec![
                ([127, 0, 0, 1], DNS_PORT).into(),
                (std::net::Ipv6Addr::LOCALHOST, DNS_PORT).into(),
            ]);
        };
        let listen = located(listed, addresses(listed, DNS_PORT)?)?;
        for (index, &address) in listen.iter().enumerate() {
            if address.port() != 0 && loops_back(&listen[..index], address) {
                return Err(Flaw::at(
                    listed,
                    format!("{address} overlaps an earlier address in `listen`"),
                ));
            }
        }
        Ok(listen)
    }

    fn routes(&self, listen: &[SocketAddr]) -> Result<Vec<Route>, Flaw> {
        let mut seen = BTreeSet::new();
        let route = |table: &RouteTable| {
            let flaw = |cause: String| Err(Flaw::at(&table.suffixes, cause));
            let suffixes: Vec<_> =
                table.suffixes.get_ref().iter().flat_map(|names| names.0.clone()).collect();
            if suffixes.is_empty() {
                return flaw("the route has no suffix".into());
            }
            if let Some(twice) = suffixes.iter().find(|suffix| !seen.insert(name::to_wire(suffix)))
            {
                return flaw(format!("{} is routed twice", twice.to_ascii()));
            }
            let target = match (&table.upstream, &table.plain, table.local) {
                (Some(host), None, false)
                    if self.upstream.iter().any(|upstream| upstream.name == *host) =>
                {
                    Target::Upstream(host.get_ref().0.clone())
                }
                (Some(host), None, false) => {
                    return Err(Flaw::at(
                        host,
                        format!("no [[upstream]] is named {}", host.get_ref().0.to_ascii()),
                    ));
                }
                (None, None, true) => Target::Local,
                (None, Some(servers), false) => {
                    Target::Plain(destinations(servers, DNS_PORT, listen)?)
                }
                _ => {
                    return flaw(
                        "a route takes either `upstream` or `plain`, or else `local = true`".into(),
                    );
                }
            };
            Ok(Route { suffixes, target })
        };
        self.route.iter().map(route).collect()
    }

    fn upstreams(&self, listen: &[SocketAddr], routes: &[Route]) -> Result<Vec<Upstream>, Flaw> {
        let Some(first) = self.upstream.first() else {
            let cause =
                "there is no [[upstream]]; `danestub probe HOST ADDRESS` prints one to paste";
            return Err(Flaw { offset: None, cause: cause.into() });
        };
        if let Some(extra) = self.upstream.get(MAX_UPSTREAMS) {
            return Err(Flaw::at(
                &extra.name,
                format!("there are more than {MAX_UPSTREAMS} upstreams"),
            ));
        }
        let upstream = |table: &UpstreamTable| {
            let usual_port = if table.https_path.is_some() { HTTPS_PORT } else { DOT_PORT };
            let service = Service {
                name: table.name.get_ref().0.clone(),
                port: table.port.map_or(usual_port, u16::from),
            };
            if service.tlsa_name().is_none()
                || rustls::pki_types::DnsName::try_from(service.host()).is_err()
            {
                return Err(Flaw::at(
                    &table.name,
                    "this is not a host name that TLS and TLSA can carry",
                ));
            }
            let is_routed = routes.iter().any(
                |route| matches!(&route.target, Target::Upstream(name) if *name == service.name),
            );
            Ok(Upstream {
                addresses: located(
                    &table.addresses,
                    destinations(&table.addresses, service.port, listen)?,
                )?,
                auth: table.auth.0,
                raw_public_key: table.raw_public_key,
                general: table.general.unwrap_or(!is_routed),
                https_path: table.https_path.as_ref().map(|path| path.0.clone()),
                fallback: table.fallback,
                spki_sha256: table.spki_sha256.iter().map(|digest| digest.0).collect(),
                interface: table.interface.clone(),
                mark: table.mark.map(|mark| mark.0),
                service,
            })
        };
        let upstreams: Vec<Upstream> =
            self.upstream.iter().map(upstream).collect::<Result<_, _>>()?;
        if !upstreams.iter().any(|upstream| upstream.general) {
            let cause = "every upstream serves only its routes; add `general = true` to one for all other names";
            return Err(Flaw::at(&first.name, cause));
        }
        Ok(upstreams)
    }
}

fn addresses(list: &Spanned<Vec<Address>>, port: u16) -> Result<Vec<ScopedAddress>, Flaw> {
    if list.get_ref().is_empty() {
        return Err(Flaw::at(list, "the list needs at least one address"));
    }
    Ok(list.get_ref().iter().map(|address| address.or_port(port)).collect())
}

fn located(
    list: &Spanned<Vec<Address>>,
    addresses: Vec<ScopedAddress>,
) -> Result<Vec<SocketAddr>, Flaw> {
    let locate =
        |address: &ScopedAddress| address.locate().map_err(|why| Flaw::at(list, why.to_string()));
    addresses.iter().map(locate).collect()
}

fn destinations(
    list: &Spanned<Vec<Address>>,
    port: u16,
    listen: &[SocketAddr],
) -> Result<Vec<ScopedAddress>, Flaw> {
    let addresses = addresses(list, port)?;
    for address in addresses.iter().map(|address| address.socket) {
        if loops_back(listen, address) {
            return Err(Flaw::at(
                list,
                format!("danestub listens on {address}, so it would forward to itself"),
            ));
        }
        if address.port() == 0 || address.ip().is_unspecified() {
            return Err(Flaw::at(list, format!("nothing can be sent to {address}")));
        }
    }
    Ok(addresses)
}
