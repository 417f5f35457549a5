//! Trust with the real clocks and a state folder.

use std::cell::Cell;
use std::time::Instant;

use super::*;
use crate::proof::trust::tests::{Server, after, bare, day, policy, service, synchronised};
use crate::proof::trust::{Auth, RELEASE_DATE};
use crate::values::time::DAY;

thread_local! {
    static CLOCK: Cell<Clock> = Cell::new(synchronised(0));
}

fn open(folder: &Path) -> TrustStore {
    TrustStore { read_clock: || CLOCK.get(), ..TrustStore::open(folder, policy()).unwrap() }
}

fn accept(trust_store: &TrustStore, evidence: &Evidence) -> Acceptance {
    match trust_store.judge(&service(), Auth::Chain, evidence) {
        Judgement::Accept(acceptance) => acceptance,
        other => panic!("{other:?}"),
    }
}

fn writes_once_saved(trust_store: &TrustStore) -> u64 {
    let start = Instant::now();
    while !trust_store.store.health().saved {
        assert!(start.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(1));
    }
    trust_store.store.health().writes
}

#[test]
fn a_thousand_handshakes_write_once_and_closing_saves_the_exact_pin() {
    let folder = tempfile::tempdir().unwrap();
    let (trust_store, evidence) = (open(folder.path()), Server::signed(-1, 20).staples(24));
    for step in 0..=1000 {
        CLOCK.set(synchronised(0.09 * f64::from(step) / 1000.0));
        accept(&trust_store, &evidence);
        assert_eq!(writes_once_saved(&trust_store), 1);
    }
    trust_store.close();

    let trust_store = open(folder.path());
    let judgement = trust_store.judge(&service(), Auth::Chain, &bare());
    assert!(
        matches!(judgement, Judgement::Refuse(it) if it.to_string().contains("promised")),
        "judged before the state was read"
    );
    let report = trust_store.report();
    assert_eq!((report.pins[0].until, report.clock.floor), (Some(day(1.09)), day(-1)));
    assert_eq!(writes_once_saved(&trust_store), 0, "a restart is no change");
}

#[test]
fn clearing_and_resetting_are_saved() {
    let folder = tempfile::tempdir().unwrap();
    let trust_store = open(folder.path());
    accept(&trust_store, &Server::signed(-1, 20).staples(24));
    assert_eq!(trust_store.clear_pins(None), 1);
    trust_store.reset_anchors();
    drop(trust_store);
    let report = open(folder.path()).report();
    assert_eq!((report.pins, report.clock.floor), (vec![], RELEASE_DATE));
}

#[test]
fn setting_the_clock_overtakes_only_provisional_connections() {
    let folder = tempfile::tempdir().unwrap();
    let (trust_store, evidence) = (open(folder.path()), Server::signed(-1, 20).staples(24));
    // Before the floor that the chain brings, but after the release date.
    CLOCK.set(Clock { synchronised: Some(false), ..synchronised(-50) });
    let provisional = accept(&trust_store, &evidence);
    CLOCK.set(synchronised(-50));
    assert!(!trust_store.is_overtaken(&provisional));
    CLOCK.set(synchronised(0));
    assert!(trust_store.is_overtaken(&provisional));
    assert!(!trust_store.is_overtaken(&accept(&trust_store, &evidence)));
}

#[test]
fn a_time_services_word_holds_until_the_clock_is_stepped() {
    let folder = tempfile::tempdir().unwrap();
    let trust_store = open(folder.path());
    let flagged = |days| Clock { synchronised: Some(false), ..synchronised(days) };
    CLOCK.set(flagged(0));
    let before = trust_store.basis();
    assert!(!trust_store.report().clock.set && trust_store.confirm_clock().set);
    assert!(trust_store.basis().outdates(&before));
    CLOCK.set(after(DAY * 9, flagged(9)));
    assert!(trust_store.report().clock.set);
    CLOCK.set(after(DAY * 9, flagged(10)));
    assert!(!trust_store.report().clock.set);
}

#[test]
fn nothing_validates_before_the_revocations_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let trust_store = open(folder.path());
    assert_eq!(trust_store.basis().anchors().iter().count(), 0);
    accept(&trust_store, &Server::signed(-1, 20).staples(0));
    assert_eq!(trust_store.basis().anchors().iter().count(), 1);
}

#[test]
fn the_report_keeps_its_json_form() {
    let folder = tempfile::tempdir().unwrap();
    let trust_store = open(folder.path());
    accept(&trust_store, &Server::signed(-1, 20).staples(24));
    writes_once_saved(&trust_store);
    let report = trust_store.report();
    let expected = serde_json::json!({
        "pins": [{"name": "dns.resolver.example", "port": 853, "lifetime_hours": 24, "until": day(1)}],
        "anchors": [{
            "zone": ".", "key_tag": crate::testkit::Key::new(".").tag(), "algorithm": 15,
            "state": "valid", "configured": true, "next_date": null,
        }],
        "clock": {"mode": "auto", "now": day(0), "floor": day(-1), "synchronised": true, "set": true, "slow_by_seconds": null},
        "anchor_problems": [],
        "store": {"saved": true, "writes": 1, "problems": []},
    });
    assert_eq!(serde_json::to_value(&report).unwrap(), expected);
}
