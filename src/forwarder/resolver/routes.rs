//! Where the queries for a name go.

use std::collections::BTreeMap;
use std::rc::Rc;

use hickory_proto::rr::{Name, RecordType};

use super::local::LocalZone;
use crate::config::{Config, ScopedAddress, Target};
use crate::dns::wire::name;
use crate::dns::wire::question::Key;
use crate::forwarder::upstream::{PlainServers, UpstreamSet};

/// Who answers a question.
#[derive(Clone)]
pub enum Destination {
    Local(LocalZone),
    /// No route covers the name.
    General,
    Upstreams(UpstreamSet),
    Plain(Rc<PlainServers>),
}

/// Names that a VPN or a link has claimed for its own resolvers, which are asked unencrypted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkRoute {
    pub suffixes: Vec<Name>,
    pub servers: Vec<ScopedAddress>,
    /// The interface that its queries leave by, if that is known.
    pub interface: Option<String>,
    /// Who claims them, in words for `status` and the log.
    pub source: String,
    pub reach: Reach,
}

/// Which names under its suffixes a network route is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Subtree,
    /// The suffix, its children, and services such as `_ipp._tcp`. Other names do not exist: they
    /// are public names to which a program has added its search domain.
    Hosts,
}

impl Reach {
    fn covers(self, name: &[u8], suffix: &[u8]) -> bool {
        let child = name::suffixes(name).take_while(|rest| rest.len() > suffix.len()).last();
        self == Self::Subtree || child.is_none_or(|child| child == name || child[1] == b'_')
    }
}

/// A network route, under one of its suffixes.
struct Claim {
    servers: Rc<PlainServers>,
    reach: Reach,
}

/// The routes of the config and of the network.
pub struct Routes {
    /// The upstreams for names that no route covers.
    pub general: UpstreamSet,
    /// By suffix, in lower-case wire form.
    configured: BTreeMap<Vec<u8>, Destination>,
    claimed: BTreeMap<Vec<u8>, Claim>,
    network: Vec<(NetworkRoute, Rc<PlainServers>)>,
    time_servers: Vec<Vec<u8>>,
}

impl Routes {
    pub fn new(config: &Config) -> Self {
        let indices = || 0..config.upstreams.len();
        let mut configured = BTreeMap::new();
        for route in &config.routes {
            let destination = match &route.target {
                Target::Plain(addresses) => {
                    Some(Destination::Plain(PlainServers::new(addresses.clone())))
                }
                Target::Upstream(name) => Some(Destination::Upstreams(
                    indices()
                        .filter(|&index| config.upstreams[index].service.name == *name)
                        .collect(),
                )),
                Target::Local => None,
            };
            for suffix in route.suffixes.iter().map(name::to_wire) {
                let local = Destination::Local(LocalZone::empty(&suffix));
                configured.insert(suffix, destination.clone().unwrap_or(local));
            }
        }
        Self {
            general: indices().filter(|&index| config.upstreams[index].general).collect(),
            configured,
            claimed: BTreeMap::new(),
            network: Vec::new(),
            time_servers: config.time_servers.iter().map(name::to_wire).collect(),
        }
    }

    /// Takes up a new config's routes, and keeps the network's.
    pub fn reconfigure(&mut self, config: &Config) {
        let old = std::mem::replace(self, Self::new(config));
        (self.claimed, self.network) = (old.claimed, old.network);
    }

    /// Replaces the network's routes, and returns the suffixes whose servers have changed. Of two
    /// that claim one suffix, the first has it.
    pub fn set_network(&mut self, routes: Vec<NetworkRoute>) -> Vec<Vec<u8>> {
        let (old_routes, old_table) =
            (std::mem::take(&mut self.network), std::mem::take(&mut self.claimed));
        for route in routes.into_iter().filter(|route| !route.servers.is_empty()) {
            let kept = old_routes
                .iter()
                .find(|(old, _)| old.servers == route.servers && old.interface == route.interface);
            let servers = kept.map_or_else(
                || PlainServers::through(route.servers.clone(), route.interface.clone()),
                |(_, servers)| servers.clone(),
            );
            for suffix in route.suffixes.iter().map(name::to_wire) {
                self.claimed
                    .entry(suffix)
                    .or_insert(Claim { servers: servers.clone(), reach: route.reach });
            }
            self.network.push((route, servers));
        }
        let has_changed =
            |suffix: &&Vec<u8>| match (old_table.get(*suffix), self.claimed.get(*suffix)) {
                _ if self.configured.contains_key(*suffix) => false,
                (Some(old), Some(new)) => {
                    !Rc::ptr_eq(&old.servers, &new.servers) || old.reach != new.reach
                }
                _ => true,
            };
        old_table.keys().chain(self.claimed.keys()).filter(has_changed).cloned().collect()
    }

    /// The network's routes, as they were given.
    pub fn network(&self) -> Vec<NetworkRoute> {
        self.network.iter().map(|(route, _)| route.clone()).collect()
    }

    /// Who answers `key`. A DS set is its parent's (RFC 4035 section 4.2, RFC 8375 section 4), so
    /// it is asked for where the parent's names are, unless its name must not leave the machine.
    pub fn destination(&self, key: Key<'_>) -> Destination {
        match (self.for_name(key.name()), key.kind()) {
            (Destination::Local(zone), _) if !zone.is_delegated() => Destination::Local(zone),
            (own, RecordType::DS) => {
                name::suffixes(key.name()).nth(1).map_or(own, |parent| self.for_name(parent))
            }
            (own, _) => own,
        }
    }

    /// The longest suffix wins, and for one suffix the config. Any route but the root's outranks a
    /// built-in local zone, except localhost.
    fn for_name(&self, name: &[u8]) -> Destination {
        let route = name::suffixes(name).find_map(|suffix| {
            let claimed = || {
                let Claim { servers, reach } = self.claimed.get(suffix)?;
                Some(if reach.covers(name, suffix) {
                    Destination::Plain(servers.clone())
                } else {
                    Destination::Local(LocalZone::empty(suffix))
                })
            };
            Some((suffix, self.configured.get(suffix).cloned().or_else(claimed)?))
        });
        match (LocalZone::of(name), route) {
            (Some(zone), route)
                if zone.is_localhost()
                    || route.as_ref().is_none_or(|(suffix, _)| *suffix == b"\0") =>
            {
                Destination::Local(zone)
            }
            (_, Some((_, destination))) => destination,
            (_, None) => Destination::General,
        }
    }

    /// Whether the name is one that setting the clock needs.
    pub fn is_time_server(&self, key: Key<'_>) -> bool {
        self.time_servers.iter().any(|server| name::is_within(key.name(), server))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::wire::samples::question;

    fn routes(suffixes: &str) -> Routes {
        Routes::new(&config(suffixes))
    }

    fn config(suffixes: &str) -> Config {
        let text = format!(
            "[[upstream]]\nname = 'dns.example'\naddresses = ['192.0.2.1']\ngeneral = true\n\
             [[route]]\nsuffixes = [{suffixes}]\nplain = ['192.0.2.2']\n\
             [[route]]\nsuffixes = ['test']\nlocal = true\n\
             [[route]]\nsuffixes = ['www.corp.example']\nupstream = 'dns.example'"
        );
        Config::parse(&text, "".as_ref()).unwrap()
    }

    fn goes(routes: &Routes, name: &str) -> &'static str {
        asks(routes, name, 1)
    }

    fn asks(routes: &Routes, name: &str, kind: u16) -> &'static str {
        match routes.destination(question(name, kind).key()) {
            Destination::Local(_) => "local",
            Destination::General => "general",
            Destination::Upstreams(_) => "upstream",
            Destination::Plain(_) => "plain",
        }
    }

    #[test]
    fn the_longest_suffix_wins_by_whole_labels() {
        let routes = routes("'corp.example'");
        let seen =
            ["corp.example", "a.www.corp.example", "xcorp.example"].map(|name| goes(&routes, name));
        assert_eq!(seen, ["plain", "upstream", "general"]);
    }

    #[test]
    fn local_zones_leave_only_by_a_route_of_their_own() {
        let names =
            ["nas.local", "1.1.168.192.in-addr.arpa", "1.2.168.192.in-addr.arpa", "localhost"];
        let routed = routes("'local', '192.168.1.0/24', 'localhost'");
        assert_eq!(names.map(|name| goes(&routed, name)), ["plain", "plain", "local", "local"]);
        assert_eq!(names.map(|name| goes(&routes("'.'"), name)), ["local"; 4]);
    }

    fn claim(suffixes: &[&str], server: &str) -> NetworkRoute {
        NetworkRoute {
            suffixes: suffixes.iter().map(|suffix| name::parse(suffix).unwrap()).collect(),
            servers: vec![server.parse::<std::net::SocketAddr>().unwrap().into()],
            interface: None,
            source: "a test".into(),
            reach: Reach::Subtree,
        }
    }

    #[test]
    fn the_network_yields_to_the_config_and_to_localhost_and_survives_a_reload() {
        let mut routes = routes("'lan'");
        let names = ["www.corp.example", "vpn.example", "home.arpa", "localhost", "test"];
        routes.set_network(vec![claim(&names, "192.0.2.3:53")]);
        routes.reconfigure(&config("'lan'"));
        let seen = names.map(|name| goes(&routes, name));
        assert_eq!(seen, ["upstream", "plain", "plain", "local", "local"]);
    }

    #[test]
    fn a_route_for_hosts_never_hears_of_a_public_name_with_a_search_domain() {
        let mut routes = routes("'corp.example'");
        routes.set_network(vec![NetworkRoute {
            reach: Reach::Hosts,
            ..claim(&["lan"], "192.0.2.3:53")
        }]);
        let names = ["lan", "nas.lan", "_ipp._tcp.lan", "bank.com.lan", "_sip._tcp.bank.com.lan"];
        assert_eq!(
            names.map(|name| goes(&routes, name)),
            ["plain", "plain", "plain", "local", "local"]
        );
    }

    #[test]
    fn only_suffixes_with_other_servers_count_as_changed() {
        let mut routes = routes("'lan'");
        let mut set = |claims| routes.set_network(claims).concat();
        assert_eq!(set(vec![claim(&["a", "lan"], "192.0.2.3:53")]), b"\x01a\0");
        assert_eq!(set(vec![claim(&["a", "b"], "192.0.2.3:53")]), b"\x01b\0");
        assert!(set(vec![claim(&["a"], "192.0.2.4:53")]).starts_with(b"\x01a\0\x01b\0"));
        assert_eq!(set(Vec::new()), b"\x01a\0");
    }

    #[test]
    fn a_ds_set_is_asked_of_the_parent() {
        let routes = routes("'corp.example'");
        for (name, expected) in [
            ("corp.example", "general"),
            ("www.corp.example", "plain"),
            ("home.arpa", "general"),
            ("10.in-addr.arpa", "general"),
            ("d.f.ip6.arpa", "general"),
            (".", "general"),
            ("nas.home.arpa", "local"),
            ("1.10.in-addr.arpa", "local"),
            ("onion", "local"),
            ("localhost", "local"),
            ("test", "local"),
        ] {
            assert_eq!(asks(&routes, name, 43), expected, "{name}");
        }
    }

    #[test]
    fn time_servers_include_their_subdomains() {
        let is_one = |name| routes("'lan'").is_time_server(question(name, 1).key());
        assert_eq!(
            ["0.debian.pool.ntp.org", "ntp.org", "xpool.ntp.org"].map(is_one),
            [true, false, false]
        );
    }
}
