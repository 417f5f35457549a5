//! What the attached networks offer for DNS, as found in the files of those who were told.
//!
//! All of it may come from a hostile network. This module only reads; `forwarder::system` judges.

// Only `portal` reads leases in a build without `setup`.
#![cfg_attr(not(all(feature = "setup", target_os = "linux")), allow(dead_code, unused_imports))]

mod files;
mod links;
mod offer;

use std::net::SocketAddr;
use std::path::Path;

pub use files::FOLDERS;
pub use links::{Device, Link, ipv4_address_of, links};
pub use offer::{Network, Offer, Source};

/// The offers of the running `links` under `root`, those with the default route first.
pub fn offers(root: &Path, links: &[Link]) -> Vec<Offer> {
    in_order_of(links, files::offers(root, links))
}

/// Sorts `offers` as their links are sorted, and drops those without a server.
pub fn in_order_of(links: &[Link], offers: Vec<Offer>) -> Vec<Offer> {
    let names = links.iter().map(|link| Some(&link.name)).chain([None]);
    let of_link = |name| offers.iter().filter(move |offer| offer.interface.as_ref() == name);
    names.flat_map(of_link).filter(|offer| !offer.servers.is_empty()).cloned().collect()
}

/// The resolvers of the network by which this machine reaches the internet.
pub fn resolvers(root: &Path, links: &[Link]) -> Vec<SocketAddr> {
    let mut offers = files::offers(root, links);
    offers.extend(files::dhcp_leases(root, links));
    let offer = in_order_of(links, offers).into_iter().find(|offer| offer.network == Network::Lan);
    offer.map_or_else(|| files::merged_servers(root), |offer| offer.servers)
}

#[cfg(test)]
mod tests;
