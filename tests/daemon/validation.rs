//! `validate = true`, behind upstreams that are authenticated and lie.

use std::sync::LazyLock;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType::{self, A, CNAME, DNSKEY, DS, RRSIG};

use crate::harness::*;
use crate::testkit::{self, Denial, Key, Rr, World};

const TRUE: [u8; 4] = [192, 0, 2, 80];
const FORGED: [u8; 4] = [192, 0, 2, 66];
const SIGNED: &str = "www.shop.example.";
const UNSIGNED: &str = "www.open.example.";

/// The zone `shop.example` is signed, and `open.example` is not.
fn sites(seconds: i64) -> World {
    let mut world = world(seconds);
    world.zone("shop.example.");
    world.zone("open.example.").denial = Denial::Unsigned;
    for name in [SIGNED, UNSIGNED, "mail.shop.example.", "mail.open.example."] {
        world.add(Rr::new(name, A, TRUE));
    }
    world.add(Rr::pointing("alias.open.example.", CNAME, SIGNED));
    world
}

static SITES: LazyLock<World> = LazyLock::new(|| sites(86_400));

fn honest(asked: &Asked) -> Vec<Step> {
    vec![Step::Send(SITES.respond(&asked.bytes))]
}

/// Changes every address, and claims to have validated it.
fn forging(asked: &Asked) -> Vec<Step> {
    let mut response = SITES.respond(&asked.bytes);
    if let Some(at) = response.windows(4).position(|bytes| bytes == TRUE) {
        response[at..at + 4].copy_from_slice(&FORGED);
    }
    response[3] |= 0x20;
    vec![Step::Send(response)]
}

/// A response to `asked` with these answer records.
fn with_records(asked: &Asked, records: &[Rr]) -> Vec<u8> {
    let question = [
        testkit::name_bytes(&testkit::name(&asked.name)),
        u16::from(asked.kind).to_be_bytes().into(),
    ];
    let header = [0x8190, 1, records.len() as u16, 0, 0].map(u16::to_be_bytes);
    [&asked.bytes[..2], header.as_flattened(), &question.concat(), &[0, 1], &testkit::wire(records)]
        .concat()
}

fn stripping(asked: &Asked) -> Vec<Step> {
    let mut records = SITES.chain(&asked.name, asked.kind);
    records
        .retain(|record| record.kind == asked.kind && record.owner == testkit::name(&asked.name));
    vec![Step::Send(with_records(asked, &records))]
}

/// A validating daemon whose upstreams have been accepted, and then get every question.
fn validator(settings: &str, mocks: &[&Mock]) -> Stub {
    let upstreams: String = mocks.iter().map(|mock| mock.upstream()).collect();
    let stub = Stub::start(&format!("validate = true\n{settings}\n{upstreams}"));
    eventually("the upstreams are accepted", || {
        stub.status()["upstreams"].as_array().unwrap().iter().all(|it| it["state"] == "connected")
    });
    mocks.iter().for_each(|mock| mock.mind().scripts_all = true);
    stub
}

fn ask_with(stub: &Stub, name: &str, change: fn(&mut Message)) -> Message {
    let mut query = query(name);
    query.metadata.authentic_data = true;
    change(&mut query);
    Udp::to(stub.address).send(&query).receive()
}

fn verdict_of(reply: &Message) -> &'static str {
    match (reply.rcode(), reply.metadata.authentic_data) {
        (ResponseCode::ServFail, _) if reply.answers.is_empty() => "bogus",
        (ResponseCode::NoError | ResponseCode::NXDomain, true) => "secure",
        (ResponseCode::NoError | ResponseCode::NXDomain, false) => "insecure",
        _ => panic!("{reply}"),
    }
}

fn verdict(stub: &Stub, name: &str) -> &'static str {
    verdict_of(&ask_with(stub, name, |_| {}))
}

fn questions(mock: &Mock) -> Vec<(String, RecordType)> {
    mock.mind().asked.drain(..).map(|asked| (asked.name, asked.kind)).collect()
}

#[test]
fn a_forgery_is_refused_wherever_the_name_is_signed() {
    let mock = Mock::tls(forging);
    let stub = validator("", &[&mock]);
    let names = [SIGNED, "alias.open.example.", UNSIGNED, "none.shop.example."];
    for _ in 0..2 {
        assert_eq!(
            names.map(|name| verdict(&stub, name)),
            ["bogus", "bogus", "insecure", "secure"]
        );
    }
    let (code, text) = stub.ask(SIGNED).extended_error().unwrap();
    assert!(code == 6 && text.contains(SIGNED), "{code} {text}");
    // The denial has a TTL of 0, so it was judged twice.
    let counts = &stub.status()["validation"];
    assert!(
        counts["secure"] == 2 && counts["insecure"] == 1 && counts["bogus"].as_u64() >= Some(2)
    );
    assert!(stub.command("status").1.contains("2 secure, 1 insecure"));
    assert!(!stub.log().contains("shop"), "the log names nothing that was looked up");
}

#[test]
fn bogus_is_remembered_and_only_a_client_that_sets_cd_gets_the_data() {
    let mock = Mock::tls(forging);
    let stub = validator("", &[&mock]);
    assert!((0..20).all(|_| verdict(&stub, SIGNED) == "bogus"));
    assert!(questions(&mock).iter().filter(|(_, kind)| *kind == A).count() <= 3);
    let unchecked = ask_with(&stub, SIGNED, |query| query.metadata.checking_disabled = true);
    assert_eq!((unchecked.mark(), verdict_of(&unchecked)), (Some(66), "insecure"));
    assert_eq!(verdict(&stub, SIGNED), "bogus");
    mock.rescript(honest);
    eventually("it is asked again", || verdict(&stub, SIGNED) == "secure");
}

#[test]
fn another_upstream_is_tried_whichever_of_them_lies_about_what() {
    for lie in [forging, stripping] {
        let (liar, other) = (Mock::tls(lie), Mock::tls(honest));
        for pair in [[&liar, &other], [&other, &liar]] {
            pair.iter().for_each(|mock| mock.mind().scripts_all = false);
            let stub = validator("", &pair);
            for name in [SIGNED, "mail.shop.example."] {
                let reply = ask_with(&stub, name, |_| {});
                assert_eq!((verdict_of(&reply), reply.mark()), ("secure", Some(80)));
            }
        }
    }
}

#[test]
fn the_reason_is_given_even_if_the_other_upstream_never_answers() {
    let (liar, mute) = (Mock::tls(forging), Mock::tls(|_| Vec::new()));
    let stub = validator("", &[&liar, &mute]);
    assert_eq!(stub.ask(SIGNED).extended_error().unwrap().0, 6);
}

#[test]
fn a_revocation_in_a_fetched_key_set_ends_the_trust_in_that_key() {
    let mock = Mock::tls(honest);
    let stub = validator("", &[&mock]);
    assert_eq!(verdict(&stub, SIGNED), "secure");
    let mut revoked = SITES.clone();
    let root = revoked.zone(".");
    root.published = vec![root.published[0].revoked()];
    root.signing = root.published.clone();
    mock.rescript(move |asked| vec![Step::Send(revoked.respond(&asked.bytes))]);
    stub.command("flush");
    assert_eq!(verdict(&stub, "mail.shop.example."), "bogus");
    assert_eq!(stub.status()["anchors"][0]["state"], "revoked");
    mock.rescript(honest);
    assert_eq!(verdict(&stub, SIGNED), "bogus");
}

#[test]
fn an_upstream_that_strips_dnssec_is_named() {
    let mock = Mock::tls(stripping);
    let stub = validator("", &[&mock]);
    let (code, text) = stub.ask(SIGNED).extended_error().unwrap();
    let named = format!("{HOST}:853 strips DNSSEC records");
    assert!(code == 10 && text.starts_with(&named), "{code} {text}");
    assert!(stub.command("status").1.contains(&named) && stub.log().contains(&named));
    mock.rescript(honest);
    eventually("it works", || verdict(&stub, SIGNED) == "secure");
    assert!(!stub.command("status").1.contains(&named));
}

#[test]
fn a_filters_own_reason_is_passed_on() {
    let mock = Mock::tls(|asked| {
        if asked.kind != A {
            return honest(asked);
        }
        let mut response = with_records(asked, &[Rr::new(SIGNED, A, [0; 4])]);
        response[11] = 1;
        response.extend(b"\0\0\x29\x10\0\0\0\0\0\0\x09\0\x0f\0\x05\0\x0fads");
        vec![Step::Send(response)]
    });
    let reply = validator("", &[&mock]).ask(SIGNED);
    assert_eq!((verdict_of(&reply), reply.extended_error()), ("bogus", Some((15, "ads".into()))));
}

#[test]
fn keys_are_asked_for_beside_the_question_and_only_once() {
    let slowly = |asked: &Asked| [Step::Wait(300)].into_iter().chain(honest(asked)).collect();
    let mock = Mock::tls(slowly);
    let stub = validator("", &[&mock]);
    let client = Udp::to(stub.address);
    client.send(&query(SIGNED)).send(&query_for(SIGNED, RecordType::AAAA));
    assert!((0..2).all(|_| client.receive().rcode() == ResponseCode::NoError));
    let asked = mock.mind().asked.clone();
    assert!(asked.iter().all(|asked| asked.bytes[3] & 0x10 != 0), "CD is set");
    assert_eq!(questions(&mock).len(), 2 + 5, "three key sets and two DS sets");
    assert_eq!(verdict(&stub, UNSIGNED), "insecure");
    questions(&mock);
    let later = ["mail.shop.example", "mail.open.example"];
    assert_eq!(later.map(|name| verdict(&stub, name)), ["secure", "insecure"]);
    assert_eq!(questions(&mock), later.map(|name| (name.to_owned(), A)));
}

#[test]
fn a_first_visit_sends_all_its_questions_before_any_is_answered() {
    let mock = Mock::tls(|_| Vec::new());
    let stub = validator("", &[&mock]);
    Udp::to(stub.address).send(&query(SIGNED));
    let has =
        |name: &str, kind| mock.mind().asked.iter().any(|it| it.name == name && it.kind == kind);
    eventually("the keys are asked for", || {
        has("", DNSKEY)
            && ["example", "shop.example"].iter().all(|zone| has(zone, DS) && has(zone, DNSKEY))
    });
}

#[test]
fn no_answer_waits_for_a_guess_below_an_unsigned_cut() {
    let mock = Mock::tls(|asked| match (asked.kind, asked.name.as_str()) {
        (DNSKEY, "open.example") | (DS | DNSKEY, "deep.open.example") => Vec::new(),
        _ => honest(asked),
    });
    let stub = validator("", &[&mock]);
    assert_eq!(verdict(&stub, "www.deep.open.example."), "insecure");
    assert!(questions(&mock).contains(&("deep.open.example".into(), DS)));
}

#[test]
fn keys_that_cannot_be_had_fail_the_answer_without_calling_it_bogus() {
    let mock = Mock::tls(|asked| match (asked.kind, asked.name.as_str()) {
        (DS, "shop.example") => vec![Step::Send(asked.response(2, 0, &[]))],
        _ => honest(asked),
    });
    let stub = validator("", &[&mock]);
    assert_eq!(stub.ask(SIGNED).extended_error().unwrap().0, 22);
    assert_eq!(stub.status()["validation"]["bogus"], 0);
}

#[test]
fn a_large_unsigned_answer_comes_whole() {
    let mock = Mock::tls(honest);
    let stub = validator("", &[&mock]);
    assert_eq!(verdict(&stub, UNSIGNED), "insecure");
    let many: Vec<Rr> =
        (0..60).map(|host| Rr::new("many.open.example.", A, [192, 0, 2, host])).collect();
    mock.rescript(move |asked| vec![Step::Send(with_records(asked, &many))]);
    let reply = ask_with(&stub, "many.open.example.", |_| {});
    assert_eq!((verdict_of(&reply), reply.answers.len()), ("insecure", 60));
}

#[test]
fn an_unproved_yxdomain_is_bogus() {
    let mock = Mock::tls(|asked| match asked.kind {
        A => vec![Step::Send(asked.response(6, 0, &[]))],
        _ => honest(asked),
    });
    assert_eq!(verdict(&validator("", &[&mock]), SIGNED), "bogus");
}

#[test]
fn signatures_go_only_to_clients_that_set_do() {
    let mock = Mock::tls(honest);
    let stub = validator("", &[&mock]);
    let kinds = |reply: Message| Vec::from_iter(reply.answers.iter().map(|it| it.record_type()));
    let with_do = |query: &mut Message| _ = query.edns.as_mut().unwrap().set_dnssec_ok(true);
    assert_eq!(kinds(ask_with(&stub, SIGNED, with_do)), [A, RRSIG]);
    let plain = stub.ask(SIGNED);
    assert_eq!((verdict_of(&plain), kinds(plain)), ("insecure", vec![A]));
}

#[test]
fn a_reload_that_changes_what_is_validated_forgets_the_verdicts() {
    let mock = Mock::tls(forging);
    let stub = validator("insecure_zones = ['shop.example']", &[&mock]);
    assert_eq!(verdict(&stub, SIGNED), "insecure");
    let mut after = |settings: &str| {
        stub.reload(&format!("{settings}\n{}", mock.upstream()));
        verdict(&stub, SIGNED)
    };
    // Without validation, AD is the upstream's word.
    let seen = ["validate = true", "validate = false", "validate = true"].map(&mut after);
    assert_eq!(seen, ["bogus", "secure", "bogus"]);
}

#[test]
fn a_query_outlives_a_reload_that_takes_its_upstream_away() {
    let slowly = |asked: &Asked| [Step::Wait(500)].into_iter().chain(honest(asked)).collect();
    let (old, new) = (Mock::tls(slowly), Mock::tls(|_| Vec::new()));
    let stub = validator("", &[&old]);
    let client = Udp::to(stub.address);
    client.send(&query("alias.open.example."));
    eventually("it is sent", || !old.names().is_empty());
    stub.reload(&format!("validate = true\n{}", new.upstream()));
    assert_eq!(client.receive().answers.len(), 2);
}

#[test]
fn a_changed_anchor_ends_what_the_old_one_proved() {
    let mock = Mock::tls(honest);
    let stub = validator("", &[&mock]);
    assert_eq!(verdict(&stub, SIGNED), "secure");
    let anchors =
        SITES.root_key().anchor_line(".") + &Key::new("another").anchor_line("shop.example.");
    std::fs::write(stub.path("root.ds"), anchors).unwrap();
    stub.reload(&format!("validate = true\n{}", mock.upstream()));
    assert_eq!([SIGNED, UNSIGNED].map(|name| verdict(&stub, name)), ["bogus", "insecure"]);
}

#[test]
fn a_ttl_ends_with_its_signature_and_the_stale_answer_has_no_ad() {
    let mut mock = Mock::tls(honest);
    let stub = validator("", &[&mock]);
    let brief = sites(4);
    mock.rescript(move |asked| {
        if asked.kind == A { vec![Step::Send(brief.respond(&asked.bytes))] } else { honest(asked) }
    });
    let fresh = ask_with(&stub, SIGNED, |_| {});
    assert!(verdict_of(&fresh) == "secure" && fresh.answers[0].ttl <= 4, "{fresh}");
    mock.stop();
    pause(4100);
    let stale = ask_with(&stub, SIGNED, |_| {});
    assert_eq!((verdict_of(&stale), stale.mark()), ("insecure", Some(80)));
}

/// `example` has opted every other name out, so each `zN.example` is an unsigned zone.
#[cfg(target_os = "linux")]
#[test]
fn memory_is_flat_over_very_many_zones() {
    let mut world = sites(86_400);
    world.zone("example.").denial =
        Denial::Nsec3 { salt: Vec::new(), iterations: 0, opt_out: true };
    let parent = world.zone("example.").clone();
    let parent = world.with_delegations(&parent);
    let proof: Vec<Rr> =
        parent.denials().chunks(1).flat_map(|set| parent.signer.signed(set)).collect();
    let soa = parent.signer.signed(&parent.records[..1]);
    let mock = Mock::tls(move |asked| {
        let response = match asked.kind {
            _ if !asked.name.contains('z') => world.respond(&asked.bytes),
            A => asked.marked(1, 3600),
            DS => {
                let mut denial = with_records(asked, &[&soa[..], &proof].concat());
                denial.swap(7, 9);
                denial
            }
            _ => with_records(asked, &[]),
        };
        vec![Step::Send(response)]
    });
    let stub = validator("cache.size_kib = 64", &[&mock]);
    let (client, padding) = (Udp::to(stub.address), "z".repeat(55));
    let visit = |batches: std::ops::Range<u32>| {
        for batch in batches {
            (0..20).for_each(|index| {
                _ = client.send(&query(&format!("www.{padding}{batch}-{index}.example.")))
            });
            assert!((0..20).all(|_| client.receive().mark() == Some(1)));
            questions(&mock);
        }
        (stub.figure("RssAnon"), stub.status()["validation"]["zones"].as_u64().unwrap())
    };
    let (before, _) = visit(0..140);
    let (after, zones) = visit(140..240);
    assert!(zones < 4000 && after < before + 300, "{zones} zones; {before} KiB, then {after}");
}

/// Each reply takes 3 kB as it comes, and many times that once it is decoded.
#[cfg(target_os = "linux")]
#[test]
fn replies_that_swell_and_wait_for_keys_cannot_fill_the_memory() {
    let mock = Mock::tls(|asked| match asked.kind {
        _ if !asked.name.contains("swell") => honest(asked),
        A => {
            let addresses: Vec<[u8; 4]> = (0..200).map(|host| [192, 0, 2, host]).collect();
            let rdata: Vec<&[u8]> = addresses.iter().map(|address| &address[..]).collect();
            vec![Step::Send(asked.response(0, 60, &rdata))]
        }
        _ => Vec::new(),
    });
    let stub = validator("", &[&mock]);
    assert_eq!(verdict(&stub, SIGNED), "secure");
    let (before, flood) = (stub.figure("RssAnon"), Udp::to(stub.address));
    let padding = vec!["p".repeat(60); 3].join(".");
    for index in 0..400 {
        flood.send(&query(&format!("n{index}.{padding}.swell.example.")));
        stub.ask("localhost.");
    }
    eventually("most are turned away", || stub.status()["queries"]["failed"].as_u64() > Some(300));
    assert_eq!(verdict(&stub, "mail.shop.example."), "secure");
    let after = stub.figure("RssAnon");
    assert!(after < before + (6 << 10), "{before} KiB, then {after}");
}

#[test]
fn a_costly_zone_holds_up_no_other_answer() {
    const FLOOD: u64 = 150;
    let mut world = SITES.clone();
    let signer = &mut world.zone("costly.example.").signer;
    signer.key = Key::p384().with_flags(256);
    let misfits: Vec<Rr> =
        (0..7).map(|n| signer.sign(&[Rr::new("x.costly.example.", A, [n; 4])])).collect();
    let mock = Mock::tls(move |asked| {
        if !asked.name.ends_with(".costly.example") || asked.kind != A {
            return vec![Step::Send(world.respond(&asked.bytes))];
        }
        let address = Rr::new(&asked.name, A, TRUE);
        let signatures = misfits.iter().map(|it| Rr { owner: address.owner.clone(), ..it.clone() });
        vec![Step::Send(with_records(asked, &Vec::from_iter(signatures.chain([address.clone()]))))]
    });
    let stub = validator("", &[&mock]);
    let names = [SIGNED, UNSIGNED, "www.costly.example."];
    assert_eq!(names.map(|name| verdict(&stub, name)), ["secure", "insecure", "bogus"]);
    questions(&mock);
    let flood = Udp::to(stub.address);
    (0..FLOOD).for_each(|index| _ = flood.send(&query(&format!("n{index}.costly.example."))));
    eventually("all are answered upstream", || mock.mind().asked.len() as u64 >= FLOOD);
    assert_eq!(
        [SIGNED, "mail.open.example."].map(|name| verdict(&stub, name)),
        ["secure", "insecure"]
    );
    let bogus = stub.status()["validation"]["bogus"].as_u64().unwrap();
    assert!(bogus < FLOOD, "they were answered while the checks went on");
}
