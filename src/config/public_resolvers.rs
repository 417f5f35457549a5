//! Well-known public resolvers. None is known to staple, so `auth = "chain"` refuses them.

use std::net::IpAddr;

use super::settings::Upstream;
use crate::dns::wire::name;

/// The domains that their names lie under.
const DOMAINS: [&str; 15] = [
    "adguard-dns.com",
    "cleanbrowsing.org",
    "cloudflare-dns.com",
    "controld.com",
    "dns.adguard.com",
    "dns.alidns.com",
    "dns.google",
    "dns.mullvad.net",
    "dns.nextdns.io",
    "dns.sb",
    "dot.sb",
    "joindns4.eu",
    "one.one.one.one",
    "opendns.com",
    "quad9.net",
];

const ADDRESSES: [&str; 12] = [
    "1.0.0.1",
    "1.1.1.1",
    "8.8.4.4",
    "8.8.8.8",
    "9.9.9.9",
    "149.112.112.112",
    "2001:4860:4860::8844",
    "2001:4860:4860::8888",
    "2606:4700:4700::1001",
    "2606:4700:4700::1111",
    "2620:fe::9",
    "2620:fe::fe",
];

/// Whether the upstream has the name or an address of one.
pub fn includes(upstream: &Upstream) -> bool {
    let is_listed = |ip: IpAddr| ADDRESSES.iter().any(|listed| listed.parse() == Ok(ip));
    DOMAINS.into_iter().flat_map(name::parse).any(|domain| domain.zone_of(&upstream.service.name))
        || upstream.addresses.iter().any(|address| is_listed(address.ip()))
}
