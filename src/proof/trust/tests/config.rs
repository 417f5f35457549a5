//! What a change of the configured anchors does to what was learnt.

use super::AnchorState::{Revoked, Valid};
use super::*;

/// Configured with the first two keys. The first is revoked and the third learnt, by day 40.
fn experienced() -> (Device, [Key; 4]) {
    let keys: [Key; 4] = keys();
    let [revoked, configured, learnt, _] = &keys;
    let mut device = Device::anchored(&[revoked.ds("."), configured.ds(".")]);
    for today in [0, 40] {
        let revoked = revoked.revoked();
        device.meets(today, &[&revoked, configured, learnt], &[&revoked, configured]);
    }
    (device, keys)
}

#[test]
fn an_added_anchor_takes_effect_and_nothing_is_forgotten() {
    let (mut device, [revoked, configured, learnt, added]) = experienced();
    device.set_anchors(&[configured.ds("."), added.ds(".")]);
    assert_eq!((device.floor(), device.state_of(&revoked)), (day(39), Some(Revoked)));
    assert!(device.meets(41, &[&added], &[&added]) && device.meets(41, &[&learnt], &[&learnt]));
}

#[test]
fn configuring_a_pending_key_ends_its_wait() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds(".")]);
    device.meets(0, &[&old, &new], &[&old]);
    device.set_anchors(&[old.ds("."), new.ds(".")]);
    assert!(device.meets(1, &[&new], &[&new]));
    device.set_anchors(&[old.ds(".")]);
    assert!(!device.meets(2, &[&new], &[&new]));
}

#[test]
fn a_removed_anchor_goes_with_the_keys_that_it_alone_vouched_for() {
    let [kept, removed, pending] = keys();
    let mut device = Device::anchored(&[kept.ds("."), removed.ds(".")]);
    device.meets(0, &[&kept, &removed, &pending], &[&removed]);
    device.set_anchors(&[kept.ds(".")]);
    assert_eq!((device.key(&removed), device.key(&pending)), (None, None));
    assert!(!device.meets(1, &[&removed], &[&removed]));
}

#[test]
fn the_same_key_in_another_form_replaces_nothing() {
    let (mut device, [_, configured, learnt, _]) = experienced();
    for form in [configured.dnskey("."), configured.ds_with(".", 4, &ring::digest::SHA384)] {
        device.set_anchors(&[form]);
        assert_eq!((device.floor(), device.state_of(&learnt)), (day(39), Some(Valid)));
    }
}

#[test]
fn replacing_or_resetting_forgets_learnt_keys_and_the_floor_but_no_revocation() {
    let forget: [fn(&mut Device, &Key); 3] = [
        |device, _| device.trust.reset_anchors(),
        |device, other| device.set_anchors(&[other.ds(".")]),
        |device, other| device.set_anchors(&[other.ds("example.")]),
    ];
    for forget in forget {
        let (mut device, [revoked, configured, learnt, other]) = experienced();
        forget(&mut device, &other);
        assert_eq!((device.floor(), device.key(&learnt)), (RELEASE_DATE, None));
        device.restart();
        device.set_anchors(&[revoked.ds("."), revoked.dnskey("."), configured.ds(".")]);
        assert!(!device.meets(41, &[&revoked], &[&revoked]));
        assert!(!device.meets(41, &[&learnt], &[&learnt]));
        assert!(device.meets(41, &[&configured], &[&configured]));
    }
}

#[test]
fn both_built_in_anchors_are_trusted_from_the_first_start() {
    let trust = Trust::new(Policy { anchors: Anchors::built_in(), ..policy() }, State::default());
    let keys: Vec<_> =
        trust.anchors(synchronised(0)).iter().map(|key| (key.key_tag, key.state)).collect();
    assert_eq!(keys, [(20326, Valid), (38696, Valid)]);
}
