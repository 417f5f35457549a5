//! Chains, pins and anchors through the whole daemon.

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;

use crate::harness::*;
use crate::testkit::Key;

const RUN: &[&str] = &["run", "--config", "danestub.toml"];

#[test]
fn a_stapled_chain_is_enough_and_its_pin_outlives_a_kill() {
    let (backend, stripped) =
        (Mock::plain(|asked| asked.answer(1)), Mock::tls(|asked| asked.answer(66)));
    let (_stapler, upstream) = Stub::stapler(&backend, "24");
    let mut stub = Stub::start(&upstream);
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    let status = stub.status();
    assert_eq!(status["upstreams"][0]["authenticated_by"], "stapled-chain");
    assert_eq!(status["upstreams"][0]["pin"]["lifetime_hours"], 24);
    eventually("it is saved", || stub.status()["store"]["saved"] == true);

    stub.stop(Signal::SIGKILL);
    stub.configure(&stripped.upstream());
    stub.launch("", RUN);
    assert!(stub.ask("b.test.").extended_error().unwrap().1.contains("promised"));
    assert!(
        stripped.names().is_empty()
            && stub.command("pins").1.starts_with(&format!("{HOST}:853 must staple until"))
    );
    assert_eq!(stub.command("pins clear other.example").1, "pins cleared: 0\n");
    assert_eq!(stub.command(&format!("pins clear {HOST}")).1, "pins cleared: 1\n");
    assert_eq!(stub.ask("b.test.").mark(), Some(66));
}

#[test]
fn withdrawing_the_tlsa_record_clears_the_pin() {
    let backend = Mock::plain(|asked| asked.answer(1));
    let (stapler, upstream) = Stub::stapler(&backend, "24");
    let stub = Stub::start(&upstream);
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    assert_eq!(stub.status()["pins"][0]["lifetime_hours"], 24);

    stapler.signal(Signal::SIGHUP);
    eventually("a reload is confirmed", || {
        stapler.log().matches("matches the certificate").count() == 2
    });

    backend
        .mind()
        .world
        .zone("resolver.example.")
        .records
        .retain(|record| record.kind != RecordType::TLSA);
    stapler.signal(Signal::SIGHUP);
    eventually("the pin is cleared", || {
        stub.reload(&upstream);
        stub.command("pins").1 == "no pins\n"
    });
    assert_eq!(stub.ask("b.test.").rcode(), ResponseCode::ServFail);
}

#[test]
fn nothing_from_a_chain_reaches_the_cache() {
    let backend = Mock::plain(|asked| asked.answer(1));
    let (_stapler, upstream) = Stub::stapler(&backend, "0");
    let stub = Stub::start(&upstream);
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    assert_eq!(stub.status()["cache"]["entries"], 1);
}

/// The judgement is held up by a system CA store that is a pipe.
#[test]
#[cfg(target_os = "linux")]
fn a_judgement_that_takes_long_holds_up_no_answer() {
    use std::fs::File;
    use std::os::unix::fs::OpenOptionsExt;

    let (good, mut slow) = (Mock::tls(|asked| asked.answer(1)), Mock::tls(|asked| asked.answer(2)));
    slow.stop();
    let mut stub =
        Stub::prepare(&(good.upstream() + &slow.upstream().replace("or-query", "or-pkix")));
    stub.launch("mkfifo ca.pem; export SSL_CERT_FILE=ca.pem", RUN);
    assert_eq!(stub.ask("cached.test.").mark(), Some(1));

    slow.start();
    let (mut pipe, mut names) = (None, (0..).map(|index| format!("n{index}.test.")));
    eventually("the store is being read", || {
        assert_eq!(stub.ask(&names.next().unwrap()).mark(), Some(1));
        pipe = File::options()
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(stub.path("ca.pem"))
            .ok();
        pipe.is_some()
    });
    pause(300);
    assert_eq!(["cached.test.", "new.test."].map(|name| stub.ask(name).mark()), [Some(1); 2]);
}

#[test]
fn a_pin_ends_another_upstreams_connection_without_a_chain() {
    let (backend, bare) =
        (Mock::plain(|asked| asked.answer(1)), Mock::tls(|asked| asked.answer(66)));
    // The stapler's first handshake waits for its chain, and that for the backend.
    let held = backend.mind();
    let (_stapler, upstream) = Stub::stapler(&backend, "24");
    let stub = Stub::start(&(bare.upstream() + &upstream));
    assert_eq!(stub.ask("a.test.").mark(), Some(66));
    drop(held);
    eventually("it is pinned", || stub.status()["upstreams"][1]["state"] == "connected");
    assert_ne!(stub.status()["upstreams"][0]["state"], "connected");
    assert_eq!(stub.ask("b.test.").mark(), Some(1));
}

#[test]
fn a_revocation_ends_the_connections_and_answers_that_the_key_vouched_for() {
    let (thief, mut owner) =
        (Mock::tls(|asked| asked.answer(66)), Mock::tls(|asked| asked.answer(1)));
    owner.stop();
    let (stolen, next) = (world(0).root_key().clone(), Key::new("next"));
    let mut stub = Stub::prepare(&(thief.upstream() + &owner.upstream()));
    std::fs::write(
        stub.path("root.ds"),
        [&stolen, &next].map(|key| key.anchor_line(".")).join("\n"),
    )
    .unwrap();
    stub.launch("", RUN);
    assert_eq!(stub.ask("a.test.").mark(), Some(66));

    let mut mind = owner.mind();
    let root = mind.world.zone(".");
    root.published = vec![stolen.revoked(), next.clone()];
    (root.signing, root.signer.key) = (root.published.clone(), next);
    drop(mind);
    owner.start();
    let mut names = (0..).map(|index| format!("n{index}.test."));
    eventually("the key is revoked", || {
        stub.ask(&names.next().unwrap());
        stub.command("anchors").1.contains("revoked")
    });
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
}

#[test]
fn by_default_a_server_without_a_chain_gets_no_query() {
    let mock = Mock::tls(|asked| asked.answer(66));
    let stub = Stub::start(&mock.upstream().replace("auth = 'chain-or-query'", ""));
    assert!(stub.ask("a.test.").extended_error().unwrap().1.contains("stapled no DNSSEC chain"));
    assert!(mock.names().is_empty() && mock.mind().key_set_queries == 0);
    assert_eq!(stub.status()["upstreams"][0]["last_error"]["kind"], "authentication");
}

#[test]
fn a_connection_does_not_outlive_its_signatures() {
    let mock = Mock::tls(|asked| vec![Step::Send(asked.marked(1, 0))]);
    mock.mind().world = world(3);
    let stub = Stub::before(&mock);
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    eventually("it is refused", || {
        stub.ask("a.test.").extended_error().is_some_and(|(_, text)| text.contains("expired"))
    });
    mock.mind().world = world(3600);
    eventually("it is accepted again", || stub.ask("a.test.").mark() == Some(1));
}

#[test]
fn without_a_chain_new_root_keys_are_learnt_by_query() {
    let mock = Mock::tls(|asked| asked.answer(1));
    mock.mind().world.zone(".").published.push(Key::new("next"));
    let mut stub = Stub::prepare(&format!(
        "ca_file = 'ca.pem'\n{}",
        mock.upstream().replace("or-query", "or-pkix")
    ));
    std::fs::write(stub.path("ca.pem"), IDENTITY.cert.pem()).unwrap();
    stub.launch("", RUN);
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    assert_eq!(stub.status()["upstreams"][0]["authenticated_by"], "pkix");
    pause(8000);
    eventually("a key is pending", || {
        stub.command("anchors").1.contains("learnt): pending, valid once seen after")
    });
    assert_eq!(stub.command("anchors reset --floor").0, 0);
    assert!(stub.command("anchors").1.contains("pending"));
    assert_eq!(stub.command("anchors reset").0, 0);
    assert!(!stub.command("anchors").1.contains("pending"));
}

#[test]
fn after_a_missed_rollover_the_steps_named_bring_dns_back() {
    let (mock, next) = (Mock::tls(|asked| asked.answer(1)), Key::new("next"));
    let mut mind = mock.mind();
    let root = mind.world.zone(".");
    (root.published, root.signing) = (vec![next.clone()], vec![next.clone()]);
    drop(mind);
    let stub = Stub::before(&mock);
    let error = stub.ask("a.test.").extended_error().unwrap().1;
    for told in [error, stub.log(), stub.command("anchors").1, stub.command("status").1] {
        assert!(told.contains("root-anchors.xml") && told.contains("newer danestub"), "{told}");
    }

    let digest = |key: &Key, dates| {
        let (tag, line) = (key.tag(), key.anchor_line("."));
        let digest = line.rsplit(' ').next().unwrap();
        format!(
            "<KeyDigest id='{tag}' {dates}><KeyTag>{tag}</KeyTag><Algorithm>15</Algorithm>\
             <DigestType>2</DigestType><Digest>{digest}</Digest></KeyDigest>"
        )
    };
    let old = digest(
        world(0).root_key(),
        "validFrom='2010-07-15T00:00:00Z' validUntil='2019-01-11T00:00:00Z'",
    );
    let new = digest(&next, "validFrom='2017-02-02T00:00:00Z'");
    let xml = format!("<TrustAnchor><Zone>.</Zone>{old}{new}</TrustAnchor>");
    std::fs::write(stub.path("root.ds"), xml).unwrap();
    stub.reload(&mock.upstream());
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    let status = stub.status();
    assert_eq!(status["anchor_problems"], serde_json::json!([]));
    assert_eq!([0, 1].map(|key| status["anchors"][key]["state"].clone()), ["inactive", "valid"]);
}

#[test]
fn a_time_service_can_confirm_the_clock() {
    let mock = Mock::tls(|asked| asked.answer(1));
    let mut stub = Stub::prepare(&mock.upstream());
    let config = std::fs::read_to_string(stub.path("danestub.toml")).unwrap();
    std::fs::write(stub.path("danestub.toml"), config.replace("'trusted'", "'auto'")).unwrap();
    stub.launch("", RUN);
    let (code, words) = stub.command("clock confirm");
    assert!(code == 0 && words.contains("taken as right (mode auto"), "{words}");
    let clock: serde_json::Value = serde_json::from_str(&stub.command("clock --json").1).unwrap();
    assert!(clock["synchronised"] == true && clock["set"] == true, "{clock}");
}
