//! Which anchor governs, what RFC 5011 is shown, and anchor files.

use data_encoding::BASE64;

use super::*;

fn root_keys(published: &[&Key], signing: &[&Key]) -> Vec<Rr> {
    let mut world = world();
    world.zone(".").published = published.iter().copied().cloned().collect();
    world.zone(".").signing = signing.iter().copied().cloned().collect();
    world.chain(OWNER, TLSA)
}

fn tags(signatures: &[KeySignature]) -> Vec<u16> {
    signatures.iter().map(|signature| signature.key.tag()).collect()
}

fn read(text: &str) -> Result<Anchors, String> {
    let text = crate::values::text::decode(text.as_bytes());
    Anchors::parse(&text, "root.key".as_ref(), Sha1::Unsupported)
        .map_err(|error| format!("{}: {}", error.line.unwrap_or(0), error.cause))
}

fn key_line(key: &Key) -> String {
    format!(".\t86400\tIN\tDNSKEY\t{} 3 15 {}", key.flags, BASE64.encode(&key.public))
}

#[test]
fn anchor_may_be_a_ds_or_a_key_at_any_zone() {
    let records = world().chain(OWNER, TLSA);
    for zone in [".", "example.", ZONE] {
        for anchor in [Key::new(zone).ds(zone), Key::new(zone).dnskey(zone)] {
            assert_eq!(judge_with(&records, &anchors(&[anchor]), at(NOW)).verdict.word(), "secure");
        }
    }
    let elsewhere = anchors(&[Key::new(".").dnskey("other.")]);
    assert_eq!(reason_of(&judge_with(&records, &elsewhere, at(NOW)).verdict), Reason::NoAnchor);
}

#[test]
fn anchor_names_a_key_by_more_than_its_tag() {
    let mut twin = Key::new(".");
    twin.public.swap(0, 2);
    assert_eq!(twin.tag(), Key::new(".").tag());
    for anchor in [twin.ds("."), twin.dnskey(".")] {
        let validation = judge_with(&world().chain(OWNER, TLSA), &anchors(&[anchor]), at(NOW));
        assert_eq!(reason_of(&validation.verdict), Reason::NotSignedByAnchor);
        assert!(validation.sightings().is_empty());
    }
}

#[test]
fn key_set_with_a_wrong_label_count_is_not_sighted() {
    let key = Key::new(ZONE);
    let seen = |owner, labels| {
        let signer = Signer { labels: Some(labels), ..key.signer(ZONE, VALID) };
        let records = renamed(&signer.signed(&[key.dnskey(owner)]), ZONE);
        sightings(&chain(&records), &anchors(&[key.ds(ZONE)]), at(NOW), Sha1::Accept).len()
    };
    assert_eq!([seen(ZONE, 2), seen("*.example.", 1), seen(ZONE, 3)], [1, 0, 0]);
}

#[test]
fn closest_anchor_governs() {
    let mut world = world();
    let (root, own, stranger) = (Key::new(".").ds("."), Key::new(ZONE).ds(ZONE), Key::new("x"));
    let judge = |records: &[Rr], trusted: &Anchors| judge_with(records, trusted, at(NOW)).verdict;
    let records = world.chain(OWNER, TLSA);
    assert_eq!(judge(&records, &anchors(&[stranger.ds("."), own.clone()])).word(), "secure");
    let wrong = anchors(&[root.clone(), stranger.ds(ZONE)]);
    assert_eq!(reason_of(&judge(&records, &wrong)), Reason::NotSignedByAnchor);

    let mut both = anchors(&[root, own]);
    assert_eq!(
        validate(&chain(&records), &name(ZONE), DS, &both, at(NOW), Sha1::Accept).verdict.word(),
        "secure"
    );
    world.zone(ZONE).denial = Denial::Unsigned;
    assert_eq!(judge(&world.chain(OWNER, TLSA), &both).word(), "bogus");
    both.retain(|anchor| anchor.zone.is_root());
    assert_eq!(reason_of(&judge(&records, &both)), Reason::NoUsableAnchor);
}

#[test]
fn unsupported_anchor_fails_closed() {
    let odd = anchors(&[Rr::new(".", DS, [0, 0, 200, 2, 0])]);
    assert_eq!(reason_of(&judge_with(&[], &odd, at(NOW)).verdict), Reason::NoUsableAnchor);
}

#[test]
fn key_set_is_sighted_even_when_the_chain_fails_below() {
    let (old, new) = (Key::new("."), Key::new("new"));
    let mut records = without(&root_keys(&[&old, &new], &[&old, &new]), OWNER, TLSA);
    records.iter_mut().for_each(|record| record.ttl = 5);
    let validation = judge_with(&records, &root_anchor(), at(NOW));
    let [sighting] = validation.sightings() else { panic!() };
    assert_eq!(validation.verdict.word(), "bogus");
    assert_eq!((sighting.keys().len(), sighting.ttl().as_secs()), (3, 3600));
    assert_eq!((tags(sighting.signers()), tags(sighting.revocations())), (vec![old.tag()], vec![]));
    assert_eq!(sighting.signers()[0].window.from.unix(), VALID.0);
}

#[test]
fn set_without_a_timely_signature_of_an_anchor_is_not_sighted() {
    let (old, new) = (Key::new("."), Key::new("new"));
    let seen =
        |records, now| sightings(&chain(records), &root_anchor(), at(now), Sha1::Accept).len();
    let (by_old, by_new) = (root_keys(&[&old, &new], &[&old]), root_keys(&[&old, &new], &[&new]));
    assert_eq!([seen(&by_old, NOW), seen(&by_old, VALID.1 + 1), seen(&by_new, NOW)], [1, 0, 0]);
}

#[test]
fn revoked_key_signs_its_revocation_and_nothing_else() {
    let (old, revoked) = (Key::new("."), Key::new(".").revoked());
    for anchor in [old.ds("."), old.dnskey(".")] {
        for records in
            [root_keys(&[&revoked], &[&revoked]), root_keys(&[&revoked, &old], &[&revoked, &old])]
        {
            let validation = judge_with(&records, &anchors(std::slice::from_ref(&anchor)), at(NOW));
            let [sighting] = validation.sightings() else { panic!() };
            assert_eq!(validation.verdict.word(), "bogus");
            assert_eq!(
                (tags(sighting.signers()), tags(sighting.revocations())),
                (vec![], vec![old.tag()])
            );
        }
    }
}

#[test]
fn revocation_needs_the_keys_own_signature() {
    let (old, other) = (Key::new("."), Key::new("other"));
    let mut records = root_keys(&[&old, &other.revoked()], &[&old]);
    let genuine = root_keys(&[&other.revoked()], &[&other.revoked()]);
    records.extend(genuine.into_iter().filter(|record| record.kind == RRSIG));
    let validation = judge_with(&records, &anchors(&[old.ds("."), other.ds(".")]), at(NOW));
    assert_eq!(validation.verdict.word(), "secure");
    assert!(validation.sightings()[0].revocations().is_empty());
}

#[test]
fn strangers_cannot_crowd_out_an_anchors_revocation() {
    let mut keys: Vec<_> = (0..40).map(|number| Key::new(&number.to_string()).revoked()).collect();
    keys.push(Key::new(".").revoked());
    let keys = Vec::from_iter(&keys);
    let validation = judge_with(&root_keys(&keys, &keys), &root_anchor(), at(NOW));
    let revoked = tags(validation.sightings()[0].revocations());
    assert_eq!((revoked[0], revoked.len()), (Key::new(".").tag(), 16));
}

#[test]
fn built_in_anchors_are_the_two_root_keys() {
    let tags: Vec<_> = Anchors::built_in()
        .usable(&Name::root(), Sha1::Unsupported)
        .iter()
        .map(|anchor| anchor.tag())
        .collect();
    assert_eq!(tags, [20326, 38696]);
}

#[test]
fn unbounds_file_gives_only_its_trusted_keys() {
    let states = ["START", "ADDPEND", "VALID", "MISSING", "REVOKED", "REMOVED"];
    let line = |(number, state): (usize, &&str)| {
        let key = key_line(&Key::new(state));
        format!("{key} ;{{id = 1 (ksk), size = 256b}} ;;state={number} [ {state} ] ;;count=0\n")
    };
    let lines: String = states.iter().enumerate().map(line).collect();
    let text = format!(
        "; autotrust trust anchor file\n;;id: . 1\n{lines}{}",
        key_line(&Key::new("r").revoked())
    );
    assert_eq!(
        read(&text),
        Ok(anchors(&["VALID", "MISSING"].map(|state| Key::new(state).dnskey("."))))
    );
}

#[test]
fn file_without_a_usable_anchor_says_why() {
    let good = Key::new(".").anchor_line(".");
    for (text, expected) in [
        ("; nothing\n. NS a.".into(), "0: no trust anchor: expected DS or DNSKEY records"),
        (good.replace(" IN ", " CH "), "0: no trust anchor: expected DS or DNSKEY records"),
        (
            key_line(&Key::new(".").revoked()),
            "1: no usable trust anchor for .: this key is revoked",
        ),
        (
            format!("{good}a. DS 1 5 1 {}", "00".repeat(20)),
            "2: no usable trust anchor for a.: this DS relies on SHA-1",
        ),
        (format!("{good}. DS 1 8 2 0000"), "2: the digest has 2 bytes, and its type needs 32"),
        (format!("{good}. DNSKEY 257 3 13 AAAA"), "2: the key or digest has the wrong length"),
    ] {
        assert_eq!(read(&text), Err(expected.into()));
    }
}
