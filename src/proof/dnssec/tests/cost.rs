//! Chains built to be expensive. Each must end at the limit that is meant to stop it.

use std::time::Instant;

use super::*;
use crate::dns::zonefile;

struct Attack {
    title: &'static str,
    owner: String,
    records: Vec<Rr>,
    limit: Limit,
}

fn attacks() -> Vec<Attack> {
    let ed25519 = Key::new(ZONE);
    // The largest modulus and exponent that are ever computed with.
    let rsa = [
        &[5, 1, 0xff, 0xff, 0xff, 0xff][..],
        &Vec::from_iter((0..512).map(|at| 255 - at as u8 / 2 * 2)),
    ];
    let rsa = Key {
        algorithm: 8,
        public: rsa.concat(),
        sign: std::sync::Arc::new(|_| vec![1; 512]),
        ..ed25519.clone()
    };
    vec![
        colliding_tags("colliding key tags", ed25519, 400),
        colliding_tags("colliding 4096-bit RSA keys", rsa, 50),
        bad_signatures(),
        nested_zones(),
        deep_nsec3("deep name, 150 iterations, long salt", 150, 255, 1),
        deep_nsec3("deep name, many NSEC3 salts", 0, 2, 150),
        alias_ring("long aliases", 100, Limit::Labels),
        alias_ring("alias ring", 0, Limit::Aliases),
        shared_signatures(),
        everything(),
    ]
}

/// Repeats `make` until the chain fills an extension.
fn fill(mut records: Vec<Rr>, make: impl Fn(u16) -> Rr) -> Vec<Rr> {
    let room = MAX_EXTENSION_BYTES - 2 - wire(&records).len();
    records.extend((0..(room / wire(&[make(0)]).len()) as u16).map(make));
    records
}

fn attack(title: &'static str, owner: &str, records: Vec<Rr>, limit: Limit) -> Attack {
    let padding = |number: u16| Rr::new(".", TXT, number.to_be_bytes());
    Attack { title, owner: owner.into(), records: fill(records, padding), limit }
}

/// CVE-2023-50387. Swapping two bytes at even offsets keeps a key's tag.
fn colliding_tags(title: &'static str, key: Key, count: usize) -> Attack {
    let mut world = world();
    let pairs = (6..key.public.len())
        .flat_map(|one| (one..key.public.len()).step_by(2).skip(1).map(move |other| (one, other)));
    let twins = pairs.take(count).map(|(one, other)| {
        let mut twin = key.clone();
        twin.public.swap(one, other);
        twin
    });
    world.add(Key::new(ZONE).ds(ZONE)).zone(ZONE).published.extend(twins);
    let signature = key.signer(ZONE, VALID).sign(&[tlsa(OWNER)]);
    let records =
        fill([world.keys(ZONE), vec![tlsa(OWNER)]].concat(), |number| forged(&signature, number));
    attack(title, OWNER, records, Limit::FailedChecks)
}

fn bad_signatures() -> Attack {
    let mut world = world();
    world.zone(ZONE).signer.key = Key::p384();
    let signature = world.zone(ZONE).signer.sign(&[tlsa(OWNER)]);
    let records = fill(world.chain(OWNER, TLSA), |number| forged(&signature, number));
    attack("hundreds of bad P-384 signatures", OWNER, records, Limit::FailedChecks)
}

fn nested_zones() -> Attack {
    let (mut world, key) = (world(), Key::p384());
    let apexes = Vec::from_iter((1..=40).map(|depth| "a.".repeat(depth)));
    for apex in &apexes {
        let zone = world.zone(apex);
        (zone.published, zone.signing, zone.signer.key) =
            (vec![key.clone()], vec![key.clone()], key.clone());
    }
    attack("40 nested P-384 zones", &apexes[39], world.keys(&apexes[39]), Limit::SignatureChecks)
}

/// CVE-2023-50868.
fn deep_nsec3(title: &'static str, iterations: u16, salt: usize, salts: u8) -> Attack {
    let mut world = world();
    let mut records = world.keys(ZONE);
    for byte in 0..salts {
        world.zone(ZONE).denial =
            Denial::Nsec3 { salt: vec![byte; salt], iterations, opt_out: false };
        records.extend(world.zone(ZONE).denial_of(&name(ZONE)));
    }
    attack(title, &format!("{}{ZONE}", "a.".repeat(115)), records, Limit::Hashing)
}

fn alias_ring(title: &'static str, depth: usize, limit: Limit) -> Attack {
    let link = |number: usize| format!("{}.{}{ZONE}", number % 40, "a.".repeat(depth));
    let ring =
        Vec::from_iter((0..40).map(|from| Rr::pointing(&link(from), CNAME, &link(from + 1))));
    attack(title, &link(0), signed_by(ZONE, &ring), limit)
}

/// Every record of one owner could be tried with every signature.
fn shared_signatures() -> Attack {
    let record = |number: u16| Rr::new(".", NSEC, [&[0, 1, 2][..], &number.to_be_bytes()].concat());
    let mut signature = Key::new("unknown").signer(".", VALID).sign(&[record(0)]);
    signature.rdata.truncate(19);
    let records = [world().keys("."), (0..2000).map(record).collect()].concat();
    let records = fill(records, |number| forged(&signature, number));
    attack("2,000 NSEC records sharing 1,000 signatures", "a.", records, Limit::Looks)
}

/// Spends nearly all of each allowance: hashing, then P-384 checks, then those for sightings.
fn everything() -> Attack {
    let (mut world, key) = (world(), Key::p384());
    let link = |number: usize| format!("{number}.{}{ZONE}", "a.".repeat(18));
    let zone = world.zone(ZONE);
    zone.denial = Denial::Nsec3 { salt: vec![0; 100], iterations: 150, opt_out: false };
    (zone.published, zone.signing, zone.signer.key) = (vec![key.clone()], vec![key.clone()], key);
    let mut records = zone.denial_of(&name(ZONE));
    for from in 0..17 {
        let alias = zone.signer.signed(&[Rr::pointing(&link(from), CNAME, &link(from + 1))]);
        records.extend(
            (from < 2)
                .then(|| (0..4).map(|number| forged(&alias[1], number)))
                .into_iter()
                .flatten(),
        );
        records.extend(alias);
    }
    let strangers = [(); 8].map(|()| Key::p384().revoked());
    world.zone(".").published.extend(strangers.clone());
    world.zone(".").signing.extend(strangers);
    attack(
        "every allowance at once",
        &link(0),
        [records, world.keys(ZONE)].concat(),
        Limit::SignatureChecks,
    )
}

#[test]
fn expensive_chains_stop_at_their_limit() {
    for Attack { title, owner, records, limit } in attacks() {
        assert!((65_000..=MAX_EXTENSION_BYTES).contains(&wire(&records).len()), "{title}");
        assert_eq!(reason(&records, &owner), Reason::TooCostly(limit), "{title}");
    }
}

#[test]
fn extension_full_of_unrelated_signed_records_costs_no_checks() {
    let mut world = world_with(nsec3(0, false));
    (0..200).for_each(|number| _ = world.add(tlsa(&format!("{number}.{ZONE}"))));
    let others = signed_by(ZONE, &world.zone(ZONE).denials());
    let junk = signer(ZONE).sign(&[tlsa("0.resolver.example.")]);
    let records = [world.chain(OWNER, TLSA), others, vec![tlsa("0.resolver.example.")]].concat();
    assert_eq!(word(&fill(records, |number| forged(&junk, number)), OWNER), "secure");
}

/// `cargo test --release --lib validation_cost -- --ignored --nocapture`
#[test]
#[ignore = "prints timings"]
fn validation_cost() {
    let text = |text| Chain::from_iter(zonefile::parse(text).unwrap());
    let trusted = |anchor| text(anchor).records().iter().filter_map(Anchor::from_record).collect();

    let a1 = include_bytes!("../../../../tests/vectors/rfc9102/a1.extension");
    let anchors = trusted(include_str!("../../../../tests/vectors/rfc9102/root.ds"));
    time("RFC 9102 A.1", a1, "_443._tcp.www.example.com.", &anchors, 1_559_347_200, "secure");

    let owner = "_853._tcp.p256.example.";
    let all = text(include_str!("../../../../tests/vectors/signed/algorithms.zone"));
    let typical: Chain =
        all.records().iter().filter(|record| record.owner.zone_of(&name(owner))).cloned().collect();
    let anchors = trusted(include_str!("../../../../tests/vectors/signed/root.ds"));
    time(
        "RSA-2048 root and TLD, P-256 zone",
        &typical.to_extension(0).unwrap(),
        owner,
        &anchors,
        NOW,
        "secure",
    );

    for Attack { title, owner, records, .. } in attacks() {
        time(
            title,
            &chain(&records).to_extension(0).unwrap(),
            &owner,
            &root_anchor(),
            NOW,
            "bogus",
        );
    }
}

/// Prints the fastest of several runs, parsing included: on a busy machine, the nearest to CPU time.
fn time(title: &str, extension: &[u8], owner: &str, anchors: &Anchors, now: i64, expected: &str) {
    let run = |_| {
        let start = Instant::now();
        let (_, chain) = Chain::from_extension(extension).unwrap();
        let validation = validate(&chain, &name(owner), TLSA, anchors, at(now), Sha1::Unsupported);
        assert_eq!(validation.verdict.word(), expected);
        start.elapsed()
    };
    let milliseconds = (0..30).map(run).min().unwrap().as_secs_f64() * 1000.0;
    println!("{title:<45} {:>6} bytes {milliseconds:>7.2} ms {expected}", extension.len());
}
