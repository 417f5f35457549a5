//! The formats, as released. Their fixtures must never be rewritten.

use proptest::prelude::*;

use super::super::envelope::{Envelope, Unreadable};
use super::super::format::{decode, seal, unseal};
use super::*;
use crate::proof::dnssec::{Anchor, AnchorKey, Ds, Key};
use crate::proof::trust::{HoldDown, KeyState, Pin, Pins, Received, Service, TrackedKey};
use crate::testkit::name;
use crate::values::time::{HOUR, Window};

/// What the fixture of format 1 holds: every kind of thing that the format can.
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

/// `everything`, with its hold-down changed.
fn with_hold_down(change: impl FnOnce(&mut HoldDown)) -> State {
    let mut state = everything();
    match &mut state.zones.get_mut(&name(".")).unwrap().keys[5].state {
        KeyState::AddPend { hold_down, .. } => change(hold_down),
        other => panic!("{other:?}"),
    }
    state
}

/// Each format's folder, and the state in it.
fn fixtures() -> [(PathBuf, State); 2] {
    let folder = |name| Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    let counted = with_hold_down(|hold_down| {
        (hold_down.ends.from, hold_down.left) = (hold_down.ends.until - HOUR * 72, HOUR * 500);
    });
    [(folder("state-1"), everything()), (folder("state-2"), counted)]
}

fn format_in(folder: &Path) -> u16 {
    Envelope::unseal(&fs::read(folder.join(BACKUP)).unwrap()).unwrap().format
}

#[test]
fn a_folder_in_each_format_opens_from_either_copy() {
    for (fixture, state) in fixtures() {
        for lost in [BACKUP, DATABASE] {
            let folder = copy_of(&fixture);
            fs::rename(folder.path().join(lost), folder.path().join("lost")).unwrap();
            let store = Store::open(folder.path()).unwrap();
            assert_eq!((store.load(), store.settled().problems), (state.clone(), vec![]));
        }
    }
}

#[test]
fn each_format_is_written_byte_for_byte_as_it_was() {
    for (format, (fixture, state)) in (1..).zip(fixtures()) {
        assert_eq!(seal(&state, 1), fs::read(fixture.join(BACKUP)).unwrap());
        assert_eq!(format_in(&fixture), format);
    }
}

#[test]
fn a_folder_moves_to_format_2_and_back_with_nothing_lost() {
    let [(fixture, plain), (_, counted)] = fixtures();
    let folder = copy_of(&fixture);
    let mut last = plain.clone();
    for (next, format, writes) in [(&plain, 1, 0), (&counted, 2, 1), (&plain, 1, 1)] {
        let store = Store::open(folder.path()).unwrap();
        assert_eq!(store.load(), last);
        store.save(next);
        assert_eq!((store.settled().writes, format_in(folder.path())), (writes, format));
        last = next.clone();
    }
    assert_eq!(Store::open(folder.path()).unwrap().load(), plain);
}

#[test]
fn a_hold_downs_count_is_stored_in_whole_hours_and_never_too_far_on() {
    let counted = |span| with_hold_down(|hold_down| hold_down.left -= span);
    assert_eq!(seal(&counted(HOUR / 2), 1), seal(&everything(), 1));
    assert_eq!(through_format(&counted(HOUR * 3 / 2)), counted(HOUR));
}

#[test]
fn format_1_cannot_hold_what_format_2_added() {
    let [_, (_, counted)] = fixtures();
    let value = seal(&counted, 1);
    let mislabelled = Envelope { format: 1, ..Envelope::unseal(&value).unwrap() }.seal();
    assert_eq!(unseal(&mislabelled), Err(Unreadable::Malformed));
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    for (_, state) in fixtures() {
        let value = seal(&state, 1);
        for bit in 0..value.len() * 8 {
            let mut flipped = value.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unseal(&flipped), Err(Unreadable::Checksum));
        }
        let body = Envelope::unseal(&value).unwrap().body;
        assert!((0..value.len()).all(|length| unseal(&value[..length]).is_err()));
        assert!((0..body.len()).all(|length| decode(&body[..length]).is_err()));
        assert!(decode(&[body, &[0]].concat()).is_err());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn whatever_is_read_can_be_written_and_read_again(changes: [(prop::sample::Index, u8); 2]) {
        let [_, (_, counted)] = fixtures();
        let mut body = Envelope::unseal(&seal(&counted, 1)).unwrap().body.to_vec();
        for (index, byte) in changes {
            *index.get_mut(&mut body) = byte;
        }
        fuzz(&body);
    }
}
