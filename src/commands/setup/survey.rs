//! Asking NetworkManager and systemd-resolved what the networks offer. The others keep files.

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;

use super::error::Error;
use super::programs::output_of;
use super::root::Root;
use super::service::Systemd;
use crate::forwarder::system::{Resolved, Survey};
use crate::sys::lease::{self, Device, Link, Network, Offer, Source};
use crate::sys::resolv_conf;

/// Without it neither program can be asked, and neither can be told of a link.
const BUS: &str = "/run/dbus/system_bus_socket";

/// What this machine's running `links` offer. For a program that fails to answer, what it said in
/// the `last` survey stands.
pub fn take(links: &[Link], last: &Survey) -> Survey {
    let (mut offers, mut silent) = (Vec::new(), Vec::new());
    let mut answered = |source, answer: Result<Vec<Offer>, Error>| {
        answer.unwrap_or_else(|_| {
            silent.push(source);
            last.offers.iter().filter(|offer| offer.source == source).cloned().collect()
        })
    };
    offers.extend(answered(Source::NetworkManager, of_network_manager(links)));
    offers.extend(lease::offers(Path::new("/"), links));
    let systemd = Systemd::find(&Root::machine());
    let resolved = systemd.filter(|systemd| systemd.is_active("systemd-resolved")).map(|_| {
        let mut servers = Vec::new();
        let mut ask = || {
            let (global, of_links) =
                of_resolved(&resolvectl("dns")?, &resolvectl("domain")?, links);
            servers = global;
            Ok(of_links)
        };
        offers.extend(answered(Source::Resolved, ask()));
        // Failing that, there is its list of the servers that it asks for any name.
        if servers.is_empty() {
            let list = fs::read_to_string("/run/systemd/resolve/resolv.conf").unwrap_or_default();
            servers.extend(resolv_conf::nameservers(&list).flat_map(str::parse::<IpAddr>));
        }
        Resolved { servers, leaking_links: Vec::new() }
    });
    Survey { offers: lease::in_order_of(links, offers), searched: Vec::new(), resolved, silent }
}

fn resolvectl(verb: &str) -> Result<String, Error> {
    if Path::new(BUS).exists() { output_of("resolvectl", &[verb]) } else { Ok(String::new()) }
}

fn of_network_manager(links: &[Link]) -> Result<Vec<Offer>, Error> {
    if ![BUS, "/run/NetworkManager"].iter().all(|path| Path::new(path).exists()) {
        return Ok(Vec::new());
    }
    let show = |fields, which: &str| {
        let options = ["--terse", "--escape", "no", "--fields", fields];
        output_of("nmcli", &[&options[..], &["connection", "show", which]].concat())
    };
    let active = match show("UUID,TYPE", "--active") {
        Err(Error::Command { cause, .. }) if cause.contains("not running") => String::new(),
        active => active?,
    };
    let mut offers = Vec::new();
    for (id, kind) in active.lines().filter_map(|line| line.split_once(':')) {
        offers.extend(of_connection(kind, &show("GENERAL,IP4,IP6", id)?, links));
    }
    Ok(offers)
}

/// Reads lines such as `IP4.DNS[1]:192.0.2.1`.
fn of_connection(kind: &str, details: &str, links: &[Link]) -> Option<Offer> {
    let values = |keys: &'static [&str]| {
        let fields = details.lines().filter_map(|line| line.split_once(':'));
        let wanted = fields.filter(|(key, _)| keys.contains(&key.split('[').next().unwrap_or(key)));
        wanted.flat_map(|(_, list)| list.split([' ', ',', '|'])).filter(|word| !word.is_empty())
    };
    let named = values(&["GENERAL.IP-IFACE"]).chain(values(&["GENERAL.DEVICES"])).next();
    let device = links.iter().find(|link| Some(&*link.name) == named);
    let (link, network) = if kind == "vpn" {
        // Its device is the one that carries it, so the tunnel is known only by its address.
        let own = values(&["IP4.ADDRESS", "IP6.ADDRESS"]).flat_map(str::parse::<IpNet>);
        let own: Vec<_> = own.map(|network| network.addr()).collect();
        let holds_it = |link: &&Link| link.networks.iter().any(|it| own.contains(&it.addr()));
        (links.iter().filter(|link| link.device != Device::Other).find(holds_it), Network::Vpn)
    } else if kind == "wireguard" || (kind == "tun" && device?.device == Device::Tunnel) {
        (Some(device?), Network::Vpn)
    } else {
        (Some(device?), Network::Lan)
    };
    let mut offer = Offer::new(link, Source::NetworkManager, network);
    offer.add_servers(link, values(&["IP4.DNS", "IP6.DNS"]));
    offer.add_domains(values(&["IP4.SEARCHES", "IP6.SEARCHES"]));
    offer.add_domains(values(&["IP4.DOMAIN", "IP6.DOMAIN"]));
    let is_default = values(&["GENERAL.DEFAULT", "GENERAL.DEFAULT6"]).any(|it| it == "yes");
    offer.wants_all = network == Network::Vpn && (is_default || offer.domains.is_empty());
    Some(offer)
}

/// resolved's global servers and its links' offers, from `resolvectl dns` and `resolvectl domain`.
fn of_resolved(servers: &str, domains: &str, links: &[Link]) -> (Vec<IpAddr>, Vec<Offer>) {
    let offers = links.iter().map(|link| {
        let network = if link.device == Device::Tunnel { Network::Vpn } else { Network::Lan };
        let mut offer = Offer::new(Some(link), Source::Resolved, network);
        let heading = format!("Link {} (", link.index);
        offer.add_servers(Some(link), listed_under(&heading, servers));
        offer.add_domains(listed_under(&heading, domains));
        offer.wants_all = network == Network::Vpn && offer.domains.is_empty();
        offer
    });
    let global = listed_under("Global", servers).filter_map(|word| {
        let bare = word.split(['#', '%']).next()?;
        bare.parse().ok().or_else(|| bare.parse().ok().map(|it: std::net::SocketAddr| it.ip()))
    });
    (global.collect(), offers.collect())
}

/// The words after `HEADING...:`, which go on in indented lines.
fn listed_under<'a>(heading: &'a str, text: &'a str) -> impl Iterator<Item = &'a str> {
    let mut lines = text.lines().skip_while(move |line| !line.starts_with(heading));
    let first = lines.next().and_then(|line| Some(line.split_once(':')?.1));
    first
        .into_iter()
        .chain(lines.take_while(|it| it.starts_with(' ')))
        .flat_map(str::split_whitespace)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn links() -> Vec<Link> {
        let link = |name: &str, index, device, network: &str| Link {
            name: name.into(),
            index,
            device,
            networks: vec![network.parse().unwrap()],
        };
        vec![
            link("wlan0", 2, Device::Other, "10.2.0.2/24"),
            link("tun0", 21, Device::Tunnel, "10.8.0.6/32"),
        ]
    }

    fn describe(offer: &Offer) -> String {
        let domains: Vec<_> = offer.domains.iter().map(|it| (&*it.name, it.is_searched)).collect();
        format!("{:?} {:?} {:?} {domains:?}", offer.interface, offer.network, offer.servers)
    }

    #[test]
    fn a_vpn_of_network_manager_is_on_the_link_that_holds_its_address() {
        let details = "GENERAL.DEVICES:wlan0\nGENERAL.IP-IFACE:wlan0\nIP4.ADDRESS[1]:10.8.0.6/32\n\
            IP6.DNS[1]:fd00::1\nIP4.DOMAIN[1]:a.example\nIP4.SEARCHES[1]:~b.example\n";
        let seen = |kind| describe(&of_connection(kind, details, &links()).unwrap());
        let rest = r#"[[fd00::1]:53] [("b.example", false), ("a.example", true)]"#;
        assert_eq!(seen("vpn"), format!(r#"Some("tun0") Vpn {rest}"#));
        assert_eq!(seen("802-11-wireless"), format!(r#"Some("wlan0") Lan {rest}"#));
    }

    #[test]
    fn a_list_of_resolved_may_run_over_several_lines() {
        let servers = "Global: 127.0.0.1 ::1\nLink 21 (tun0): 10.8.0.1\nLink 2 (wlan0):\n";
        let domains =
            "Global: ~.\nLink 21 (tun0): a.example\n        ~b.example\nLink 2 (wlan0): lan\n";
        let (global, offers) = of_resolved(servers, domains, &links());
        assert_eq!(format!("{global:?}"), "[127.0.0.1, ::1]");
        assert_eq!(
            Vec::from_iter(offers.iter().map(describe)),
            [
                r#"Some("wlan0") Lan [] [("lan", true)]"#,
                r#"Some("tun0") Vpn [10.8.0.1:53] [("a.example", true), ("b.example", false)]"#
            ]
        );
    }
}
