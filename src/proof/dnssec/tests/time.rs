//! Signature times, strict and with a clock that may be behind.

use super::*;

const WRAP: i64 = 1 << 32;

fn window(from: i64, until: i64) -> Window {
    Window { from: WallTime::from_unix(from), until: WallTime::from_unix(until) }
}

fn since(from: i64) -> Window {
    window(from, i64::MAX)
}

fn judge(valid: (i64, i64), when: Window) -> Validation {
    judge_with(&World::new(valid).add(tlsa(OWNER)).chain(OWNER, TLSA), &root_anchor(), when)
}

/// A chain valid from 0 to 1000, but for the signatures of the root key set and the TLSA set.
fn judge_parts(root: &[(i64, i64)], leaf: &[(i64, i64)], when: Window) -> Validation {
    let mut world = World::new((0, 1000));
    let mut records = without(&world.keys(ZONE), ".", DNSKEY);
    for &valid in root {
        world.zone(".").signer.valid = valid;
        records.extend(world.zone(".").key_set());
    }
    records.extend(
        leaf.iter().flat_map(|&valid| Signer { valid, ..signer(ZONE) }.signed(&[tlsa(OWNER)])),
    );
    judge_with(&records, &root_anchor(), when)
}

#[test]
fn both_ends_are_valid_and_errors_give_the_times() {
    let message = |now| judge(VALID, at(now)).verdict.to_string();
    assert!(message(VALID.0).starts_with("secure") && message(VALID.1).starts_with("secure"));
    assert_eq!(
        message(VALID.1 + 1),
        "bogus: signature on . DNSKEY expired 2026-06-02T00:00:00Z, and it is now 2026-06-02T00:00:01Z"
    );
    assert_eq!(
        message(VALID.0 - 1),
        "bogus: signature on . DNSKEY is not valid until 2026-05-31T00:00:00Z, and it is now 2026-05-30T23:59:59Z"
    );
}

#[test]
fn expired_ds_is_named_rather_than_what_follows_from_it() {
    let stale =
        Signer { valid: (0, NOW - 1), ..signer("example.") }.signed(&[Key::new(ZONE).ds(ZONE)]);
    let records = [without(&world().chain(OWNER, TLSA), ZONE, DS), stale].concat();
    let message = verdict(&records, OWNER, TLSA).to_string();
    assert!(message.starts_with("bogus: signature on resolver.example. DS expired"), "{message}");
}

#[test]
fn forged_signature_does_not_blame_the_clock() {
    let mut stale = Signer { valid: (0, 1), ..signer(ZONE) }.signed(&[tlsa(OWNER)]);
    *stale[1].rdata.last_mut().unwrap() ^= 1;
    assert!(matches!(
        reason(&[stale, world().keys(ZONE)].concat(), OWNER),
        Reason::BadSignature { .. }
    ));
}

#[test]
fn signature_that_expires_before_its_inception_is_never_valid() {
    for when in [at(NOW), since(0), Window::ALWAYS] {
        assert_eq!(judge((NOW + 1, NOW - 1), when).verdict.word(), "bogus");
    }
}

#[test]
fn times_are_serial_numbers() {
    for middle in [1 << 31, (1 << 31) + 400 * DAY, WRAP, WRAP + 400 * DAY, 2 * WRAP] {
        let valid = (middle - DAY, middle + DAY);
        for now in [middle - 1, middle + 1] {
            let validation = judge(valid, at(now));
            assert_eq!(
                (validation.verdict.word(), validation.window),
                ("secure", window(valid.0, valid.1))
            );
        }
        assert!(matches!(
            reason_of(&judge(valid, at(middle + 2 * DAY)).verdict),
            Reason::Expired { .. }
        ));
        assert!(matches!(
            reason_of(&judge(valid, at(middle - 2 * DAY)).verdict),
            Reason::NotYetValid { .. }
        ));
    }
}

#[test]
fn clock_at_1970_sees_every_signature_ahead() {
    for from in [NOW, 3_000_000_000] {
        assert!(matches!(
            reason_of(&judge((from, from + DAY), at(0)).verdict),
            Reason::NotYetValid { .. }
        ));
        assert_eq!(judge((from, from + DAY), since(0)).window, window(from, from + DAY));
    }
}

#[test]
fn clock_far_ahead_does_not_revive_expired_signatures() {
    // 2099, 2106 and the ends of the range.
    for clock in [4_102_444_799, WRAP - 1] {
        assert!(matches!(reason_of(&judge(VALID, since(clock)).verdict), Reason::Expired { .. }));
    }
    for clock in [i64::MIN, i64::MAX] {
        assert_eq!(judge(VALID, at(clock)).verdict.word(), "bogus");
    }
}

#[test]
fn whole_chain_must_be_valid_at_one_instant() {
    let touching = judge_parts(&[(100, 200)], &[(200, 300)], since(0));
    assert_eq!((touching.verdict.word(), touching.window), ("secure", at(200)));
    let apart = judge_parts(&[(100, 200)], &[(201, 300)], since(0));
    assert_eq!(reason_of(&apart.verdict), Reason::NeverValidTogether);
    let past = judge_parts(&[(100, 300)], &[(100, 200)], since(201));
    assert!(matches!(reason_of(&past.verdict), Reason::Expired { .. }));
}

#[test]
fn any_signature_of_a_set_may_be_the_one_that_fits() {
    let root = [(100, 200), (400, 500), (700, 800)];
    for (leaf, expected) in
        [((150, 450), (150, 200)), ((450, 600), (450, 500)), ((600, 900), (700, 800))]
    {
        let validation = judge_parts(&root, &[(250, 350), leaf], since(0));
        assert_eq!(
            (validation.verdict.word(), validation.window),
            ("secure", window(expected.0, expected.1))
        );
    }
}

#[test]
fn window_is_that_of_the_longest_lived_signatures() {
    let validation =
        judge_parts(&[(100, 600), (200, 900)], &[(0, 50), (300, 700), (300, 800)], at(500));
    assert_eq!(validation.window, window(300, 800));
}
