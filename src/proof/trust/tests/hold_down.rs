//! The add hold-down under clocks that are wrong.

use super::AnchorState::{Pending, Valid};
use super::*;

/// A handshake on the real day `today`, in which the root publishes a new key; that key's state.
fn sees(device: &mut Device, today: i32, clock: Clock) -> Option<AnchorState> {
    let ([new], old) = (keys(), root_key());
    let server = Server::signed(today, today + 20).with_keys(".", &[&old, &new], &[&old]);
    device.accepts(&server.staples(0), clock);
    device.state_of(&new)
}

#[test]
fn the_uptime_ends_a_hold_down_under_any_clock() {
    for error in [LONG_AGO, -40.0, -10.0, 11.0, 9000.0] {
        let mut device = Device::new(Auth::Chain);
        let states = [0, 15, 29, 30].map(|today| {
            let clock = unsynchronised(f64::from(today) + error);
            sees(&mut device, today, after(DAY * today as u32, clock))
        });
        assert_eq!(states, [Pending, Pending, Pending, Valid].map(Some), "{error}");
    }
}

#[test]
fn a_slow_boot_and_a_fast_one_do_not_cut_it_short() {
    for (first, last) in
        [(-10, synchronised(29)), (0, unsynchronised(40)), (-10, unsynchronised(45))]
    {
        let mut device = Device::new(Auth::Chain);
        sees(&mut device, 0, unsynchronised(first));
        device.restart();
        assert_eq!(sees(&mut device, 29, last), Some(Pending), "{first} {last:?}");
        device.restart();
        assert_eq!(sees(&mut device, 33, unsynchronised(33)), Some(Valid));
    }
}

#[test]
fn setting_the_clock_dates_it_from_the_first_sighting() {
    for wrong in [LONG_AGO, -10.0, 9000.0] {
        let ([new], mut device) = (keys(), Device::new(Auth::Chain));
        sees(&mut device, 0, unsynchronised(wrong));
        device.trust.settle(after(DAY, synchronised(1)));
        device.restart();
        assert_eq!(device.key(&new).unwrap().next_date, Some(day(30)));
    }
}

#[test]
fn signatures_from_the_future_do_not_end_it() {
    for clock in [unsynchronised(LONG_AGO), unsynchronised(0), synchronised(0)] {
        let mut device = Device::new(Auth::Chain);
        assert_eq!([0, 90].map(|today| sees(&mut device, today, clock)), [Some(Pending); 2]);
    }
}

#[test]
fn a_replay_of_the_first_set_does_not_end_it() {
    let (mut device, boot) = (Device::new(Auth::Chain), unsynchronised(LONG_AGO));
    sees(&mut device, 0, boot);
    device.restart();
    device.trust.settle(boot);
    assert_eq!(sees(&mut device, 0, after(DAY * 31, boot)), Some(Pending));
    assert_eq!(sees(&mut device, 31, after(DAY * 31, boot)), Some(Valid));
}

#[test]
fn its_count_survives_power_cuts_for_few_writes() {
    // The hours between power cuts, and at most so many days and writes until the key is valid.
    for (hours_on, most_days, most_writes) in [(24, 46, 240), (24 * 40, 31, 20)] {
        let mut device = Device::new(Auth::Chain);
        sees(&mut device, 0, unsynchronised(LONG_AGO));
        let (mut saved, mut writes) = (device.trust.state().clone(), 0);
        for hour in 0..most_days * 24 {
            if hour % hours_on == 0 {
                device.restart_from(&saved);
            }
            let clock = after(HOUR * (hour % hours_on), unsynchronised(LONG_AGO));
            device.trust.settle(clock);
            if device.trust.state().differs_much_from(&saved, clock.uptime) {
                (saved, writes) = (device.trust.state().clone(), writes + 1);
            }
        }
        assert_eq!(sees(&mut device, 50, unsynchronised(LONG_AGO)), Some(Valid), "{hours_on}");
        assert!(writes <= most_writes, "{writes} writes");
    }
}

#[test]
fn under_a_confirmed_clock_it_costs_no_write() {
    let mut device = Device::new(Auth::Chain);
    sees(&mut device, 0, synchronised(0));
    let saved = device.trust.state().clone();
    device.trust.settle(after(DAY * 20, synchronised(20)));
    assert_eq!(*device.trust.state(), saved);
}

#[test]
fn a_synchronised_clock_that_the_same_chain_shows_to_be_slow_does_not_date_it() {
    let ([new], old, mut device) = (keys(), root_key(), Device::new(Auth::Chain));
    let keys = Server::signed(0, 21).with_keys(".", &[&old, &new], &[&old]).world.keys(".");
    let server = Server::signed(9, 22);
    let rest = testkit::without(&server.records(), ".", RecordType::DNSKEY);
    let extension = testkit::extension(0, &[keys, rest].concat());
    let evidence = server.showing(ChainSource::Stapled(extension));
    assert_eq!(device.accepts(&evidence, synchronised(0)).timing, Timing::Behind);
    device.trust.settle(synchronised(9));
    assert_eq!(device.key(&new).unwrap().next_date, Some(day(39)));
}

#[test]
fn a_chain_kept_from_before_its_end_does_not_end_it() {
    let ([new], old, mut device) = (keys(), root_key(), Device::new(Auth::ChainOrQuery));
    sees(&mut device, 0, synchronised(0));
    let server = Server::signed(29, 49).with_keys(".", &[&old, &new], &[&old]);
    device.accepts(&server.queried(), synchronised(29.99));

    let kept = server.showing(ChainSource::Kept(chain_of(&server.records())));
    assert_eq!(device.accepts(&kept, synchronised(30.01)).method, Method::QueriedChain);
    assert_eq!(device.state_of(&new), Some(Pending));
    device.accepts(&server.queried(), synchronised(30.01));
    assert_eq!(device.state_of(&new), Some(Valid));
}
