//! When a chain's validation is used again, and when it must not be.

use std::sync::Arc;

use super::*;

fn is_same_validation(one: Acceptance, other: Acceptance) -> bool {
    Arc::ptr_eq(&one.findings.validation.unwrap(), &other.findings.validation.unwrap())
}

#[test]
fn an_unchanged_chain_is_verified_once() {
    for clock in [synchronised(1), unsynchronised(1), unsynchronised(LONG_AGO)] {
        let (mut device, server) = (Device::new(Auth::Chain), Server::signed(0, 20));
        let first = device.accepts(&server.staples(0), clock);
        assert!(is_same_validation(first, device.accepts(&server.staples(5), clock)));
    }
}

#[test]
fn a_known_chain_is_no_good_at_another_time_or_name_or_with_another_key() {
    let (mut device, server) = (Device::new(Auth::Chain), Server::signed(0, 20));
    device.configure(|policy| policy.clock = ClockMode::Trusted);
    device.accepts(&server.staples(0), synchronised(1));
    device.refuses(&server.staples(0), synchronised(21));
    device.refuses(&server.staples(0), synchronised(-1));
    let name = testkit::name("other.resolver.example");
    for elsewhere in [Service { port: 443, ..service() }, Service { name, ..service() }] {
        device.accepts(&server.staples(0), synchronised(1));
        let judgement =
            device.trust.judge(&elsewhere, Auth::Chain, &server.staples(0), synchronised(1));
        assert!(matches!(judgement, Judgement::Refuse(_)));
    }
    device.refuses(&server.presenting(certificate(0, 9)).staples(0), synchronised(1));
}

#[test]
fn a_known_chain_falls_with_its_anchor() {
    let ([other], old, known) = (keys(), root_key(), Server::signed(0, 20).staples(0));
    let mut device = Device::anchored(&[old.ds("."), other.ds(".")]);
    device.accepts(&known, synchronised(1));
    device.set_anchors(&[other.ds(".")]);
    device.refuses(&known, synchronised(1));

    device.set_anchors(&[old.ds("."), other.ds(".")]);
    device.accepts(&known, synchronised(1));
    assert!(device.meets(2, &[&old.revoked(), &other], &[&old.revoked(), &other]));
    device.refuses(&known, synchronised(2));
}

#[test]
fn a_revocation_in_a_known_chain_counts_once_its_signature_does() {
    let [old, new] = keys();
    let mut device = Device::anchored(&[old.ds("."), new.ds(".")]);
    let server = Server::signed(0, 20).with_keys(".", &[&old.revoked(), &new], &[&new]);
    let later = Server::signed(5, 20).with_keys(".", &[&old.revoked(), &new], &[&old.revoked()]);
    let records = [server.records(), later.world.keys(".")].concat();
    let evidence = server.showing(ChainSource::Stapled(testkit::extension(0, &records)));
    for (today, state) in [(1, AnchorState::Missing), (6, AnchorState::Revoked)] {
        device.accepts(&evidence, synchronised(today));
        assert_eq!(device.state_of(&old), Some(state));
    }
}
