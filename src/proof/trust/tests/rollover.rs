//! RFC 5011, from the key sets in handshakes.

use super::AnchorState::{Missing, Pending, Removed, Revoked, Valid};
use super::*;
use crate::proof::trust::limits::{MAX_LEARNT_KEYS, MAX_REVOKED_KEYS};

#[test]
fn twelve_years_of_rollovers_with_restarts() {
    let keys: [Key; 13] = keys();
    let mut device = Device::anchored(&[keys[0].ds(".")]);
    for (year, pair) in (0..).zip(keys.windows(2)) {
        let (old, new, revoked) = (&pair[0], &pair[1], &pair[0].revoked());
        for (today, published, signing, states) in [
            (0, &[old][..], &[old][..], (Valid, None)),
            (60, &[old, new], &[old], (Valid, Some(Pending))),
            (89, &[old, new], &[old], (Valid, Some(Pending))),
            (90, &[old, new], &[old], (Valid, Some(Valid))),
            (180, &[old, new], &[new], (Valid, Some(Valid))),
            (240, &[revoked, new], &[revoked, new], (Revoked, Some(Valid))),
            (300, &[revoked, new], &[new], (Revoked, Some(Valid))),
            (310, &[new], &[new], (Revoked, Some(Valid))),
            (339, &[new], &[new], (Revoked, Some(Valid))),
            (340, &[new], &[new], (Removed, Some(Valid))),
        ] {
            assert!(device.meets(year * 365 + today, published, signing), "{year} {today}");
            device.restart();
            assert_eq!((device.state_of(old).unwrap(), device.state_of(new)), states, "{today}");
        }
    }
    assert!(keys[..12].iter().all(|old| !device.meets(4400, &[old], &[old])));
}

#[test]
fn a_new_key_needs_a_sighting_by_a_trusted_key_after_the_hold_down() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    device.meets(0, &[&old, &new], &[&old]);
    assert_eq!(device.key(&new).unwrap().next_date, Some(day(30)));
    assert!(!device.meets(29, &[&old, &new], &[&new]));
    assert!(!device.meets(60, &[&old, &new], &[&new]));
    assert!(device.meets(61, &[&old, &new], &[&old]));
    assert!(device.meets(61, &[&new], &[&new]));
}

#[test]
fn a_long_ttl_lengthens_the_hold_down() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    let set = [&old, &new].map(|key| Rr { ttl: 40 * 86_400, ..key.dnskey(".") });
    let signed = old.signer(".", (day(0).unix(), day(20).unix())).signed(&set);
    device.trust.observe_key_sets(&chain_of(&signed), synchronised(0));
    assert_eq!(device.key(&new).unwrap().next_date, Some(day(40)));
}

#[test]
fn a_pending_key_starts_again_if_it_vanishes() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    device.meets(0, &[&old, &new], &[&old]);
    device.meets(10, &[&old], &[&old]);
    assert_eq!(device.key(&new), None);
    device.meets(31, &[&old, &new], &[&old]);
    assert_eq!(device.key(&new).unwrap().next_date, Some(day(61)));
}

#[test]
fn a_pending_key_starts_again_if_all_that_vouched_for_it_are_revoked() {
    let [one, two, three, new] = keys();
    let mut device = Device::anchored(&[one.ds("."), two.ds("."), three.ds(".")]);
    device.meets(0, &[&one, &two, &three, &new], &[&one, &two]);
    device.meets(10, &[&one.revoked(), &two, &three, &new], &[&one.revoked(), &three]);
    assert_eq!(device.key(&new).unwrap().next_date, Some(day(30)));
    device.restart();
    device.meets(31, &[&two.revoked(), &three, &new], &[&two.revoked(), &three]);
    assert_eq!(device.key(&new).unwrap().next_date, Some(day(61)));
}

#[test]
fn only_usable_key_signing_keys_are_learnt() {
    let [old, zone_key, flagged, unknown] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    let (zone_key, revoked) = (zone_key.with_flags(256), flagged.revoked());
    let unknown = Key { algorithm: 200, ..unknown };
    assert!(device.meets(0, &[&old, &zone_key, &flagged, &revoked, &unknown], &[&old, &revoked]));
    assert_eq!(device.trust.anchors(synchronised(0)).len(), 1);
}

#[test]
fn a_missing_key_is_still_trusted() {
    let [one, two] = keys();
    let mut device = Device::anchored(&[one.ds("."), two.ds(".")]);
    device.meets(0, &[&one], &[&one]);
    assert_eq!(device.state_of(&two), Some(Missing));
    assert!(device.meets(400, &[&two], &[&two]));
    assert_eq!([&one, &two].map(|key| device.state_of(key)), [Some(Missing), Some(Valid)]);
}

#[test]
fn revocation_needs_the_keys_own_signature() {
    let [one, two] = keys();
    let mut device = Device::anchored(&[one.ds("."), two.ds(".")]);
    assert!(device.meets(0, &[&one.revoked(), &two], &[&two]));
    assert_eq!(device.state_of(&one), Some(Missing));
    assert!(device.meets(1, &[&one, &two], &[&one]));
}

#[test]
fn revocation_is_immediate_and_permanent_for_a_ds_or_a_dnskey() {
    let [old, new, stranger] = keys();
    for anchor in [old.ds("."), old.dnskey("."), old.ds_with(".", 4, &ring::digest::SHA384)] {
        let mut device = Device::anchored(&[anchor, new.ds(".")]);
        assert!(!device.meets(0, &[&old.revoked(), &stranger], &[&old.revoked()]));
        assert_eq!((device.state_of(&old), device.key(&stranger)), (Some(Revoked), None));
        device.restart();
        assert!(!device.meets(1, &[&old], &[&old]));
        for today in [2, 40, 80] {
            assert!(device.meets(today, &[&old, &old.with_flags(0x301), &new], &[&new]));
        }
        assert!(!device.meets(81, &[&old], &[&old]));
        assert!(!device.meets(81, &[&old.with_flags(0x301)], &[&old.with_flags(0x301)]));
    }
}

#[test]
fn a_key_does_not_vouch_for_the_chain_that_revokes_it() {
    let [old, other] = keys();
    let mut device = Device::anchored(&[old.ds("."), other.ds(".")]);
    let both = [&old, &old.revoked()];
    assert!(!device.meets(0, &both, &both));
    assert_eq!(device.state_of(&old), Some(Revoked));
}

#[test]
fn pending_and_missing_keys_can_be_revoked() {
    let [signer, missing, pending] = keys();
    let mut device = Device::anchored(&[signer.ds("."), missing.ds(".")]);
    device.meets(0, &[&signer, &pending], &[&signer]);
    let all = [&signer, &missing.revoked(), &pending.revoked()];
    assert!(device.meets(1, &all, &all));
    assert_eq!([&missing, &pending].map(|key| device.state_of(key)), [Some(Revoked); 2]);
}

#[test]
fn a_replay_undoes_nothing_but_the_same_signing_time_is_a_sighting() {
    let [old, new, withdrawn] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    let signed_on = |from, published: &[&Key]| {
        Server::signed(from, 60).with_keys(".", published, &[&old]).staples(0)
    };
    device.accepts(&signed_on(5, &[&old, &new]), synchronised(5));
    device.restart();
    device.accepts(&signed_on(4, &[&old, &withdrawn]), synchronised(6));
    device.accepts(&signed_on(4, &[&old, &new]), synchronised(36));
    assert_eq!((device.state_of(&new), device.key(&withdrawn)), (Some(Pending), None));
    device.accepts(&signed_on(5, &[&old, &new]), synchronised(36));
    assert_eq!(device.state_of(&new), Some(Valid));
}

#[test]
fn a_revocation_counts_in_an_older_set_too() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds("."), new.ds(".")]);
    device.meets(10, &[&old, &new], &[&old]);
    let server = Server::signed(0, 20).with_keys(".", &[&old.revoked()], &[&old.revoked()]);
    device.refuses(&server.staples(0), synchronised(10));
    assert_eq!(device.state_of(&old), Some(Revoked));
}

#[test]
fn a_revocation_counts_under_any_clock() {
    let [old, new] = keys();
    for wrong in [unsynchronised(LONG_AGO), unsynchronised(9000), synchronised(1)] {
        let mut device = Device::anchored(&[old.ds(".")]);
        device.meets(0, &[&old, &new], &[&old]);
        let revoking = Server::signed(41, 61).with_keys(".", &[&old.revoked()], &[&old.revoked()]);
        device.refuses(&revoking.staples(0), wrong);
        assert_eq!((device.state_of(&old), device.key(&new)), (Some(Revoked), None));
    }
}

#[test]
fn a_zone_below_the_root_rolls_too_and_moves_no_floor() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds("example.")]);
    for (today, signer) in [(0, &old), (31, &old), (32, &new)] {
        let server =
            Server::signed(today, today + 9).with_keys("example.", &[&old, &new], &[signer]);
        device.accepts(&server.staples(0), synchronised(today));
    }
    assert_eq!(device.floor(), RELEASE_DATE);
}

#[test]
fn a_zone_whose_keys_are_all_revoked_falls_to_the_anchor_above() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[root_key().ds("."), old.ds("example.")]);
    let revoked = [&old.revoked(), &new];
    let server = Server::signed(0, 20).with_keys("example.", &revoked, &revoked);
    device.accepts(&server.staples(0), synchronised(0));
    assert!(device.trust.take_changes().contains(&Change::ZoneDeleted(name("example."))));
    assert_eq!((device.state_of(&old), device.key(&new)), (Some(Revoked), None));

    device.restart();
    device.accepts(&server.staples(0), synchronised(0));
    assert_eq!(device.trust.take_due_refreshes(Uptime::from_boot(DAY)), [name(".")]);
    let stranger = Key::new("stranger");
    let forged = server.with_keys(".", &[&stranger], &[&stranger]);
    device.refuses(&forged.with_keys("example.", &[&old], &[&old]).staples(0), synchronised(0));
}

#[test]
fn losing_the_topmost_anchor_fails_closed_and_says_how_to_recover() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds("example.")]);
    device.auth = Auth::ChainOrPkix;
    let revoked = [&old.revoked(), &new];
    let server = Server::signed(0, 20).with_keys("example.", &revoked, &revoked);
    let refusal = device.refuses(&server.staples(0), synchronised(0)).to_string();
    assert!(refusal.contains("DS record in trust_anchor_file"), "{refusal}");
    assert_eq!(device.trust.anchor_problems(synchronised(0)), [refusal.as_str()]);
    assert!(device.trust.take_changes().contains(&Change::AnchorProblem(refusal)));

    device.set_anchors(&[new.ds("example.")]);
    device.accepts(&server.staples(0), synchronised(0));
}

#[test]
fn a_zone_cannot_make_the_state_grow_without_bound() {
    let first = root_key();
    let mut device = Device::anchored(&[first.ds(".")]);
    let mut show = |today: i32, keys: &[Key], signing: &[Key]| {
        let mut root = Zone::new(".", Denial::Nsec, (day(today).unix(), day(today + 9).unix()));
        root.published.extend_from_slice(keys);
        root.signing.extend_from_slice(signing);
        device.trust.observe_key_sets(&chain_of(&root.key_set()), synchronised(today));
        device.trust.anchors(synchronised(0))
    };
    let many: [Key; 100] = keys();
    assert_eq!(show(0, &many[..20], &[]).len(), 1 + MAX_LEARNT_KEYS);
    show(30, &many[..20], &[]);
    let room_made = show(31, &many[99..], &[]);
    assert_eq!(room_made.len(), 1 + MAX_LEARNT_KEYS);
    assert_eq!(room_made.last().unwrap().key_tag, many[99].tag());

    for (today, key) in (32..).zip(&many[20..99]) {
        show(today, std::slice::from_ref(key), &[]);
        show(today, &[key.revoked()], &[key.revoked()]);
    }
    let left = show(200, &[], &[]);
    let revoked = left.iter().filter(|key| matches!(key.state, Revoked | Removed));
    assert_eq!(revoked.count(), MAX_REVOKED_KEYS);
}

#[test]
fn the_key_set_is_fetched_when_no_handshake_has_shown_it_in_time() {
    let mut device = Device::new(Auth::ChainOrPkix);
    let at = Uptime::from_boot;
    let wait = device.trust.next_refresh(at(Duration::ZERO));
    device.accepts(&bare(), synchronised(0));
    assert_eq!(device.trust.take_due_refreshes(at(wait / 2)), []);
    assert_eq!(device.trust.take_due_refreshes(at(wait)), [name(".")]);
    assert_eq!(device.trust.next_refresh(at(wait)), HOUR, "the retry");

    // RFC 5011 section 2.3: the TTL, the days left of the signature, the interval, the retry.
    for (ttl, left, interval, retry) in [
        (HOUR, 20, HOUR, HOUR),
        (DAY * 2, 20, DAY, DAY / 5),
        (DAY * 20, 5, DAY * 5 / 2, DAY / 2),
        (DAY * 90, 90, DAY * 15, DAY),
    ] {
        let set = [Rr { ttl: ttl.as_secs() as u32, ..root_key().dnskey(".") }];
        let signed = root_key().signer(".", (day(0).unix(), day(left).unix())).signed(&set);
        device.trust.observe_key_sets(&chain_of(&signed), synchronised(0));
        assert_eq!(device.trust.next_refresh(at(Duration::ZERO)), interval);
        assert_eq!(device.trust.take_due_refreshes(at(interval)), [name(".")]);
        assert_eq!(device.trust.next_refresh(at(interval)), retry);
    }
    device.accepts(
        &Server::signed(0, 20).staples(0),
        Clock { uptime: at(DAY * 99), ..synchronised(1) },
    );
    assert_eq!(device.trust.take_due_refreshes(at(DAY * 99)), []);
}

#[test]
fn each_real_change_is_told_once() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    device.trust.take_changes();
    let evidence = Server::signed(0, 20).with_keys(".", &[&old, &new], &[&old]).staples(24);
    device.accepts(&evidence, synchronised(0));
    device.accepts(&evidence, synchronised(0.5));
    let lines: Vec<_> = device.trust.take_changes().iter().map(Change::to_string).collect();
    let expected = [
        format!("key {} of anchor zone . is pending until {}", new.tag(), day(30)),
        format!("the time is known to be {} at least", day(0)),
        "pinned dns.resolver.example:853: it must staple for the next 24 h".into(),
    ];
    assert_eq!(lines, expected);
}
