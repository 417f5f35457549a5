//! Whether to believe a server, now and in ten years. `docs/trust.md` has the rules.
//!
//! `judge` takes a handshake through the `table`, under the rule in `clock`. What it learns on the
//! way goes to `pins` and `rollover`. Nothing here reads a clock or stores anything; `state` does.

mod clock;
mod judge;
mod judgement;
mod key_state;
mod limits;
mod memo;
mod pins;
mod refresh;
mod report;
mod rollover;
mod service;
mod table;
#[cfg(test)]
pub mod tests;

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use hickory_proto::rr::Name;

pub use self::clock::{Clock, ClockMode, RELEASE_DATE, Time, Timing};
pub use self::judgement::{
    Acceptance, Cause, ChainSource, Evidence, Fault, Findings, Judgement, Method, Refusal,
};
pub use self::key_state::KeyState;
use self::memo::Memo;
pub use self::pins::{Pin, Pins, Received};
use self::refresh::Refresh;
pub use self::report::{AnchorReport, AnchorState, Change, ClockReport, PinReport};
pub use self::rollover::{TrackedKey, Zone};
pub use self::service::{Auth, Service};
use crate::proof::dane::Authorities;
use crate::proof::dnssec::{self, Anchors, Chain, Sha1, Sighting};
use crate::values::time::{Uptime, WallTime};

/// What the operator decides.
#[derive(Debug)]
pub struct Policy {
    pub anchors: Anchors,
    pub authorities: Authorities,
    pub clock: ClockMode,
    /// The longest pin to honour; zero turns pins off.
    pub max_pin: Option<Duration>,
}

/// What outlives a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub zones: BTreeMap<Name, Zone>,
    pub pins: Pins,
}

impl State {
    /// Whether this is worth a write. Only a pin that has grown a little is not.
    pub fn differs_much_from(&self, saved: &Self) -> bool {
        self.zones != saved.zones || self.pins.differ_much_from(&saved.pins)
    }

    pub fn revocations(&self) -> usize {
        self.zones.values().flat_map(|zone| &zone.keys).filter(|key| key.state.is_revoked()).count()
    }
}

pub struct Trust {
    policy: Policy,
    state: State,
    /// The configured and the learnt anchors, less the revoked.
    anchors: Anchors,
    memo: Memo,
    refreshes: BTreeMap<Name, Refresh>,
    changes: Vec<Change>,
}

impl Trust {
    pub fn new(policy: Policy, state: State) -> Self {
        let (anchors, memo, refreshes, changes) = Default::default();
        let mut trust = Self { policy, state, anchors, memo, refreshes, changes };
        trust.apply_policy();
        trust
    }

    /// Takes up stored state in place of its own.
    pub fn restore(&mut self, state: State) {
        self.state = state;
        self.apply_policy();
    }

    pub fn reconfigure(&mut self, policy: Policy) {
        self.policy = policy;
        self.apply_policy();
    }

    /// Learns from key sets that were fetched for a refresh.
    pub fn observe_key_sets(&mut self, chain: &Chain, clock: Clock) {
        let time = self.time(clock);
        let when = time.window_if_ahead().unwrap_or(time.window());
        self.learn(&dnssec::sightings(chain, &self.anchors, when, Sha1::Unsupported), None, clock);
    }

    /// How long until some zone's key set should be fetched, unless a handshake shows it first.
    pub fn next_refresh(&mut self, now: Uptime) -> Duration {
        let waits = self.refreshes(now).map(|(_, refresh)| refresh.due.since(now));
        waits.min().unwrap_or(crate::values::time::DAY)
    }

    /// The zones whose key sets to fetch now. Each comes up again if that yields no sighting.
    pub fn take_due_refreshes(&mut self, now: Uptime) -> Vec<Name> {
        let due =
            self.refreshes(now).filter_map(|(zone, refresh)| refresh.take(now).then_some(zone));
        due.cloned().collect()
    }

    /// Clears the pins of `name` on any port, or all pins, and returns how many were live.
    pub fn clear_pins(&mut self, name: Option<&Name>, clock: Clock) -> usize {
        let live = self.pins(clock).len();
        let is_meant = |pinned: &&Service| name.is_none_or(|name| pinned.name.eq_ignore_root(name));
        let meant: Vec<_> = self.state.pins.0.keys().filter(is_meant).cloned().collect();
        for service in meant {
            self.changes.extend(self.state.pins.clear(&service, "asked to"));
        }
        live - self.pins(clock).len()
    }

    pub fn reset_floor(&mut self) {
        self.state.zones.values_mut().for_each(|zone| zone.signed = None);
    }

    /// Forgets the learnt keys and the floor. Revocations stay.
    pub fn reset_anchors(&mut self) {
        for (name, zone) in &mut self.state.zones {
            zone.reset();
            self.changes.push(Change::ZoneReset { zone: name.clone(), why: "asked to" });
        }
        self.refreshes.clear();
        self.renew_anchors();
    }

    /// The anchor zones whose keys have all been revoked.
    pub fn zones_without_anchor(&self) -> impl Iterator<Item = &Name> {
        self.anchors.zones().filter(|&zone| self.anchors.iter().all(|left| left.zone != *zone))
    }

    /// Dates the pins that were waiting for the clock.
    pub fn settle(&mut self, clock: Clock) {
        self.state.pins.settle(self.time(clock));
    }

    pub fn time(&self, clock: Clock) -> Time {
        let signed = self.state.zones.get(&Name::root()).and_then(|root| root.signed);
        let floor = signed.map_or(RELEASE_DATE, |signed| signed.max(RELEASE_DATE));
        Time { clock, mode: self.policy.clock, floor }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        mem::take(&mut self.changes)
    }

    fn apply_policy(&mut self) {
        for name in self.policy.anchors.zones() {
            self.state.zones.entry(name.clone()).or_default();
        }
        for (name, zone) in &mut self.state.zones {
            let anchors = self.policy.anchors.iter().filter(|anchor| anchor.zone == *name);
            if zone.configure(&anchors.collect::<Vec<_>>()) {
                let why = "its configured anchors were all replaced";
                self.changes.push(Change::ZoneReset { zone: name.clone(), why });
                self.refreshes.remove(name);
            }
        }
        self.state.zones.retain(|_, zone| !zone.keys.is_empty());
        self.refreshes.retain(|name, _| self.policy.anchors.zones().any(|zone| zone == name));
        if let Some(maximum) = self.policy.max_pin {
            self.state.pins.limit(maximum);
        }
        self.renew_anchors();
    }

    fn learn(&mut self, sightings: &[Sighting], reached: Option<WallTime>, clock: Clock) {
        for sighting in sightings {
            let time = self.time(clock);
            let Some(zone) = self.state.zones.get_mut(sighting.zone()) else { continue };
            let before = zone.keys.clone();
            if let Some(signature) = zone.observe(sighting, reached, time) {
                let span = sighting.ttl().min(signature.window.until.since(clock.now));
                let refresh = Refresh::after_sighting(clock.uptime, span);
                self.refreshes.insert(sighting.zone().clone(), refresh);
            }
            if zone.keys != before {
                self.changes.extend(key_changes(&before, &zone.keys));
                self.renew_anchors();
            }
            let floor = self.time(clock).floor;
            self.changes.extend((floor != time.floor).then_some(Change::Floor(floor)));
        }
    }

    fn renew_anchors(&mut self) {
        let zones = &self.state.zones;
        let mut anchors = self.policy.anchors.clone();
        anchors
            .retain(|anchor| zones.get(&anchor.zone).is_none_or(|zone| !zone.has_revoked(anchor)));
        let learnt = zones.values().flat_map(Zone::trusted).filter(|key| !key.configured);
        anchors.extend(learnt.map(|key| key.anchor.clone()));
        if anchors != self.anchors {
            self.anchors = anchors;
            let lost: Vec<_> = self.zones_without_anchor().cloned().collect();
            self.changes.extend(lost.into_iter().map(Change::NoAnchorLeft));
            self.memo.clear();
        }
    }

    fn refreshes(&mut self, now: Uptime) -> impl Iterator<Item = (&Name, &mut Refresh)> {
        for zone in self.anchors.zones() {
            self.refreshes.entry(zone.clone()).or_insert(Refresh::first(now));
        }
        self.refreshes.iter_mut()
    }
}

fn key_changes(before: &[TrackedKey], after: &[TrackedKey]) -> Vec<Change> {
    let was =
        |key: &TrackedKey| before.iter().find(|old| old.is(&key.anchor)).map(|old| &old.state);
    let changed = after.iter().filter(|key| was(key) != Some(&key.state));
    let dropped = before.iter().filter(|old| !after.iter().any(|key| key.is(&old.anchor)));
    let changed = changed.map(|key| Change::Key(key.into()));
    changed.chain(dropped.map(|key| Change::KeyDropped(key.into()))).collect()
}
