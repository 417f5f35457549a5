//! The `[[route]]` tables.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use serde::Deserialize;
use toml::Spanned;

use super::address::{self, Address};
use super::flaw::Flaw;
use super::settings::{Route, Target, Upstream};
use super::values::{Host, Suffixes};
use crate::dns::wire::{DNS_PORT, name};

/// A route as TOML has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
pub struct Table {
    suffixes: Spanned<Vec<Suffixes>>,
    pub upstream: Option<Spanned<Host>>,
    plain: Option<Spanned<Vec<Address>>>,
    #[serde(default)]
    local: bool,
}

/// Checks the routes against one another and against the rest of the config.
pub fn check(
    tables: &[Table],
    upstreams: &[Upstream],
    listen: &[SocketAddr],
) -> Result<Vec<Route>, Flaw> {
    let mut seen = BTreeSet::new();
    let route = |table: &Table| {
        let suffixes: Vec<_> =
            table.suffixes.get_ref().iter().flat_map(|names| names.0.clone()).collect();
        if suffixes.is_empty() {
            return Err(Flaw::at(&table.suffixes, "the route has no suffix"));
        }
        if let Some(twice) = suffixes.iter().find(|suffix| !seen.insert(name::to_wire(suffix))) {
            return Err(Flaw::at(&table.suffixes, format!("{} is routed twice", twice.to_ascii())));
        }
        Ok(Route { suffixes, target: table.target(upstreams, listen)? })
    };
    tables.iter().map(route).collect()
}

impl Table {
    fn target(&self, upstreams: &[Upstream], listen: &[SocketAddr]) -> Result<Target, Flaw> {
        match (&self.upstream, &self.plain, self.local) {
            (Some(host), None, false) => {
                let name = &host.get_ref().0;
                if !upstreams.iter().any(|upstream| upstream.service.name == *name) {
                    let cause = format!("no [[upstream]] is named {}", name.to_ascii());
                    return Err(Flaw::at(host, cause));
                }
                Ok(Target::Upstream(name.clone()))
            }
            (None, None, true) => Ok(Target::Local),
            (None, Some(list), false) => {
                let servers = address::listed(list, DNS_PORT)?;
                for server in &servers {
                    address::check_destination(server.socket, listen)
                        .map_err(|why| Flaw::at(list, why))?;
                }
                Ok(Target::Plain(servers))
            }
            _ => Err(Flaw::at(
                &self.suffixes,
                "a route takes either `upstream` or `plain`, or else `local = true`",
            )),
        }
    }
}
