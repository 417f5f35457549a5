//! Listen addresses that come and go.
//!
//! The ignored tests make network namespaces of their own, and take root and `ip`:
//! `cargo test --test daemon listening -- --ignored`.

use std::net::{SocketAddr, SocketAddrV6};
use std::process::Command;

use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, unshare};

use crate::harness::*;

fn run(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

fn upstream_in_new_namespace() -> Mock {
    unshare(CloneFlags::CLONE_NEWNET).expect("this takes root");
    run("ip link set lo up");
    Mock::tls(|asked| asked.answer(1))
}

/// A daemon in a new namespace that listens on `more` too, and runs as `nobody`.
fn start_with(more: &str) -> (Mock, Stub) {
    let mock = upstream_in_new_namespace();
    let settings = format!("listen = ['127.0.0.1', {more}]\nuser = 'nobody'\n{}", mock.upstream());
    (mock, Stub::start(&settings))
}

fn add_interface(name: &str, address: &str) {
    run(&format!(
        "ip link add {name} type veth peer name {name}-peer; ip link set {name} up
         ip address add {address} dev {name}"
    ));
}

#[track_caller]
fn waits_for(stub: &Stub, count: usize) {
    eventually("status shows what is absent", || {
        stub.status()["listen_waiting"].as_array().unwrap().len() == count
    });
}

#[track_caller]
fn serves(address: SocketAddr) {
    assert_eq!(Udp::to(address).ask("a.test.").mark(), Some(1));
    assert_eq!(Tcp::to(address).ask("a.test.").mark(), Some(1));
}

fn capabilities(stub: &Stub) -> [String; 2] {
    let status = std::fs::read_to_string(format!("/proc/{}/status", stub.id())).unwrap();
    ["CapPrm:\t", "CapEff:\t"].map(|name| {
        let mask = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        mask.trim_start_matches('0').into()
    })
}

#[test]
fn absent_addresses_end_neither_a_start_nor_a_reload() {
    let mock = Mock::tls(|asked| asked.answer(1));
    let settings = |more| format!("listen = ['127.0.0.1:0', {more}]\n{}", mock.upstream());
    let stub = Stub::start(&settings("'[fe80::1%absent0]:5353', '[fe80::1%absent1]:5353'"));
    serves(stub.address);
    assert!(stub.log().contains("[fe80::1%absent0]:5353 will be served when it appears"));
    assert!(stub.command("status").1.contains("to listen on [fe80::1%absent1]:5353"));

    assert!(stub.reload(&settings("'203.0.113.77:5353'")).contains("reloaded"));
    let status = stub.status();
    assert_eq!(status["listen"], serde_json::json!([stub.address]));
    assert_eq!(status["listen_waiting"][0]["address"], "203.0.113.77:5353");
    waits_for(&stub, 1);
}

#[test]
fn a_reload_to_a_wildcard_on_the_same_port_asks_for_a_restart() {
    let mock = Mock::tls(|asked| asked.answer(1));
    let stub = Stub::before(&mock);
    let wider = format!("listen = ['0.0.0.0:{}']\n{}", stub.address.port(), mock.upstream());
    assert!(stub.reload(&wider).contains("takes a restart"));
    serves(stub.address);
}

#[test]
#[ignore = "takes root"]
fn an_address_is_served_each_time_it_appears_with_no_privilege_kept() {
    let (_mock, stub) = start_with("'172.17.0.1'");
    assert_eq!(capabilities(&stub), ["", ""]);
    for round in 1..=2 {
        waits_for(&stub, 1);
        add_interface("docker0", "172.17.0.1/16");
        serves("172.17.0.1:53".parse().unwrap());
        waits_for(&stub, 0);
        assert_eq!(stub.log().matches("172.17.0.1:53 has appeared").count(), round);
        run("ip link delete docker0");
    }
}

#[test]
#[ignore = "takes root"]
fn an_ipv6_address_is_waited_for_while_it_is_tentative() {
    let mock = upstream_in_new_namespace();
    // Without a carrier, duplicate address detection cannot end.
    add_interface("lan", "fd01::1/64");
    let settings = format!("listen = ['127.0.0.1:0', 'fd01::1']\n{}", mock.upstream());
    let stub = Stub::start(&settings);
    waits_for(&stub, 1);
    run("ip link set lan-peer up");
    waits_for(&stub, 0);
    serves("[fd01::1]:53".parse().unwrap());
}

#[test]
#[ignore = "takes root"]
fn a_link_local_address_follows_its_interface_from_number_to_number() {
    let (_mock, stub) = start_with("'fe80::1%wg0'");
    assert_eq!(capabilities(&stub), ["400", "400"], "CAP_NET_BIND_SERVICE alone");
    for _ in 0..2 {
        waits_for(&stub, 1);
        add_interface("wg0", "fe80::1/64 nodad");
        run("ip link set wg0-peer up");
        waits_for(&stub, 0);
        let index = if_nametoindex("wg0").unwrap();
        serves(SocketAddrV6::new("fe80::1".parse().unwrap(), 53, 0, index).into());
        run("ip link delete wg0");
    }
}

#[test]
#[ignore = "takes root"]
fn an_upstream_is_reached_with_its_mark_after_the_user_has_changed() {
    let mock = upstream_in_new_namespace();
    let stub = Stub::start(&format!("user = 'nobody'\n{}\nmark = 7\n", mock.upstream()));
    serves(stub.address);
    let [permitted, _] = capabilities(&stub);
    assert!(permitted == "2000" || permitted == "1000", "{permitted} is not NET_RAW or NET_ADMIN");
}
