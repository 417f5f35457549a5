//! Reading a network's resolvers and domains from its lease.

use std::fs;

use tempfile::TempDir;

use super::*;

fn link(name: &str, index: u32, device: Device) -> Link {
    let networks = vec![format!("10.{index}.0.2/24").parse().unwrap()];
    Link { name: name.into(), index, device, networks }
}

fn machine() -> Vec<Link> {
    vec![
        link("wlan0", 2, Device::Other),
        link("eth0.7", 3, Device::Other),
        link("wg0", 4, Device::Tunnel),
        link("tap0", 5, Device::Ambiguous),
    ]
}

fn root_with(files: &[(&str, &str)]) -> TempDir {
    let root = TempDir::new().unwrap();
    for (file, text) in files {
        let file = root.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    root
}

fn seen(files: &[(&str, &str)]) -> Vec<String> {
    let describe = |offer: Offer| {
        let domains = offer.domains.iter().map(ToString::to_string);
        let (link, domains) = (offer.interface.unwrap_or_default(), Vec::from_iter(domains));
        format!("{link} {:?} {:?} {}", offer.network, offer.servers, domains.join(" "))
    };
    offers(root_with(files).path(), &machine()).into_iter().map(describe).collect()
}

#[test]
fn a_resolvconf_record_counts_as_a_vpn_only_on_a_tunnel_and_without_dhcp() {
    for (record, expected) in [
        ("tun.wg0", Some("wg0 Vpn")),
        ("wg0", Some("wg0 Vpn")),
        ("tap0.openvpn", Some("tap0 Vpn")),
        ("lo.ipsec", Some(" Vpn")),
        ("wg0.dhcp", Some("wg0 Lan")),
        ("tap0.dhclient", Some("tap0 Lan")),
        ("wlan0.openvpn", Some("wlan0 Lan")),
        ("eth0.7.dhclient", Some("eth0.7 Lan")),
        ("tun9.openvpn", None),
        ("NetworkManager", None),
    ] {
        let text = "search a.example\nnameserver 127.0.0.1\nnameserver 10.0.0.1\n";
        let expected = expected.map(|start| format!("{start} [10.0.0.1:53] a.example"));
        let file = format!("run/resolvconf/interface/{record}");
        assert_eq!(seen(&[(&file, text)]), Vec::from_iter(expected), "{record}");
    }
}

#[test]
fn networkd_gives_servers_in_all_their_spellings_and_the_domains_of_its_lease() {
    let state = "DNS=fe80::1 10.0.0.1:54#dns.example\nDOMAINS=lan\nROUTE_DOMAINS=.\n";
    let lease = "DNS=10.9.9.9\nDOMAINNAME=home.arpa\n";
    assert_eq!(
        seen(&[("run/systemd/netif/links/2", state), ("run/systemd/netif/leases/2", lease)]),
        ["wlan0 Lan [[fe80::1%2]:53, 10.0.0.1:54] lan ~. ~home.arpa"]
    );
}

#[test]
fn only_the_last_lease_of_dhclient_counts_and_only_while_its_address_is_held() {
    let lease = |address: &str, server: &str| {
        format!(
            "lease {{\n interface \"wlan0\";\n fixed-address {address};\n \
             option domain-name-servers {server};\n option domain-search \"lan.\", \"b.lan.\";\n}}\n"
        )
    };
    let (held, lost) = (lease("10.2.0.2", "10.2.0.1,10.2.0.9"), lease("10.8.0.2", "10.8.0.1"));
    let seen = |leases: String| seen(&[("var/lib/dhcp/dhclient.leases", &leases)]);
    assert_eq!(seen(format!("{lost}{held}")), ["wlan0 Lan [10.2.0.1:53, 10.2.0.9:53] lan. b.lan."]);
    assert!(seen(format!("{held}{lost}")).is_empty());
}

#[test]
fn the_resolvers_are_those_of_the_link_with_the_best_default_route() {
    let root = root_with(&[
        ("run/NetworkManager/devices/2", "[dhcp4]\ndhcp4.domain_name_servers=10.2.0.1\n"),
        ("run/dhcpcd/hook-state/resolv.conf/eth0.7.dhcp", "nameserver 10.3.0.1\n"),
        ("run/resolvconf/interface/tun.wg0", "nameserver 10.4.0.1\n"),
    ]);
    let v4 = |link, metric| {
        format!("{link}\t00000000\t0100000A\t0003\t0\t0\t{metric}\t00000000\t0\t0\t0\n")
    };
    let v6 =
        format!("{0} 00 {0} 00 {0} 00000001 00000001 00000000 00000003 eth0.7\n", "0".repeat(32));
    for (ipv4, ipv6, expected) in [
        (v4("wlan0", 600) + &v4("eth0.7", 100), "", "[10.3.0.1:53]"),
        (v4("wlan0", 600) + &v4("wg0", 0), &v6, "[10.2.0.1:53]"),
        (String::new(), &v6, "[10.3.0.1:53]"),
    ] {
        let links = links::by_default_route(machine(), &ipv4, ipv6);
        assert_eq!(format!("{:?}", resolvers(root.path(), &links)), expected);
    }
}

#[test]
fn a_list_of_all_links_stands_in_when_none_has_its_own() {
    let root = root_with(&[
        ("run/NetworkManager/resolv.conf", "nameserver 127.0.0.1\n"),
        ("tmp/resolv.conf.d/resolv.conf.auto", "# Interface wan\nnameserver fd00::1\n"),
    ]);
    assert_eq!(format!("{:?}", resolvers(root.path(), &machine())), "[[fd00::1]:53]");
}

#[test]
fn a_mobile_modem_is_no_tunnel() {
    let device = |files: &[(&str, &str)]| Device::at(root_with(files).path());
    assert_eq!(device(&[("type", "65534\n"), ("uevent", "DEVTYPE=wireguard\n")]), Device::Tunnel);
    assert_eq!(device(&[("type", "65534\n"), ("device/uevent", "")]), Device::Other);
    assert_eq!(device(&[("type", "1\n"), ("tun_flags", "0x1002\n")]), Device::Ambiguous);
    assert_eq!(device(&[("type", "1\n")]), Device::Other);
}
