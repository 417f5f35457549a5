//! Networks that come and go. Each test makes its own network namespaces, which end with it.
//!
//! They take root, `ip` and `nft`: `cargo test --test daemon namespaces -- --ignored`.

use std::process::Command;
use std::sync::mpsc;

use nix::sched::{CloneFlags, unshare};

use crate::harness::*;

fn run(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

fn enter_new_namespace() {
    unshare(CloneFlags::CLONE_NEWNET).expect("this takes root");
    run("ip link set lo up");
}

/// A namespace at the other end of `eth0`, with a DoT server at 10.9.0.53 and fd09::53. The
/// calling thread, and all that it starts, moves to the near end, which has no address yet.
struct Gateway {
    mock: Mock,
    jobs: mpsc::Sender<Box<dyn FnOnce() + Send>>,
}

impl Gateway {
    fn new() -> Self {
        enter_new_namespace();
        let (near, (jobs, queue)) =
            (nix::unistd::gettid(), mpsc::channel::<Box<dyn FnOnce() + Send>>());
        std::thread::spawn(move || {
            enter_new_namespace();
            queue.into_iter().for_each(|job| job());
        });
        let mock = Self::there(&jobs, move || {
            run(&format!(
                "ip link add lan type veth peer name eth0 netns {near}; ip link set lan up
                 ip address add 10.9.0.53/32 dev lo; ip address add fd09::53/128 dev lo nodad
                 ip address add 10.1.0.1/24 dev lan; ip address add 10.2.0.1/24 dev lan
                 ip address add fd01::1/64 dev lan nodad"
            ));
            Mock::at("[::]:853", true, |asked| vec![Step::Send(asked.marked(1, 0))])
        });
        Self { mock, jobs }
    }

    fn there<T: Send + 'static>(
        jobs: &mpsc::Sender<Box<dyn FnOnce() + Send>>,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (sender, result) = mpsc::channel();
        jobs.send(Box::new(move || sender.send(job()).unwrap())).unwrap();
        result.recv().unwrap()
    }

    fn run(&self, script: &'static str) {
        Self::there(&self.jobs, move || run(script));
    }

    /// Replaces its firewall with one rule for what arrives.
    fn filter(&self, rule: &str) {
        let rules = format!(
            "flush ruleset; table inet t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}"
        );
        Self::there(&self.jobs, move || run(&format!("echo '{rules}' | nft -f -")));
    }

    fn stub(&self, settings: &str, addresses: &str) -> Stub {
        Stub::start(&(settings.to_owned() + &self.mock.upstream().replace("'[::]:853'", addresses)))
    }
}

fn join(network: u8) {
    run(&format!(
        "ip address flush dev eth0; ip link set eth0 up; ip address add 10.{network}.0.2/24 dev eth0; ip route add default via 10.{network}.0.1"
    ));
}

#[track_caller]
fn answers_within(stub: &Stub, limit: f32) {
    let (reply, seconds) = timed(|| stub.ask("a.test."));
    assert!(
        reply.mark() == Some(1) && seconds < limit,
        "{:?} after {seconds} s",
        reply.extended_error()
    );
}

#[test]
#[ignore = "takes root"]
fn it_starts_offline_and_follows_the_laptop_from_network_to_network() {
    let gateway = Gateway::new();
    let stub = gateway.stub("", "'10.9.0.53'");
    assert_eq!(stub.ask("a.test.").rcode(), ResponseCode::ServFail);
    let status = stub.status();
    assert!(
        status["upstreams"][0]["last_error"]["kind"] == "offline"
            && status["portal_suspected"] == false
    );
    for network in [1, 2, 1] {
        let before = gateway.mock.mind().connections;
        join(network);
        pause(600);
        // Before the 0.8 s in which silence alone would show the old connection dead.
        answers_within(&stub, 0.7);
        assert_eq!(gateway.mock.mind().connections, before + 1);
    }
}

#[test]
#[ignore = "takes root"]
fn a_containers_interface_costs_no_connection_and_a_new_route_does() {
    let gateway = Gateway::new();
    join(1);
    pause(1500);
    let stub = gateway.stub("", "'10.9.0.53'");
    let container = "ip link add v0 type veth peer name v1; ip link set v0 up; ip link set v1 up";
    for (change, connections) in
        [("", 1), (container, 1), ("ip route add 10.9.0.0/16 via 10.1.0.1", 2)]
    {
        run(change);
        pause(600);
        answers_within(&stub, 2.0);
        assert_eq!(gateway.mock.mind().connections, connections, "{change}");
    }
}

#[test]
#[ignore = "takes root"]
fn only_a_change_of_the_upstreams_own_way_costs_the_connection() {
    let gateway = Gateway::new();
    gateway.run("ip address add fd01::3/64 dev lan nodad");
    join(1);
    run("ip address add fd01::2/64 dev eth0 nodad; ip route add default via fd01::1 expires 600");
    pause(2500);
    let stub = gateway.stub("", "'fd09::53'");
    for (change, connections) in [
        ("", 1),
        ("ip route replace default via fd01::1 expires 900", 1),
        ("ip route add fd77::/64 via fd01::1; ip route add 10.77.0.0/16 via 10.1.0.1", 1),
        ("ip address add 172.17.0.1/16 dev lo; ip -4 route delete default", 1),
        ("ip -6 route add default via fd01::3 table 7", 1),
        ("ip -6 rule add to fd09::53 table 7", 2),
    ] {
        run(change);
        pause(600);
        answers_within(&stub, 2.0);
        assert_eq!(gateway.mock.mind().connections, connections, "{change}");
    }
}

#[test]
#[ignore = "takes root"]
fn a_gateway_that_forgot_the_connection_costs_no_query() {
    let gateway = Gateway::new();
    join(1);
    let stub = gateway.stub("", "'10.9.0.53'");
    pause(2500);
    answers_within(&stub, 2.0);
    let port = gateway.mock.mind().asked[0].peer.port();
    gateway.filter(&format!("tcp sport {port} drop"));
    answers_within(&stub, 2.0);
}

#[test]
#[ignore = "takes root"]
fn after_a_long_black_hole_dns_is_back_within_two_seconds() {
    let gateway = Gateway::new();
    join(1);
    let stub = gateway.stub("", "'10.9.0.53'");
    answers_within(&stub, 2.0);
    gateway.filter("tcp dport 853 drop");
    for _ in 0..3 {
        let (reply, seconds) = timed(|| stub.ask("a.test."));
        assert!(reply.rcode() == ResponseCode::ServFail && seconds < 4.0, "{seconds} s");
    }
    assert_eq!(stub.status()["portal_suspected"], true);
    gateway.filter("accept");
    answers_within(&stub, 2.0);
}

#[test]
#[ignore = "takes root"]
fn a_broken_address_family_loses_the_race() {
    let gateway = Gateway::new();
    join(1);
    run("ip address add fd01::2/64 dev eth0 nodad; ip route add default via fd01::1");
    pause(2500);
    for (broken, winner) in [("ipv6", "10.9.0.53:853"), ("ipv4", "[fd09::53]:853")] {
        gateway.filter(&format!("meta nfproto {broken} tcp dport 853 drop"));
        let stub = gateway.stub("", "'10.9.0.53', 'fd09::53'");
        answers_within(&stub, 1.0);
        assert_eq!(stub.status()["upstreams"][0]["address"], winner);
    }
}

#[test]
#[ignore = "takes root"]
fn a_router_serves_attached_networks_and_not_the_internet() {
    let gateway = Gateway::new();
    join(1);
    let _stub = gateway.stub("listen = ['0.0.0.0', '::']\n", "'10.9.0.53'");
    gateway
        .run("ip address add 198.51.100.7/24 dev lan; ip address add 2001:db8::7/64 dev lan nodad");
    let ask = |source: &'static str, server: &'static str| {
        Gateway::there(&gateway.jobs, move || {
            Udp::between(source, server.parse().unwrap()).ask("a.test.").rcode()
        })
    };
    assert_eq!(ask("10.1.0.1", "10.1.0.2:53"), ResponseCode::NoError);
    assert_eq!(ask("198.51.100.7", "10.1.0.2:53"), ResponseCode::Refused);
    run(
        "ip address add 198.51.100.2/24 dev eth0; for last in 2 3; do ip address add 2001:db8::$last/64 dev eth0 nodad; done",
    );
    eventually("the new network is served", || {
        ask("198.51.100.7", "10.1.0.2:53") == ResponseCode::NoError
    });
    for server in ["[2001:db8::2]:53", "[2001:db8::3]:53"] {
        eventually("each IPv6 address replies as itself", || {
            ask("2001:db8::7", server) == ResponseCode::NoError
        });
    }
}

#[test]
#[ignore = "takes root"]
fn the_default_addresses_work_with_and_without_ipv6() {
    enter_new_namespace();
    let mock = Mock::tls(|asked| asked.answer(1));
    let start = || Stub::start(&format!("listen = ['127.0.0.1', '::1']\n{}", mock.upstream()));
    let stub = start();
    let address = "[::1]:53".parse().unwrap();
    assert_eq!(
        (Udp::to(address).ask("a.test.").mark(), Tcp::to(address).ask("a.test.").mark()),
        (Some(1), Some(1))
    );
    drop(stub);
    run("ip address delete ::1 dev lo");
    assert_eq!(start().ask("a.test.").mark(), Some(1));
}
