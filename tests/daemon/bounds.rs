//! Overload. Each daemon runs under the harness's cap on memory, and each read has a time limit.

use std::io::Write;

use hickory_proto::rr::RecordType;

use crate::harness::*;

fn stuck_unless_quick(asked: &Asked) -> Vec<Step> {
    if asked.name.starts_with("quick") { asked.answer(1) } else { Vec::new() }
}

#[test]
fn a_noisy_client_is_refused_quickly_and_starves_nobody() {
    let mock = Mock::tls(stuck_unless_quick);
    let stub = Stub::start(&format!("limits.pending_queries = 64\n{}", mock.upstream()));
    assert_eq!(stub.ask("quick.test.").mark(), Some(1));
    let noisy = Udp::to(stub.address);
    (0..32).for_each(|index| _ = noisy.send(&query(&format!("n{index}.test."))));
    for index in 32..200 {
        assert_eq!(noisy.ask(&format!("n{index}.test.")).rcode(), ResponseCode::Refused);
    }
    assert_eq!(noisy.ask("quick.test.").mark(), Some(1), "cached answers need no room");
    // Two sockets share a count once in a thousand times.
    assert!((0..3).any(|_| stub.ask("quick2.test.").mark() == Some(1)));
    assert!((0..32).all(|_| noisy.receive().rcode() == ResponseCode::ServFail));
    eventually("it has room again", || noisy.ask("quick3.test.").mark() == Some(1));
}

#[test]
fn a_flood_from_many_sockets_stays_within_the_limit() {
    let mock = Mock::tls(stuck_unless_quick);
    let stub = Stub::before(&mock);
    for socket in 0..200 {
        let client = Udp::to(stub.address);
        (0..50).for_each(|index| _ = client.send(&query(&format!("n{socket}-{index}.test."))));
        client.ask("localhost.");
    }
    let status = stub.status();
    assert!(
        status["pending_queries"].as_u64() <= Some(2048)
            && status["queries"]["overloaded"].as_u64() > Some(0),
        "{status}"
    );
    eventually("it ends with the load", || stub.ask("quick.test.").mark() == Some(1));
}

#[test]
fn the_idlest_tcp_client_goes_first() {
    let stub =
        Stub::start(&format!("limits.tcp_clients = 3\n{}", Mock::tls(|_| Vec::new()).upstream()));
    let connect = || {
        Some(Tcp::to(stub.address))
            .filter(|client| client.ask("localhost.").mark().is_some())
            .unwrap()
    };
    let [oldest, idlest, other] = [(); 3].map(|()| connect());
    oldest.ask("localhost.");
    let newest = connect();
    assert!(idlest.is_closed());
    assert!([oldest, other, newest].iter().all(|client| client.ask("localhost.").mark().is_some()));
}

#[test]
fn a_message_that_trickles_in_does_not_keep_its_place() {
    let stub = Stub::before(&Mock::tls(|_| Vec::new()));
    let client = Tcp::to(stub.address);
    let ((), seconds) = timed(|| {
        for _ in 0..30 {
            if (&client.0).write_all(&[0xff]).is_err() {
                break;
            }
            pause(500);
        }
    });
    assert!((9.0..13.0).contains(&seconds), "{seconds} s");
}

#[test]
fn clients_that_never_read_cannot_fill_the_memory() {
    let mock = Mock::tls(|asked| match asked.kind {
        RecordType::NULL => {
            vec![Step::Wait(1500), Step::Send(asked.response(0, 60, &[&[0; 60_000]]))]
        }
        _ => asked.answer(1),
    });
    let stub = Stub::before(&mock);
    // Were all of this buffered, it would take 900 MB.
    let burst = framed(&query_for("big.test.", RecordType::NULL).to_vec().unwrap()).repeat(300);
    let deaf: Vec<Tcp> = (0..50).map(|_| Tcp::to(stub.address)).collect();
    deaf.iter().for_each(|client| (&client.0).write_all(&burst).unwrap());
    eventually("the answer is handed out", || stub.status()["cache"]["entries"] == 1);
    assert_eq!(
        (stub.ask("a.test.").mark(), Tcp::to(stub.address).ask("b.test.").mark()),
        (Some(1), Some(1))
    );
}

#[test]
fn tcp_clients_cannot_take_the_last_descriptors() {
    let mock = Mock::tls(|asked| vec![Step::Send(asked.marked(1, 60)), Step::Close]);
    for limit in [24, 64] {
        let mut stub = Stub::prepare(&mock.upstream());
        stub.launch(&format!("ulimit -n {limit}"), &["run", "--config", "danestub.toml"]);
        let _crowd: Vec<Tcp> = (0..100).map(|_| Tcp::to(stub.address)).collect();
        assert_eq!(
            (Tcp::to(stub.address).ask("a.test.").mark(), stub.ask("b.test.").mark()),
            (Some(1), Some(1)),
            "{limit}"
        );
    }
}

#[test]
fn strangers_are_named_in_the_log_with_the_fix_but_cannot_flood_it() {
    let stub =
        Stub::start(&format!("allow = ['127.0.0.1/32']\n{}", Mock::tls(|_| Vec::new()).upstream()));
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    socket.connect(&stub.address.into()).unwrap();
    eventually("the TCP client is named", || {
        stub.log().contains("add \"127.0.0.2/32\" to `allow`")
    });
    for host in (3..40).chain(3..40) {
        let reply = Udp::between(&format!("127.0.0.{host}"), stub.address).ask("a.test.");
        assert_eq!(reply.rcode(), ResponseCode::Refused);
    }
    assert!(stub.log().contains("refused 127.0.0.3,"));
    assert_eq!(stub.log().matches("not an allowed client").count(), 4);
}
