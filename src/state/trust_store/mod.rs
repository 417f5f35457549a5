//! `trust`, joined to the store, the system's clocks and the log.
//!
//! A call may wait for the stored state to be read, for the CA store, or for another call that is
//! checking signatures, so none belongs on the serving thread unless it says so. None waits for a
//! write.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hickory_proto::rr::Name;
use serde::Serialize;
use tokio::sync::Notify;
use tracing::{debug, error, info, warn};

use crate::proof::dnssec::Chain;
use crate::proof::trust::{
    Acceptance, AnchorReport, AnchorState, Auth, Change, Clock, ClockMode, ClockReport, Evidence,
    Judgement, PinReport, Policy, RELEASE_DATE, Service, State, Time, Timing, Trust,
};
use crate::state::disk::{Health, OpenError, Store};
use crate::sys;
use crate::values::time::WallTime;

pub struct TrustStore {
    store: Store,
    kept: Mutex<Kept>,
    /// The mode and the floor again, for those who cannot wait for `kept`.
    clock_rule: Mutex<(ClockMode, WallTime)>,
    read_clock: fn() -> Clock,
    revoked: Notify,
}

struct Kept {
    trust: Trust,
    /// What the store was last given; `None` until it has been read.
    saved: Option<State>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Report {
    pub pins: Vec<PinReport>,
    pub anchors: Vec<AnchorReport>,
    pub clock: ClockReport,
    pub store: Health,
}

pub fn read_clock() -> Clock {
    Clock {
        now: sys::wall_time(),
        synchronised: sys::clock_is_synchronised(),
        uptime: sys::uptime(),
    }
}

impl TrustStore {
    /// Returns as soon as the folder is locked. Its state is read meanwhile.
    pub fn open(state_dir: &Path, policy: Policy) -> Result<Self, OpenError> {
        Ok(Self {
            store: Store::open(state_dir)?,
            clock_rule: Mutex::new((policy.clock, RELEASE_DATE)),
            kept: Mutex::new(Kept { trust: Trust::new(policy, State::default()), saved: None }),
            read_clock,
            revoked: Notify::new(),
        })
    }

    pub fn judge(&self, service: &Service, auth: Auth, evidence: &Evidence) -> Judgement {
        self.change(|trust, clock| trust.judge(service, auth, evidence, clock))
    }

    /// Whether a connection that was accepted under a wrong clock should be made again, because
    /// the clock has been put right. Never waits, and costs nothing for any other connection.
    pub fn is_overtaken(&self, acceptance: &Acceptance) -> bool {
        acceptance.timing != Timing::Current && {
            let (mode, floor) = *lock(&self.clock_rule);
            Time { clock: (self.read_clock)(), mode, floor }.overtakes(acceptance)
        }
    }

    /// How long to sleep before [`Self::take_due_refreshes`].
    pub fn next_refresh(&self) -> Duration {
        self.kept().trust.next_refresh((self.read_clock)().uptime)
    }

    /// The zones whose DNSKEY sets to fetch now, for [`Self::observe_key_sets`]. Often none, as
    /// handshakes have shown them. Each comes up again later if the fetch fails.
    pub fn take_due_refreshes(&self) -> Vec<Name> {
        self.change(|trust, clock| trust.take_due_refreshes(clock.uptime))
    }

    pub fn observe_key_sets(&self, chain: &Chain) {
        self.change(|trust, clock| trust.observe_key_sets(chain, clock));
    }

    pub fn reconfigure(&self, policy: Policy) {
        self.change(|trust, _| trust.reconfigure(policy));
    }

    /// Clears the pins of `name`, or all pins, and returns how many there were.
    pub fn clear_pins(&self, name: Option<&Name>) -> usize {
        self.change(|trust, clock| trust.clear_pins(name, clock))
    }

    /// Returns the zones that are left without an anchor.
    pub fn reset_anchors(&self) -> Vec<Name> {
        self.change(|trust, _| {
            trust.reset_anchors();
            trust.zones_without_anchor().cloned().collect()
        })
    }

    pub fn reset_floor(&self) {
        self.change(|trust, _| trust.reset_floor());
    }

    /// Completes when an anchor has been revoked. Never blocks.
    pub async fn revocation(&self) {
        self.revoked.notified().await;
    }

    pub fn report(&self) -> Report {
        self.change(|trust, clock| Report {
            pins: trust.pins(clock),
            anchors: trust.anchors(),
            clock: trust.clock(clock),
            store: self.store.health(),
        })
    }

    /// Saves the pins exactly, and waits a bounded time for the disk.
    pub fn close(&self) {
        let mut kept = lock(&self.kept);
        if kept.saved.is_some() {
            kept.trust.settle((self.read_clock)());
            self.store.save(kept.trust.state());
        }
        drop(kept);
        self.store.close();
    }

    fn change<T>(&self, act: impl FnOnce(&mut Trust, Clock) -> T) -> T {
        let mut kept = self.kept();
        let Kept { trust, saved } = &mut *kept;
        let clock = (self.read_clock)();
        trust.settle(clock);
        let revocations = trust.state().revocations();
        let outcome = act(trust, clock);
        if trust.state().revocations() > revocations {
            self.revoked.notify_one();
        }

        if saved.as_ref().is_none_or(|saved| trust.state().differs_much_from(saved)) {
            self.store.save(saved.insert(trust.state().clone()));
        } else {
            self.store.retry();
        }
        let Time { mode, floor, .. } = trust.time(clock);
        *lock(&self.clock_rule) = (mode, floor);
        trust.take_changes().iter().for_each(log);
        outcome
    }

    /// The first call waits for the stored state.
    fn kept(&self) -> MutexGuard<'_, Kept> {
        let mut kept = lock(&self.kept);
        if kept.saved.is_none() {
            let stored = self.store.load();
            kept.trust.restore(stored.clone());
            kept.saved = Some(stored);
        }
        kept
    }
}

fn log(change: &Change) {
    match change {
        Change::Floor(_) => debug!("{change}"),
        Change::NoAnchorLeft(_) => error!("{change}"),
        Change::Key(key) if key.state == AnchorState::Revoked && key.next_date.is_none() => {
            warn!("{change}");
        }
        _ => info!("{change}"),
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
