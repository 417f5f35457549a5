//! Who may sign what: RFC 4035 sections 5.2 and 5.3, RFC 6840 section 5.

use ring::digest;

use super::*;

/// `OWNER`'s chain with `key` as the zone's data key.
fn signed_with(key: Key) -> Vec<Rr> {
    let mut world = world();
    world.zone(ZONE).signer.key = key;
    world.chain(OWNER, TLSA)
}

fn with_ds(set: &[Rr], sha1: Sha1) -> Verdict {
    let mut world = world();
    set.iter().for_each(|ds| _ = world.add(ds.clone()));
    validate(&chain(&world.chain(OWNER, TLSA)), &name(OWNER), TLSA, &root_anchor(), at(NOW), sha1)
        .verdict
}

#[test]
fn whole_chain_yields_its_records_and_path() {
    let validation = judge_with(&world().chain(OWNER, TLSA), &root_anchor(), at(NOW));
    let Verdict::Secure(set) = validation.verdict() else { panic!("{}", validation.verdict()) };
    assert_eq!(set.rdata(), [[3, 1, 1, 7]]);
    let tree = validation.path().to_string();
    let sets: Vec<_> = tree.lines().map(|line| line.split(" (").next().unwrap()).collect();
    assert_eq!(
        sets,
        [
            ". DNSKEY",
            "└─ example. DS",
            "   └─ example. DNSKEY",
            "      └─ resolver.example. DS",
            "         └─ resolver.example. DNSKEY",
            "            └─ _853._tcp.dns.resolver.example. TLSA",
        ]
    );
}

#[test]
fn every_set_and_signature_is_needed_and_named() {
    let whole = world().chain(OWNER, TLSA);
    for (index, gone) in whole.iter().enumerate() {
        let mut rest = whole.clone();
        rest.remove(index);
        let Verdict::Bogus(bogus) = verdict(&rest, OWNER, TLSA) else { panic!("{gone:?}") };
        assert_eq!((&*bogus.owner, bogus.kind), (&gone.owner, gone.subject()), "{bogus}");
    }
}

#[test]
fn record_added_to_a_set_breaks_its_signature() {
    let records = [world().chain(OWNER, TLSA), vec![Rr::new(OWNER, TLSA, [3, 1, 1, 8])]].concat();
    assert!(matches!(reason(&records, OWNER), Reason::BadSignature { .. }));
}

#[test]
fn sibling_and_lookalike_zones_cannot_sign() {
    for zone in ["attacker.example.", "solver.example.", "sub.resolver.example."] {
        let mut world = world();
        let signed = world.zone(zone).signer.signed(&[tlsa(OWNER)]);
        let records = [signed, world.keys(zone), world.keys(ZONE)].concat();
        assert!(matches!(reason(&records, OWNER), Reason::WrongSigner { .. }), "{zone}");
    }
}

#[test]
fn right_key_under_another_signer_name_is_refused() {
    let misnamed = Signer { zone: name("example."), ..signer(ZONE) };
    let records = [misnamed.signed(&[tlsa(OWNER)]), world().keys(ZONE)].concat();
    assert!(matches!(reason(&records, OWNER), Reason::WrongSigner { .. }));
}

#[test]
fn parent_cannot_sign_below_a_cut_that_the_bag_proves() {
    let by_parent = signed_by("example.", &[tlsa(OWNER)]);
    assert_eq!(word(&by_parent, OWNER), "secure");
    let with_ds = [by_parent.clone(), world().keys(ZONE)].concat();
    assert!(matches!(reason(&with_ds, OWNER), Reason::WrongSigner { .. }));
    for mut world in both_worlds() {
        let parent = world.zone("example.").clone();
        let cut = world.with_delegations(&parent).denial_of(&name(ZONE));
        assert_eq!(reason(&[by_parent.clone(), cut].concat(), OWNER), Reason::Withheld);
        world.zone(ZONE).denial = Denial::Unsigned;
        assert_eq!(word(&[by_parent.clone(), world.keys(ZONE)].concat(), OWNER), "insecure");
    }
}

#[test]
fn ds_is_signed_by_the_parent_only() {
    let rest = without(&world().chain(OWNER, TLSA), ZONE, DS);
    let with_ds_by =
        |zone| [rest.clone(), signer(zone).signed(&[Key::new(ZONE).ds(ZONE)])].concat();
    assert_eq!(word(&with_ds_by("example."), OWNER), "secure");
    for zone in [ZONE, "."] {
        assert!(matches!(reason(&with_ds_by(zone), OWNER), Reason::WrongSigner { .. }));
        assert_eq!(verdict(&with_ds_by(zone), ZONE, DS).word(), "bogus");
    }
}

#[test]
fn key_set_is_signed_by_the_key_that_the_ds_names() {
    let mut world = world();
    world.zone(ZONE).signing = vec![signer(ZONE).key];
    assert_eq!(reason(&world.chain(OWNER, TLSA), OWNER), Reason::NotSignedByDsKey);
}

#[test]
fn key_that_the_ds_names_must_be_in_the_set() {
    let mut world = world();
    world.add(Key::new(ZONE).ds(ZONE)).zone(ZONE).published.clear();
    assert_eq!(reason(&world.chain(OWNER, TLSA), OWNER), Reason::NotSignedByDsKey);
}

#[test]
fn ds_must_match_in_tag_algorithm_digest_and_owner() {
    let good = Key::new(ZONE).ds(ZONE);
    let mut wrong = vec![Rr { owner: name(ZONE), ..Key::new(ZONE).ds("example.") }; 4];
    for (ds, (at, flip)) in wrong.iter_mut().zip([(1, 1), (2, 2), (35, 1)]) {
        ds.clone_from(&good);
        ds.rdata[at] ^= flip;
    }
    for ds in wrong {
        assert_eq!(reason_of(&with_ds(&[ds], Sha1::Accept)), Reason::NotSignedByDsKey);
    }
}

#[test]
fn only_unrevoked_zone_keys_of_protocol_3_sign() {
    let key = signer(ZONE).key;
    for (key, expected) in [
        (key.with_flags(0), Unfit::NotZoneKey),
        (Key { protocol: 2, ..key.clone() }, Unfit::NotZoneKey),
        (key.revoked(), Unfit::Revoked),
        (Key { algorithm: 200, ..key.clone() }, Unfit::Algorithm(200)),
    ] {
        let expected = Reason::UnfitKey { tag: key.tag(), why: expected };
        assert_eq!(reason(&signed_with(key.clone()), OWNER), expected);
        let mut world = world();
        (world.zone(ZONE).published, world.zone(ZONE).signing) =
            (vec![key.clone(), Key::new("spare")], vec![key]);
        assert_eq!(reason(&world.chain(OWNER, TLSA), OWNER), expected);
    }
    assert_eq!(word(&signed_with(key.with_flags(0x0102)), OWNER), "secure");
}

#[test]
fn revoked_key_does_not_sign_under_its_old_flags() {
    let mut world = world();
    world.zone(ZONE).published.push(signer(ZONE).key.revoked());
    let why = reason(&world.chain(OWNER, TLSA), OWNER);
    assert!(matches!(why, Reason::UnfitKey { why: Unfit::Revoked, .. }));
}

#[test]
fn every_key_with_the_tag_is_tried() {
    let mut world = world();
    let real = signer(ZONE).key;
    for other in [2, 4, 6, 8] {
        let mut twin = real.clone();
        twin.public.swap(0, other);
        assert_eq!(twin.tag(), real.tag());
        world.zone(ZONE).published.push(twin);
    }
    assert_eq!(word(&world.chain(OWNER, TLSA), OWNER), "secure");
}

#[test]
fn one_good_signature_among_bad_ones_is_enough() {
    let mut records = world().chain(OWNER, TLSA);
    let good = signer(ZONE).sign(&[tlsa(OWNER)]);
    records.extend((0..8).map(|number| forged(&good, number)));
    records.push(Key::new("retired").signer(ZONE, VALID).sign(&[tlsa(OWNER)]));
    assert_eq!(word(&records, OWNER), "secure");
    records.push(forged(&good, 8));
    assert_eq!(reason(&records, OWNER), Reason::TooCostly(Limit::FailedChecks));
}

#[test]
fn label_count_may_not_exceed_the_owners() {
    let signed = Signer { labels: Some(6), ..signer(ZONE) }.signed(&[tlsa(OWNER)]);
    assert_eq!(reason(&[signed, world().keys(ZONE)].concat(), OWNER), Reason::BadLabelCount);
}

#[test]
fn unsupported_ds_alone_is_insecure_and_beside_a_good_one_is_ignored() {
    let good = Key::new(ZONE).ds(ZONE);
    for (at, value) in [(2, 16), (2, 5), (2, 7), (2, 253), (3, 3), (3, 0)] {
        let mut odd = good.clone();
        odd.rdata[at] = value;
        assert_eq!(with_ds(&[odd.clone()], Sha1::Unsupported).word(), "insecure");
        assert_eq!(with_ds(&[odd.clone(), good.clone()], Sha1::Unsupported).word(), "secure");
        assert_eq!(with_ds(&[odd, Key::new("other").ds(ZONE)], Sha1::Unsupported).word(), "bogus");
    }
}

#[test]
fn damaged_ds_does_not_make_a_zone_insecure() {
    for length in [3, 20] {
        let mut ds = Key::new(ZONE).ds(ZONE);
        ds.rdata.truncate(length);
        assert_eq!(with_ds(&[ds], Sha1::Unsupported).word(), "bogus");
    }
}

#[test]
fn sha1_digest_counts_alone_and_is_ignored_beside_a_stronger_one() {
    let weak = Key::new(ZONE).ds_with(ZONE, 1, &digest::SHA1_FOR_LEGACY_USE_ONLY);
    assert_eq!(with_ds(std::slice::from_ref(&weak), Sha1::Unsupported).word(), "secure");
    assert_eq!(with_ds(&[weak, Key::new("other").ds(ZONE)], Sha1::Unsupported).word(), "bogus");
}

#[test]
fn sha1_zones_are_insecure_for_the_daemon_and_short_rsa_keys_are_bogus() {
    let parse = |text| crate::dns::zonefile::parse(text).unwrap();
    let chain =
        Chain::from_iter(parse(include_str!("../../../../tests/vectors/signed/algorithms.zone")));
    let root = parse(include_str!("../../../../tests/vectors/signed/root.ds"));
    let anchors = root.iter().filter_map(Anchor::from_record).collect();
    let judge = |zone| {
        let owner = name(&format!("_853._tcp.{zone}.example."));
        validate(&chain, &owner, TLSA, &anchors, at(NOW), Sha1::Unsupported).verdict
    };
    for zone in ["rsasha1", "nsec3rsasha1"] {
        assert_eq!(judge(zone).word(), "insecure");
    }
    assert_eq!(judge("sha1digest").word(), "secure");
    assert_eq!(judge("rsa1024").word(), "secure");
    assert!(matches!(
        reason_of(&judge("rsa768")),
        Reason::UnfitKey { why: Unfit::RsaSize(768), .. }
    ));
}

#[test]
fn rsa_size_is_counted_in_bits() {
    let fitness = |first: u8, bytes: usize| {
        let rdata = [&[1, 0, 3, 8, 1, 3, first], &vec![0xff; bytes - 1][..]].concat();
        crate::proof::dnssec::Key::from_rdata(&rdata).unwrap().fitness(Sha1::Accept)
    };
    assert_eq!(fitness(0x80, 128), Ok(()));
    assert_eq!(fitness(0x7f, 128), Err(Unfit::RsaSize(1023)));
    assert_eq!(fitness(0x01, 513), Err(Unfit::RsaSize(4097)));
    assert_eq!(fitness(0x00, 256), Err(Unfit::Length));
}

#[test]
fn only_class_in_counts() {
    let whole = chain(&world().chain(OWNER, TLSA));
    let judge =
        |chain: Chain| validate(&chain, &name(OWNER), TLSA, &root_anchor(), at(NOW), Sha1::Accept);
    for index in 0..whole.records().len() {
        let mut records = whole.records().to_vec();
        records[index].class = 3;
        assert_eq!(judge(records.iter().cloned().collect()).verdict.word(), "bogus");
        records[index].rdata.push(0);
        records.push(whole.records()[index].clone());
        assert_eq!(judge(records.into_iter().collect()).verdict.word(), "secure");
    }
}

#[test]
fn letter_case_matters_only_where_it_is_signed() {
    let mut world = world();
    world.add(Rr::pointing("alias.resolver.example.", CNAME, OWNER));
    let mut bytes = wire(&world.chain("alias.resolver.example.", TLSA));
    while let Some(at) = bytes.windows(8).position(|word| word == b"resolver") {
        bytes[at..at + 8].copy_from_slice(b"ReSoLvEr");
    }
    let (chain, asked) = (Chain::from_records(&bytes).unwrap(), name("ALIAS.resolver.example"));
    assert_eq!(
        validate(&chain, &asked, TLSA, &root_anchor(), at(NOW), Sha1::Accept).verdict.word(),
        "secure"
    );
    assert_eq!(
        word(&signed_by(ZONE, &[nsec(OWNER, "ZZ.resolver.example.", &[A])]), OWNER),
        "absent"
    );
}

#[test]
fn ttl_is_the_smallest_on_the_path_and_never_above_the_signed_one() {
    let ttl = |change: fn(&mut Rr)| {
        let mut records = world().chain(OWNER, TLSA);
        records.iter_mut().for_each(change);
        records.push(Rr { ttl: 1, ..tlsa("unrelated.example.") });
        let validation = judge_with(&records, &root_anchor(), at(NOW));
        assert_eq!(validation.verdict.word(), "secure");
        validation.ttl().as_secs()
    };
    assert_eq!(ttl(|record| record.ttl = 1_000_000), 3600);
    assert_eq!(ttl(|record| record.ttl -= if record.kind == DS { 3000 } else { 0 }), 600);
    assert_eq!(ttl(|record| record.ttl = 1 << 31), 0);
}
