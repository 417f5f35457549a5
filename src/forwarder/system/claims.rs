//! Whom the network may speak for. This decides, and does no I/O.
//!
//! The config outranks scripts, scripts outrank VPNs, and VPNs outrank other links. None may take
//! a name from under one that outranks it.

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::limits;
use crate::config::{Config, FollowNetwork};
use crate::dns::wire::name;
use crate::sys::lease::{Link, Network, Offer};

/// Suffixes that the public DNS does not delegate: RFC 8375, RFC 6762 appendix G, RFC 6761, and
/// the default of many home routers.
const PRIVATE_USE: [&str; 10] = [
    "home.arpa",
    "internal",
    "intranet",
    "private",
    "corp",
    "home",
    "lan",
    "local",
    "test",
    "localdomain",
];

/// What the config lets others claim.
#[derive(Clone)]
pub struct Rules {
    pub follow: FollowNetwork,
    /// The suffixes that the config routes itself.
    pub routed: Vec<Name>,
}

/// What has become of one offer.
pub struct Grant<'a> {
    pub offer: &'a Offer,
    pub domains: Vec<Name>,
    /// Those of the link's own networks.
    pub reverse_zones: Vec<Name>,
    pub refused: Vec<(Name, Refusal)>,
}

/// Why a domain was not granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("only a VPN or a [[route]] in the config may claim a public name")]
    Public,
    #[error("claiming every name takes `vpn_may_claim_all = true`")]
    Everything,
    #[error("another route has it already")]
    Taken,
    #[error("through the search list it would catch other names")]
    Searched,
}

impl Rules {
    /// The rules of `config`.
    pub fn of(config: &Config) -> Self {
        let routed = config.routes.iter().flat_map(|route| route.suffixes.iter().cloned());
        Self { follow: config.follow_network, routed: routed.collect() }
    }

    /// Whether a script or a VPN may have `domain`.
    pub fn admit(&self, domain: &Name) -> Result<(), Refusal> {
        if domain.is_root() && self.follow != FollowNetwork::VpnMayClaimAll {
            Err(Refusal::Everything)
        } else if is_taken(&self.routed, domain) {
            Err(Refusal::Taken)
        } else {
            Ok(())
        }
    }

    /// Judges the offers whose links are running, VPNs first. `scripted` are the suffixes of
    /// scripts' routes, and `searched` is the machine's search list.
    pub fn grants<'a>(
        &self,
        offers: &'a [Offer],
        links: &[Link],
        scripted: &[Name],
        searched: &[Name],
    ) -> Vec<Grant<'a>> {
        let (mut grants, mut taken) = (Vec::new(), scripted.to_vec());
        if self.follow == FollowNetwork::Off {
            return grants;
        }
        for network in [Network::Vpn, Network::Lan] {
            for offer in offers.iter().filter(|it| it.network == network).take(limits::OFFERS) {
                let link = links.iter().find(|link| Some(&link.name) == offer.interface.as_ref());
                if link.is_some() || offer.interface.is_none() {
                    grants.push(self.grant(offer, link, &taken, searched));
                }
            }
            taken.extend(
                grants.iter().flat_map(|it| it.domains.iter().chain(&it.reverse_zones)).cloned(),
            );
        }
        grants
    }

    fn grant<'a>(
        &self,
        offer: &'a Offer,
        link: Option<&Link>,
        taken: &[Name],
        searched: &[Name],
    ) -> Grant<'a> {
        let is_free = |domain: &Name| {
            self.admit(domain)?;
            if is_taken(taken, domain) { Err(Refusal::Taken) } else { Ok(()) }
        };
        let judge = |domain: &Name| match offer.network {
            Network::Lan if !is_private_use(domain) => Err(Refusal::Public),
            // With `lan` searched, a program that fails at example.com tries example.com.lan.
            Network::Lan if searched.iter().any(|it| is_below(it, domain)) => {
                is_free(domain).and(Err(Refusal::Searched))
            }
            _ => is_free(domain),
        };
        let (mut domains, mut refused) = (Vec::new(), Vec::<(Name, _)>::new());
        let announced = offer.domains.iter().flat_map(|domain| name::parse(&domain.name));
        for domain in announced.chain(offer.wants_all.then(Name::root)) {
            match judge(&domain) {
                _ if domains.contains(&domain) || refused.iter().any(|it| it.0 == domain) => {}
                Ok(()) => domains.push(domain),
                Err(refusal) => refused.push((domain, refusal)),
            }
        }
        let networks = link.iter().flat_map(|link| &link.networks).filter(|it| is_private(it));
        let zones = networks.flat_map(|network| name::reverse_zones(network.trunc()));
        let reverse_zones =
            zones.take(limits::REVERSE_ZONES).filter(|zone| is_free(zone).is_ok()).collect();
        Grant { offer, domains, reverse_zones, refused }
    }
}

/// The domains that `grants` add to the search list. One that a link may not claim is searched
/// only if it is among the `approved`, since its owner would answer for every name that fails.
pub fn search_list(grants: &[Grant<'_>], approved: &[Name]) -> Vec<Name> {
    let of_lans = grants.iter().filter(|grant| grant.offer.network == Network::Lan);
    let lan_domains: Vec<_> = of_lans.flat_map(|grant| &grant.domains).collect();
    let mut list = Vec::new();
    for Grant { offer, domains, .. } in grants {
        let meant = offer.domains.iter().filter(|domain| domain.is_searched);
        for domain in meant.flat_map(|domain| name::parse(&domain.name)) {
            let is_allowed = domains.contains(&domain) || approved.contains(&domain);
            let shadows = lan_domains.iter().any(|other| is_below(&domain, other));
            if is_allowed && !shadows && !domain.is_root() && !list.contains(&domain) {
                list.push(domain);
            }
        }
    }
    list.truncate(limits::SEARCH_DOMAINS);
    list
}

/// A route for the root is the default for other names, and takes none of them.
fn is_taken(suffixes: &[Name], domain: &Name) -> bool {
    suffixes.iter().any(|suffix| suffix == domain || (!suffix.is_root() && suffix.zone_of(domain)))
}

fn is_below(suffix: &Name, domain: &Name) -> bool {
    suffix != domain && suffix.zone_of(domain)
}

/// `local` itself belongs to multicast DNS, though many offices have a domain under it.
fn is_private_use(domain: &Name) -> bool {
    let is_under = |suffix: &&str| name::parse(suffix).is_ok_and(|it| it.zone_of(domain));
    PRIVATE_USE.iter().any(is_under) && domain.to_ascii() != "local."
}

/// A DHCP server can hand out any network, so one that is routed on the internet stays public.
fn is_private(network: &IpNet) -> bool {
    [network.network(), network.broadcast()].iter().all(|address| match address {
        std::net::IpAddr::V4(ip) => {
            let is_shared = ip.to_bits() >> 22 == u32::from_be_bytes([100, 64, 0, 0]) >> 22;
            ip.is_private() || ip.is_documentation() || is_shared
        }
        std::net::IpAddr::V6(ip) => ip.is_unique_local() || ip.to_bits() >> 96 == 0x2001_0db8,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::lease::{Device, Source};

    fn names(list: &str) -> Vec<Name> {
        list.split_whitespace().map(|word| name::parse(word).unwrap()).collect()
    }

    fn link(name: &str, network: &str) -> Link {
        let networks = vec![network.parse().unwrap()];
        Link { name: name.into(), index: 2, device: Device::Other, networks }
    }

    fn links() -> [Link; 2] {
        [link("wlan0", "192.168.1.5/24"), link("wg0", "10.8.0.2/16")]
    }

    fn offer(network: Network, domains: &str) -> Offer {
        let link = &links()[usize::from(network == Network::Vpn)];
        let mut offer = Offer::new(Some(link), Source::Resolvconf, network);
        offer.add_domains(domains.split_whitespace());
        offer
    }

    fn rules(follow: FollowNetwork) -> Rules {
        Rules { follow, routed: names(". office.lan") }
    }

    fn granted(rules: &Rules, offers: &[Offer]) -> Vec<Vec<Name>> {
        let grants = rules.grants(offers, &links(), &names("script.lan"), &names("home.arpa"));
        grants.into_iter().map(|grant| grant.domains).collect()
    }

    #[test]
    fn a_lan_gets_private_use_names_and_never_a_public_one() {
        let rules = Rules { follow: FollowNetwork::VpnMayClaimAll, routed: Vec::new() };
        for public in
            ["~.", "com", "example", "lan.example.com", "arpa", "in-addr.arpa", "xlan", "local"]
        {
            let offers = [offer(Network::Lan, &format!("{public} LAN. ad.local bad..name"))];
            assert_eq!(granted(&rules, &offers), [names("lan ad.local")], "{public}");
        }
    }

    #[test]
    fn a_vpn_gets_its_domains_and_everything_only_if_the_config_allows_it() {
        let offers = [offer(Network::Vpn, "corp.example ~.")];
        let granted = |follow| granted(&Rules { follow, routed: Vec::new() }, &offers);
        assert!(granted(FollowNetwork::Off).is_empty());
        assert_eq!(granted(FollowNetwork::Domains), [names("corp.example")]);
        assert_eq!(granted(FollowNetwork::VpnMayClaimAll), [names("corp.example .")]);
    }

    #[test]
    fn nobody_takes_a_name_from_under_one_who_outranks_them() {
        let offers = [
            offer(Network::Lan, "db.corp.internal a.office.lan script.lan com.home.arpa free.lan"),
            offer(Network::Vpn, "corp.internal office.lan a.script.lan"),
        ];
        let expected = [names("corp.internal"), names("free.lan")];
        assert_eq!(granted(&rules(FollowNetwork::Domains), &offers), expected);
    }

    #[test]
    fn an_offer_ends_with_its_link() {
        let offers = [offer(Network::Vpn, "corp.example")];
        assert!(rules(FollowNetwork::Domains).grants(&offers, &links()[..1], &[], &[]).is_empty());
    }

    #[test]
    fn only_private_networks_give_a_link_reverse_zones() {
        for (network, expected) in [
            ("192.168.1.5/24", "1.168.192.in-addr.arpa"),
            ("fd00::5/16", "0.0.d.f.ip6.arpa"),
            ("8.8.8.5/24", ""),
            ("10.0.0.5/7", ""),
            ("192.168.1.5/0", ""),
            ("2600::5/64", ""),
        ] {
            let (offers, links) = ([offer(Network::Lan, "")], [link("wlan0", network)]);
            let grants = rules(FollowNetwork::Domains).grants(&offers, &links, &[], &[]);
            assert_eq!(grants[0].reverse_zones, names(expected), "{network}");
        }
    }

    #[test]
    fn the_search_list_takes_no_domain_through_which_a_lan_could_catch_other_names() {
        let offers = [
            offer(Network::Lan, "evil.example known.example home com.home office.lan lan ~corp"),
            offer(Network::Vpn, "corp.example"),
        ];
        let grants = rules(FollowNetwork::Domains).grants(&offers, &links(), &[], &[]);
        let list = search_list(&grants, &names("known.example gone.example"));
        assert_eq!(list, names("corp.example known.example com.home lan"));
    }
}
