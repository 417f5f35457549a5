//! Where the queries for a name go.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::local::LocalZone;
use crate::config::{Config, Target};
use crate::dns::wire::name;
use crate::dns::wire::question::Key;
use crate::forwarder::upstream::{PlainServers, UpstreamSet};

#[derive(Clone)]
pub enum Destination {
    Local(LocalZone),
    /// No route covers the name.
    General,
    Upstreams(UpstreamSet),
    Plain(Rc<PlainServers>),
}

pub struct Routes {
    pub general: UpstreamSet,
    by_suffix: BTreeMap<Vec<u8>, Destination>,
    time_servers: Vec<Vec<u8>>,
}

impl Routes {
    pub fn new(config: &Config) -> Self {
        let indices = || 0..config.upstreams.len();
        let mut by_suffix = BTreeMap::new();
        for route in &config.routes {
            let destination = match &route.target {
                Target::Plain(addresses) => {
                    Destination::Plain(PlainServers::new(addresses.clone()))
                }
                Target::Upstream(name) => Destination::Upstreams(
                    indices()
                        .filter(|&index| config.upstreams[index].service.name == *name)
                        .collect(),
                ),
            };
            by_suffix.extend(
                route.suffixes.iter().map(|suffix| (name::to_wire(suffix), destination.clone())),
            );
        }
        Self {
            general: indices().filter(|&index| config.upstreams[index].general).collect(),
            by_suffix,
            time_servers: config.time_servers.iter().map(name::to_wire).collect(),
        }
    }

    /// The longest suffix wins. Any route but the root's outranks a local zone, except localhost.
    pub fn destination(&self, key: Key<'_>) -> Destination {
        let route =
            name::suffixes(key.name()).find_map(|suffix| self.by_suffix.get_key_value(suffix));
        match (LocalZone::of(key.name()), route) {
            (Some(zone), route)
                if zone.is_localhost() || route.is_none_or(|(suffix, _)| suffix == b"\0") =>
            {
                Destination::Local(zone)
            }
            (_, Some((_, destination))) => destination.clone(),
            (_, None) => Destination::General,
        }
    }

    pub fn is_time_server(&self, key: Key<'_>) -> bool {
        let is_under = |server: &Vec<u8>| {
            key.name().ends_with(server)
                && name::suffixes(key.name()).any(|suffix| suffix == server)
        };
        self.time_servers.iter().any(is_under)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::wire::samples::question;

    fn routes(suffixes: &str) -> Routes {
        let text = format!(
            "[[upstream]]\nname = 'dns.example'\naddresses = ['192.0.2.1']\ngeneral = true\n\
             [[route]]\nsuffixes = [{suffixes}]\nplain = ['192.0.2.2']\n\
             [[route]]\nsuffixes = ['www.corp.example']\nupstream = 'dns.example'"
        );
        Routes::new(&Config::parse(&text, "".as_ref()).unwrap())
    }

    fn goes(routes: &Routes, name: &str) -> &'static str {
        match routes.destination(question(name, 1).key()) {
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

    #[test]
    fn time_servers_include_their_subdomains() {
        let is_one = |name| routes("'lan'").is_time_server(question(name, 1).key());
        assert_eq!(
            ["0.debian.pool.ntp.org", "ntp.org", "xpool.ntp.org"].map(is_one),
            [true, false, false]
        );
    }
}
