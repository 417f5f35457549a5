//! An upstream named on the command line, and how it gets into a config's text.

use std::net::SocketAddr;
use std::path::Path;

use serde::Deserialize;

use super::Error;
use crate::config::Config;
use crate::dns::wire::name;
use crate::proof::trust::{Auth, Service};

const PUBLIC_RESOLVERS: &str = include_str!("../../../config/public-resolvers.toml");

pub struct Named {
    pub service: Service,
    /// None for a resolver in the shipped list.
    pub addresses: Vec<SocketAddr>,
    /// `None` if the user did not say, which never stands for less than `chain`.
    pub auth: Option<Auth>,
}

/// `config` with `named` as its upstream. The others are commented out, unless a route names them.
pub fn replace_in(config: &str, named: &Named) -> Result<String, Error> {
    let parts = split_at_headers(config);
    // What does not parse is passed on, for the config's own parser to report.
    let tables: Vec<Tables> =
        parts.iter().map(|part| toml::from_str(part).unwrap_or_default()).collect();
    let routes = tables.iter().flat_map(|tables| &tables.route);
    let routed: Vec<_> =
        routes.flat_map(|route| name::parse(route.upstream.as_ref()?).ok()).collect();
    let is_routed = |table: &Table| {
        let name = table.name.as_deref().and_then(|text| name::parse(text).ok());
        name.is_some_and(|name| routed.contains(&name))
    };

    let table = table_for(named, routed.contains(&named.service.name))?;
    let mut text = String::new();
    for (part, Tables { upstream, .. }) in parts.iter().zip(&tables).filter(|it| *it.0 != table) {
        let is_kept = upstream.iter().all(is_routed);
        for line in part.lines() {
            let stays = is_kept || line.trim().is_empty() || line.trim_start().starts_with('#');
            text += &format!("{}{line}\n", if stays { "" } else { "#" });
        }
    }
    Ok(format!("{}\n\n{table}", text.trim_end()))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Tables {
    upstream: Vec<Table>,
    route: Vec<Table>,
}

#[derive(Deserialize)]
struct Table {
    name: Option<String>,
    upstream: Option<String>,
}

fn split_at_headers(config: &str) -> Vec<String> {
    let lines: Vec<&str> = config.split_inclusive('\n').collect();
    let tables = lines.chunk_by(|_, next| !next.trim_start().starts_with('['));
    tables.map(<[&str]>::concat).collect()
}

fn table_for(named: &Named, is_routed: bool) -> Result<String, Error> {
    let addresses = match named.addresses.as_slice() {
        [] => &listed_addresses(named)?,
        given => given,
    };
    let addresses: Vec<_> = addresses.iter().map(|address| format!("\"{address}\"")).collect();
    Ok(format!(
        "[[upstream]]\nname = \"{}\"\naddresses = [{}]\nport = {}\nauth = \"{}\"\n{}",
        named.service.host(),
        addresses.join(", "),
        named.service.port,
        named.auth.unwrap_or_default(),
        if is_routed { "general = true\n" } else { "" },
    ))
}

fn listed_addresses(named: &Named) -> Result<Vec<SocketAddr>, Error> {
    let list = Config::parse(PUBLIC_RESOLVERS, Path::new("public-resolvers.toml"))?.upstreams;
    let name = named.service.host();
    match list.iter().find(|listed| listed.service == named.service) {
        Some(listed) if named.auth.is_none() && listed.auth != Auth::Chain => {
            Err(Error::NeedsConsent { name, auth: listed.auth })
        }
        Some(listed) => Ok(listed.addresses.clone()),
        None => {
            let known: Vec<_> = list.iter().map(|listed| listed.service.host()).collect();
            Err(Error::NoAddress { name, known: known.join(", ") })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(host: &str, addresses: &[&str], auth: Option<Auth>) -> Named {
        Named {
            service: Service { name: name::parse(host).unwrap(), port: 853 },
            addresses: addresses.iter().map(|address| address.parse().unwrap()).collect(),
            auth,
        }
    }

    fn upstreams(config: &str) -> Vec<(String, Auth, bool)> {
        let config = Config::parse(config, Path::new("test.toml")).unwrap();
        config.upstreams.iter().map(|it| (it.service.host(), it.auth, it.general)).collect()
    }

    #[test]
    fn only_upstreams_that_routes_need_survive() {
        let config = "clock = \"trusted\"\n[[upstream]]\nname = \"old.example\"\naddresses = [\n\
            \"[2001:db8::1]:853\",\n]\nauth = \"chain-or-pkix\"\n[cache]\nsize_kib = 7\n\
            [[upstream]]\nname = \"Office.example.\"\naddresses = [\"192.0.2.2\"]\n\
            [[route]]\nsuffixes = [\"corp.example\"]\nupstream = \"office.example\"";
        let first = replace_in(config, &named("a.example", &["192.0.2.3:853"], None)).unwrap();
        let second = replace_in(&first, &named("b.example", &["192.0.2.4:853"], None)).unwrap();
        let office = ("office.example".to_owned(), Auth::Chain, false);
        assert_eq!(upstreams(&second), [office, ("b.example".into(), Auth::Chain, true)]);
        assert!(second.starts_with("clock = \"trusted\"\n#[[upstream]]\n"), "{second}");
        let again = replace_in(&second, &named("b.example", &["192.0.2.4:853"], None)).unwrap();
        assert_eq!(again, second);
        assert!(second.contains("\n[cache]\nsize_kib = 7\n"), "{second}");
    }

    #[test]
    fn a_listed_resolver_gets_its_weaker_auth_only_when_asked() {
        let unasked = replace_in("", &named("dns.quad9.net", &[], None));
        assert!(matches!(unasked, Err(Error::NeedsConsent { auth: Auth::ChainOrPkix, .. })));
        for auth in [Auth::Chain, Auth::ChainOrPkix] {
            let config = replace_in("", &named("dns.quad9.net", &[], Some(auth))).unwrap();
            assert_eq!(upstreams(&config), [("dns.quad9.net".into(), auth, true)]);
        }
    }

    #[test]
    fn any_other_name_needs_an_address() {
        let error = replace_in("", &named("a.example", &[], None)).unwrap_err();
        assert!(error.to_string().contains("dns.quad9.net"), "{error}");
    }
}
