//! Anchors with dates, and the way back from a missed rollover.

use super::*;
use crate::proof::dnssec::{Bag, Sha1, Stepper};

/// root-anchors.xml with these keys, each from its first day until its second.
fn xml(digests: &[(&Key, i32, i32)]) -> Anchors {
    let digest = |&(key, from, until): &(&Key, i32, i32)| {
        let line = key.anchor_line(".");
        format!(
            "<KeyDigest id='' validFrom='{}' validUntil='{}'><KeyTag>{}</KeyTag>\
             <Algorithm>15</Algorithm><DigestType>2</DigestType><Digest>{}</Digest></KeyDigest>",
            day(from),
            day(until),
            key.tag(),
            line.rsplit(' ').next().unwrap()
        )
    };
    let digests = String::from_iter(digests.iter().map(digest));
    let text = format!("<TrustAnchor><Zone>.</Zone>{digests}</TrustAnchor>");
    Anchors::parse(&text, "root-anchors.xml".as_ref(), Sha1::Unsupported).unwrap()
}

#[test]
fn an_anchor_begins_and_ends_on_its_dates_without_a_reload() {
    let ([old, new], mut device) = (keys(), Device::new(Auth::Chain));
    device.configure(|policy| policy.anchors = xml(&[(&old, -900, 10), (&new, 5, 9000)]));
    let by = |key| Server::signed(0, 20).with_keys(".", &[&old, &new], &[key]).staples(0);
    let (by_old, by_new) = (by(&old), by(&new));
    device.refuses_every_name(&by_new, synchronised(4));
    assert_eq!(device.state_of(&new), Some(AnchorState::Inactive));
    device.accepts(&by_new, synchronised(5));
    device.accepts(&by_old, synchronised(10));
    device.refuses(&by_old, synchronised(11));
    device.refuses_every_name(&by_old, unsynchronised(11));
}

#[test]
fn an_unset_clock_does_not_bring_an_anchor_forward() {
    let ([old, new], mut device) = (keys(), Device::new(Auth::Chain));
    device.configure(|policy| policy.anchors = xml(&[(&old, -900, -500), (&new, 100, 9000)]));
    let by = |key, from| Server::signed(from, from + 20).with_keys(".", &[key], &[key]).staples(0);
    for clock in [unsynchronised(LONG_AGO), unsynchronised(0), unsynchronised(9999)] {
        device.refuses(&by(&old, 0), clock);
        device.refuses(&by(&new, 0), clock);
    }
    device.accepts(&by(&new, 100), unsynchronised(LONG_AGO));
}

#[test]
fn an_unset_clock_does_not_bring_an_anchor_forward_for_answers() {
    let [old, new] = keys();
    let anchors = xml(&[(&old, -900, 9000), (&new, 100, 9000)]);
    let is_proved = |key, from| {
        let server = Server::signed(from, from + 20).with_keys(".", &[key], &[key]);
        let (chain, when) = (chain_of(&server.records()), Window::not_before(day(-100)));
        let bag = Bag::of_reply(chain.records().iter(), when.from, &Default::default());
        Stepper::default().enter_by_anchor(&bag, &anchors, &Name::root(), when).is_ok()
    };
    assert!(is_proved(&old, 0) && is_proved(&new, 100));
    assert!(!is_proved(&new, 0));
}

#[test]
fn a_missed_rollover_is_named_once_and_its_steps_work() {
    let (old, new) = (root_key(), Key::p384());
    // After the old key has gone, and while it is still published as revoked.
    for published in [vec![&new], vec![&new, &old.revoked()]] {
        for clock in [synchronised(700), unsynchronised(0), unsynchronised(LONG_AGO)] {
            let mut device = Device::new(Auth::Chain);
            let server = Server::signed(699, 720).with_keys(".", &published, &published).staples(0);
            let refusal = device.refuses(&server, clock).to_string();
            assert!(refusal.contains("root-anchors.xml") && refusal.contains("trust_anchor_file"));
            assert_eq!(device.trust.anchor_problems(clock), [refusal.as_str()]);
            device.refuses(&server, clock);
            let logged = device.trust.take_changes();
            let problem = Change::AnchorProblem(refusal);
            assert_eq!(logged.iter().filter(|&change| *change == problem).count(), 1, "{logged:?}");

            device.set_anchors(&[old.ds("."), new.ds(".")]);
            assert!(device.accepts(&server, clock).timing.serves_every_name());
            assert_eq!(device.trust.anchor_problems(clock), [""; 0]);
        }
    }
}

#[test]
fn a_refresh_shows_a_missed_rollover_and_a_good_set_takes_that_back() {
    let ([stranger], mut device, now) = (keys(), Device::new(Auth::ChainOrPkix), synchronised(0));
    let honest = Server::signed(0, 20);
    let unknown = Key { algorithm: 200, ..stranger.clone() };
    for key in [&stranger, &unknown] {
        let other = honest.clone().with_keys(".", &[key], &[key]);
        device.trust.observe_key_sets(&chain_of(&other.world.keys(".")), now);
        assert!(device.trust.anchor_problems(now)[0].contains("missed a key rollover"));
        device.trust.observe_key_sets(&chain_of(&honest.world.keys(".")), now);
        assert_eq!(device.trust.anchor_problems(now), [""; 0]);
    }
}
