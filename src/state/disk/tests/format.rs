//! Format 1, as released. The fixture must never be rewritten.

use proptest::prelude::*;

use super::super::envelope::{Unreadable, Value};
use super::super::format::{decode, encode};
use super::*;
use crate::proof::dnssec::{Anchor, AnchorKey, Ds, Key};
use crate::proof::trust::{HoldDown, KeyState, Pin, Pins, Received, Service, TrackedKey};
use crate::testkit::name;
use crate::values::time::{HOUR, Window};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-1");

/// What the fixture holds: every kind of thing that the format can.
fn everything() -> State {
    let at = |offset: i64| WallTime::from_unix(1_800_000_000 + offset);
    let key = |zone, byte: u8, state, configured, learnt| {
        let key = match byte {
            0 => AnchorKey::Ds(
                Ds::from_rdata(&[&[0x4f, 0x66, 8, 2][..], &[7; 32]].concat()).unwrap(),
            ),
            _ => AnchorKey::Dnskey(
                Key::from_rdata(&[&[1, 1, 3, 15][..], &[byte; 32]].concat()).unwrap(),
            ),
        };
        TrackedKey { anchor: Anchor { zone: name(zone), key }, state, configured, learnt }
    };
    let pending = KeyState::AddPend {
        hold_down: HoldDown::until(at(1)),
        vouchers: vec![[0xaa; 32], [0xbb; 32]],
    };
    let keys = vec![
        key(".", 1, KeyState::Removed, true, false),
        key(".", 2, KeyState::Revoked { remove_at: Some(at(2)) }, false, false),
        key(".", 3, KeyState::Revoked { remove_at: None }, false, true),
        key(".", 4, KeyState::Missing, false, true),
        key(".", 5, KeyState::Valid, true, true),
        key(".", 6, pending, false, true),
    ];
    let unseen = vec![key("example.", 0, KeyState::Valid, true, false)];
    let zones = [
        (name("."), Zone { signed: Some(at(0)), keys }),
        (name("example."), Zone { signed: None, keys: unseen }),
    ];
    let undated = Received::Between(Window { from: at(4), until: at(5) });
    let pins =
        [(853, 24, Received::At(at(3))), (443, 65_535, undated)].map(|(port, hours, received)| {
            (Service { name: name("dns.example."), port }, Pin::stored(HOUR * hours, received))
        });
    State { zones: zones.into(), pins: Pins(pins.into()) }
}

fn fixture_value() -> Vec<u8> {
    fs::read(Path::new(FIXTURE).join(BACKUP)).unwrap()
}

#[test]
fn a_folder_in_format_1_opens_from_either_copy() {
    for lost in [BACKUP, DATABASE] {
        let folder = copy_of(FIXTURE.as_ref());
        fs::rename(folder.path().join(lost), folder.path().join("lost")).unwrap();
        let store = Store::open(folder.path()).unwrap();
        assert_eq!((store.load(), store.settled().problems), (everything(), vec![]));
    }
}

#[test]
fn format_1_is_written_byte_for_byte_as_it_was() {
    assert_eq!(Value { generation: 1, body: encode(&everything()) }.seal(), fixture_value());
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    let (value, body) = (fixture_value(), encode(&everything()));
    for bit in 0..value.len() * 8 {
        let mut flipped = value.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Value::unseal(&flipped), Err(Unreadable::Checksum));
    }
    assert!((0..value.len()).all(|length| Value::unseal(&value[..length]).is_err()));
    assert!((0..body.len()).all(|length| decode(&body[..length]).is_err()));
    assert!(decode(&[&body[..], &[0]].concat()).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn whatever_is_read_can_be_written_and_read_again(changes: [(prop::sample::Index, u8); 2]) {
        let mut body = encode(&everything());
        for (index, byte) in changes {
            *index.get_mut(&mut body) = byte;
        }
        fuzz(&body);
    }
}
