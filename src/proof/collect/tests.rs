//! Putting a chain together from the answers to queries.

use std::cell::{Cell, RefCell};

use futures_util::FutureExt;
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType::{A, CNAME, DNAME, DNSKEY, DS, NSEC, RRSIG, TLSA, TXT};

use super::*;
use crate::proof::answer::BadReply;
use crate::proof::dnssec::{Anchor, Sha1, validate};
use crate::testkit::{Denial, Key, Rr, World, name, wire};
use crate::values::time::{WallTime, Window};

const OWNER: &str = "_853._tcp.dns.resolver.example.";

/// Every signature expired in 1970, which must not trouble the collector.
fn world(denial: Denial) -> World {
    let mut world = World::new((100, 200));
    for apex in ["example.", "resolver.example.", "other.", "hosting.other."] {
        world.zone(apex).denial = denial.clone();
    }
    for apex in ["plain.example.", "deeper.plain.example."] {
        world.zone(apex).denial = Denial::Unsigned;
    }
    world.zone("island.plain.example.");
    for owner in [
        OWNER,
        "*.wild.resolver.example.",
        "a.hosting.other.",
        "a.plain.example.",
        "a.deeper.plain.example.",
        "a.island.plain.example.",
    ] {
        world.add(Rr::new(owner, TLSA, [3, 1, 1, 7]));
    }
    for (owner, kind, target) in [
        ("alias.resolver.example.", CNAME, "a.hosting.other."),
        ("*.aliases.resolver.example.", CNAME, "alias.resolver.example."),
        ("moved.resolver.example.", DNAME, "hosting.other."),
        ("dangling.resolver.example.", CNAME, "none.other."),
        ("out.resolver.example.", CNAME, "a.plain.example."),
        ("in.plain.example.", CNAME, "none.example."),
        ("deeper.plain.example.", DNAME, "hosting.other."),
        ("loop.resolver.example.", CNAME, "loop.resolver.example."),
    ] {
        world.add(Rr::pointing(owner, kind, target));
    }
    world
}

fn collect_by(
    respond: impl Fn(&Name, RecordType) -> Vec<u8>,
    owner: &str,
    kind: RecordType,
) -> Result<Chain, Error> {
    let ask = async |name, kind| Ok(respond(&name, kind));
    collect(ask, &name(owner), kind, &[Name::root()]).now_or_never().unwrap()
}

/// Collects with the answer and authority records of one question's response edited.
fn collect_edited(
    world: &World,
    (edited, edited_kind): (&str, RecordType),
    edit: impl Fn(&mut Message),
    owner: &str,
) -> Result<Chain, Error> {
    let respond = |asked: &Name, kind| {
        let response = world.response(asked, kind);
        if (asked, kind) != (&name(edited), edited_kind) {
            return response;
        }
        let mut message = Message::from_vec(&response).unwrap();
        edit(&mut message);
        message.to_vec().unwrap()
    };
    collect_by(respond, owner, TLSA)
}

fn verdict(world: &World, chain: &Chain, owner: &str, kind: RecordType) -> &'static str {
    let ds = Chain::from_records(&wire(&[world.root_key().ds(".")])).unwrap();
    let anchors = ds.records().iter().filter_map(Anchor::from_record).collect();
    let when = Window::at(WallTime::from_unix(150));
    validate(chain, &name(owner), kind, &anchors, when, Sha1::Unsupported).verdict().word()
}

fn drop_type(message: &mut Message, kind: RecordType) {
    message.answers.retain(|record| record.record_type() != kind);
    message.authorities.retain(|record| record.record_type() != kind);
}

#[test]
fn every_shape_of_answer_gives_a_chain_that_proves_it() {
    let nsec3 = Denial::Nsec3 { salt: vec![1], iterations: 1, opt_out: false };
    for world in [Denial::Nsec, nsec3].map(world) {
        for (owner, kind, expected) in [
            (OWNER, TLSA, "secure"),
            ("_853._TCP.dns.Resolver.example", TLSA, "secure"),
            (".", DNSKEY, "secure"),
            ("resolver.example.", DS, "secure"),
            ("x.wild.resolver.example.", TLSA, "secure"),
            ("alias.resolver.example.", TLSA, "secure"),
            ("alias.resolver.example.", CNAME, "secure"),
            ("x.aliases.resolver.example.", TLSA, "secure"),
            ("a.moved.resolver.example.", TLSA, "secure"),
            ("none.moved.resolver.example.", CNAME, "secure"),
            (OWNER, A, "absent"),
            ("_tcp.dns.resolver.example.", TLSA, "absent"),
            ("x.wild.resolver.example.", A, "absent"),
            ("dangling.resolver.example.", TLSA, "absent"),
            ("plain.example.", DS, "absent"),
            ("a.plain.example.", TLSA, "insecure"),
            ("x.y.plain.example.", TLSA, "insecure"),
            ("a.deeper.plain.example.", TLSA, "insecure"),
            ("a.island.plain.example.", TLSA, "insecure"),
            ("out.resolver.example.", TLSA, "insecure"),
            ("in.plain.example.", TLSA, "insecure"),
        ] {
            // hickory compresses names as servers do.
            let compressed = |name: &Name, kind| {
                Message::from_vec(&world.response(name, kind)).unwrap().to_vec().unwrap()
            };
            let chain = collect_by(compressed, owner, kind).unwrap();
            assert_eq!(verdict(&world, &chain, owner, kind), expected, "{owner} {kind}");
        }
    }
}

#[test]
fn key_set_that_changes_meanwhile_is_not_mixed_with_its_successor() {
    let (mut before, mut after) = (world(Denial::Nsec), world(Denial::Nsec));
    before.zone(".").published.push(Key::new("retired"));
    after.zone(".").published.push(Key::new("next"));
    let first = Cell::new(true);
    let respond = |name: &Name, kind| {
        let world = if first.replace(false) { &before } else { &after };
        world.response(name, kind)
    };
    let chain = collect_by(respond, ".", DNSKEY).unwrap();
    assert_eq!(verdict(&before, &chain, ".", DNSKEY), "secure");
}

#[test]
fn unsigned_zone_under_an_unsupported_ds_is_proved_insecure() {
    let owner = "a.plain.example.";
    for (algorithm, expected) in [(5, Some("insecure")), (253, Some("insecure")), (15, None)] {
        let mut world = world(Denial::Nsec);
        world.add(Key { algorithm, ..Key::new("old") }.ds("plain.example."));
        let chain = collect_by(|name, kind| world.response(name, kind), owner, TLSA);
        assert_eq!(chain.ok().map(|chain| verdict(&world, &chain, owner, TLSA)), expected);
    }
}

#[test]
fn opt_out_delegation_is_proved() {
    let world = world(Denial::Nsec3 { salt: vec![], iterations: 0, opt_out: true });
    let chain = collect_by(|name, kind| world.response(name, kind), "a.plain.example.", TLSA);
    assert_eq!(verdict(&world, &chain.unwrap(), "a.plain.example.", TLSA), "insecure");
}

#[test]
fn server_that_stops_at_an_alias_is_asked_for_the_target() {
    let (world, owner) = (world(Denial::Nsec), "alias.resolver.example.");
    let chain = collect_edited(&world, (owner, TLSA), |reply| reply.answers.truncate(2), owner);
    assert_eq!(verdict(&world, &chain.unwrap(), owner, TLSA), "secure");
}

#[test]
fn records_that_prove_nothing_are_left_out() {
    let world = world(Denial::Nsec);
    let extra = |owner, kind| Message::from_vec(&world.response(&name(owner), kind)).unwrap();
    let pad = |reply: &mut Message| {
        reply.answers.extend(extra("a.hosting.other.", TLSA).answers);
        reply.authorities.extend(extra("resolver.example.", RecordType::NS).answers);
        reply.additionals.extend(extra("other.", DNSKEY).answers);
    };
    let mut expected = Record::parse_all(&wire(&world.chain(OWNER, TLSA))).unwrap();
    expected.sort();
    assert_eq!(collect_edited(&world, (OWNER, TLSA), pad, OWNER).unwrap().records(), expected);
}

/// The questions of each round trip.
fn round_trips(world: &World, owner: &str, anchor_zones: &[Name]) -> Vec<Vec<String>> {
    let trips = RefCell::new(BTreeMap::<_, Vec<_>>::new());
    let ask = async |name: Name, kind| {
        trips
            .borrow_mut()
            .entry(tokio::time::Instant::now())
            .or_default()
            .push(format!("{name} {kind}"));
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        Ok(world.response(&name, kind))
    };
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(collect(ask, &name(owner), TLSA, anchor_zones)).unwrap();
    trips.into_inner().into_values().collect()
}

#[test]
fn takes_one_round_trip_and_one_more_for_all_aliases() {
    let world = world(Denial::Nsec);
    for (owner, expected) in
        [(OWNER, 1), ("x.y.plain.example.", 1), ("x.aliases.resolver.example.", 2)]
    {
        assert_eq!(round_trips(&world, owner, &[name(".")]).len(), expected, "{owner}");
    }
    let asked = round_trips(&world, OWNER, &[name("."), name("resolver.example.")]).concat();
    let keys =
        ["resolver.example. DNSKEY", "dns.resolver.example. DS", "dns.resolver.example. DNSKEY"];
    assert_eq!(asked[1..], keys);
}

#[test]
fn unsigned_zone_may_be_broken_in_any_way() {
    let (owner, cut) = ("a.deep.plain.example.", name("plain.example."));
    let nsec3 = |opt_out| Denial::Nsec3 { salt: vec![], iterations: 0, opt_out };
    for world in [Denial::Nsec, nsec3(false), nsec3(true)].map(world) {
        let data = [Rr::new(owner, TLSA, [3, 1, 1, 7])];
        let leftover = |zone| Key::new("leftover").signer(zone, (100, 200)).signed(&data);
        for (rcode, answer, authority) in [
            (0, leftover("plain.example."), vec![]),
            (0, leftover("example."), vec![]),
            (3, vec![], world.resolve(&name("example."), RecordType::SOA).answer),
            (2, vec![], vec![]),
        ] {
            let ask = async |asked: Name, kind| {
                let mut reply = world.resolve(&asked, kind);
                if kind == TLSA {
                    (reply.rcode, reply.answer, reply.authority) =
                        (rcode, answer.clone(), authority.clone());
                } else if cut.zone_of(&home(&asked, kind)) {
                    std::future::pending::<()>().await;
                }
                Ok(reply.to_bytes(&asked, kind))
            };
            let chain = collect(ask, &name(owner), TLSA, &[Name::root()]).now_or_never().unwrap();
            assert_eq!(verdict(&world, &chain.unwrap(), owner, TLSA), "insecure");
        }
    }
}

#[test]
fn any_missing_piece_is_an_error() {
    let world = world(Denial::Nsec);
    let wild = "x.wild.resolver.example.";
    for (question, dropped) in [
        ((wild, TLSA), NSEC),
        (("resolver.example.", DNSKEY), DNSKEY),
        (("resolver.example.", DNSKEY), RRSIG),
        (("resolver.example.", DS), DS),
        (("resolver.example.", DS), RRSIG),
        (("example.", DS), RRSIG),
        ((".", DNSKEY), RRSIG),
    ] {
        let error = collect_edited(&world, question, |reply| drop_type(reply, dropped), wild);
        assert!(matches!(error.unwrap_err().cause, Cause::Unproved), "{question:?} {dropped}");
    }
}

#[test]
fn resolver_without_dnssec_is_named() {
    let world = world(Denial::Nsec);
    let stripped = |name: &Name, kind| {
        let mut reply = Message::from_vec(&world.response(name, kind)).unwrap();
        [RRSIG, NSEC].into_iter().for_each(|kind| drop_type(&mut reply, kind));
        reply.to_vec().unwrap()
    };
    let error = collect_by(stripped, OWNER, TLSA).unwrap_err().to_string();
    assert!(error.ends_with("does the resolver do DNSSEC?"), "{error}");
}

#[test]
fn failed_and_foreign_responses_are_errors() {
    let world = world(Denial::Nsec);
    let with =
        |edit: fn(&mut Message)| collect_edited(&world, ("example.", DS), edit, OWNER).unwrap_err();
    assert_eq!(
        with(|reply| reply.metadata.response_code = ResponseCode::ServFail).to_string(),
        "cannot collect example. DS: the resolver answered \"Server Failure\""
    );
    assert!(matches!(
        with(|reply| reply.metadata.truncation = true).cause,
        Cause::Reply(BadReply::NotAnAnswer)
    ));
    let other = collect_by(|_, kind| world.response(&name("other."), kind), OWNER, TLSA);
    assert!(matches!(other.unwrap_err().cause, Cause::Reply(BadReply::NotAnAnswer)));
    let garbage = collect_by(|_, _| vec![0xff; 40], OWNER, TLSA);
    assert!(matches!(garbage.unwrap_err().cause, Cause::Reply(BadReply::Malformed(_))));
}

#[test]
fn name_outside_every_anchor_is_never_asked_for() {
    let ask = async |_, _| unreachable!();
    let error = collect(ask, &name(OWNER), TLSA, &[name("other.")]).now_or_never().unwrap();
    assert!(matches!(error.unwrap_err().cause, Cause::NoAnchor));
}

#[test]
fn aliases_questions_and_bytes_are_bounded() {
    let mut world = world(Denial::Nsec);
    for byte in 0..4 {
        world.add(Rr::new("big.resolver.example.", TXT, [byte; 15_000]));
        world.zone("example.").published.push(Key { public: vec![byte; 2000], ..Key::new("") });
    }
    let cause = |owner, kind| {
        collect_by(|name, kind| world.response(name, kind), owner, kind).unwrap_err().cause
    };
    assert!(matches!(cause("loop.resolver.example.", TLSA), Cause::TooManyAliases));
    assert!(matches!(cause("big.resolver.example.", TXT), Cause::TooLarge));

    let asked = Cell::new(0);
    let empty = |name: &Name, kind| {
        asked.set(asked.get() + 1);
        let mut reply = Message::from_vec(&world.response(name, kind)).unwrap();
        reply.authorities.clear();
        reply.to_vec().unwrap()
    };
    assert!(collect_by(empty, &"a.".repeat(100), TLSA).is_err());
    assert_eq!(asked.get(), MAX_QUESTIONS);
}

#[test]
fn signed_zone_below_an_empty_non_terminal_needs_no_denial() {
    let mut world = world(Denial::Nsec3 { salt: vec![], iterations: 151, opt_out: false });
    let owner = "a.firm.co.example.";
    world.zone("firm.co.example.");
    world.add(Rr::new(owner, TLSA, [3, 1, 1, 7]));
    let chain = collect_by(|name, kind| world.response(name, kind), owner, TLSA).unwrap();
    assert_eq!(verdict(&world, &chain, owner, TLSA), "secure");
}
