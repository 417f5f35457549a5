//! `danestub route`: routes that last while a link is up.

#[cfg(all(feature = "setup", target_os = "linux"))]
mod follow;

use std::net::SocketAddr;

use ipnet::IpNet;

use super::remote::Remote;
use super::{Error, Outcome};
use crate::config;
use crate::dns::wire::{DNS_PORT, name};
use crate::forwarder::control::Request;
use crate::forwarder::system::{Change, ScriptRoute, spelt};

/// Send some names to another resolver for a while, as from a VPN's script
///
/// Such a route is unencrypted. It outlasts a restart of the daemon, but not of the machine.
/// `danestub status` lists the routes. Only root may change them.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a route, in place of any that was added for the same suffixes
    Add {
        /// Domains, or networks for their reverse zones
        #[arg(value_name = "SUFFIX", required = true)]
        suffixes: Vec<String>,
        /// The resolver that knows them; may be repeated
        #[arg(long = "server", value_name = "ADDRESS", required = true)]
        #[arg(value_parser = |text: &str| config::parse_address(text, DNS_PORT))]
        servers: Vec<SocketAddr>,
        /// Ask through this interface only, and drop the route when it goes down
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
    },
    /// Drop routes that `add` has added
    Drop {
        /// Domains or networks, as they were added
        #[arg(value_name = "SUFFIX", required_unless_present = "interface")]
        suffixes: Vec<String>,
        /// Drop all that were added with this interface
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
    },
    /// Keep telling the daemon what the networks offer, as danestub-network.service does
    #[cfg(all(feature = "setup", target_os = "linux"))]
    Follow,
}

/// Runs the command.
pub fn run(args: Args) -> Outcome {
    let change = match args.action {
        Action::Add { suffixes, servers, interface } => {
            if let Some(bad) = servers.iter().find(|it| it.port() == 0 || it.ip().is_unspecified())
            {
                return Err(Error::input(format!("nothing can be sent to {bad}")));
            }
            Change::Add(ScriptRoute { suffixes: spell_out(&suffixes)?, servers, interface })
        }
        Action::Drop { suffixes, interface } => Change::Drop(spell_out(&suffixes)?, interface),
        #[cfg(all(feature = "setup", target_os = "linux"))]
        Action::Follow => return follow::run(&args.remote),
    };
    args.remote.call(&Request::System(change))
}

/// The domains that `words` stand for, each in its one spelling.
fn spell_out(words: &[String]) -> Result<Vec<String>, Error> {
    let mut domains = Vec::new();
    for word in words {
        match word.parse::<IpNet>() {
            Ok(network) => domains.extend(name::reverse_zones(network.trunc())),
            Err(_) => {
                domains.push(name::parse(word.trim_start_matches('~')).map_err(Error::input)?)
            }
        }
    }
    Ok(domains.iter().map(spelt).collect())
}
