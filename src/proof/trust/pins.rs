//! Extension pins: a server's promise to keep stapling (RFC 9102 section 7).

use std::collections::BTreeMap;
use std::time::Duration;

use super::clock::Time;
use super::limits::MAX_PINS;
use super::{Change, Service, Timing};
use crate::values::time::{Uptime, WallTime, Window};

/// A clock that has moved by more than this against the uptime was stepped.
const CLOCK_STEP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins(pub BTreeMap<Service, Pin>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pin {
    pub lifetime: Duration,
    pub received: Received,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    At(WallTime),
    /// By a clock that was not set, and may yet be moved. It is stored as `At`.
    Guessed {
        at: WallTime,
        within: Window,
        /// What the clock said, or by now would have said, at `uptime`.
        clock: WallTime,
        uptime: Uptime,
    },
    /// While the clock was behind, at some instant when the chain was valid.
    Undated {
        within: Window,
        /// Known until the daemon restarts.
        uptime: Option<Uptime>,
    },
}

impl Pins {
    pub(super) fn live(&self, service: &Service, time: Time) -> Option<Pin> {
        self.0.get(service).copied().filter(|pin| time.best_guess() < pin.latest_end())
    }

    /// Whether a proof that holds during `valid` may be a replay from before the pin was last
    /// renewed. A clock that is right rules that out by itself.
    pub(super) fn outranks(&self, service: &Service, valid: Window, time: Time) -> bool {
        match time.timing(valid) {
            Timing::Current if time.is_set() => false,
            Timing::Current | Timing::Behind => {
                self.0.get(service).is_some_and(|pin| valid.until < pin.earliest())
            }
            Timing::Ahead => true,
        }
    }

    /// Takes the promise made with a proof that holds during `valid`.
    pub(super) fn set(
        &mut self,
        service: &Service,
        lifetime: Duration,
        valid: Window,
        time: Time,
    ) -> Option<Change> {
        if lifetime.is_zero() {
            return self.clear(service, "the server no longer promises to staple");
        }
        let old = self.live(service, time);
        // Real time does not run backwards, whatever a clock that is not set may say.
        let earliest = match old {
            Some(old) if !time.is_set() => time.best_guess().max(old.earliest()),
            _ => time.best_guess(),
        };
        let received = match time.timing(valid) {
            Timing::Current if time.is_set() => Received::At(earliest),
            Timing::Current => Received::Guessed {
                at: earliest,
                within: valid,
                clock: time.clock.now,
                uptime: time.clock.uptime,
            },
            Timing::Behind | Timing::Ahead => Received::Undated {
                within: Window { from: earliest.max(valid.from), until: valid.until },
                uptime: Some(time.clock.uptime),
            },
        };
        self.0.insert(service.clone(), Pin { lifetime, received });
        if self.0.len() > MAX_PINS {
            self.drop_first_to_end_except(service);
        }
        let is_news = old.is_none_or(|old| old.lifetime != lifetime);
        is_news.then(|| Change::Pinned { service: service.clone(), lifetime })
    }

    pub(super) fn clear(&mut self, service: &Service, why: &'static str) -> Option<Change> {
        self.0.remove(service).map(|_| Change::Unpinned { service: service.clone(), why })
    }

    /// Applies a local maximum (RFC 9102 section 10).
    pub(super) fn limit(&mut self, maximum: Duration) {
        self.0.retain(|_, pin| {
            pin.lifetime = pin.lifetime.min(maximum);
            !pin.lifetime.is_zero()
        });
    }

    /// Dates the pins that can be dated, and forgets those that ended before the floor. The clock
    /// alone forgets none, since it may yet be put back.
    pub(super) fn settle(&mut self, time: Time) {
        self.0.retain(|_, pin| {
            pin.date(time);
            time.floor < pin.latest_end()
        });
    }

    pub(super) fn differ_much_from(&self, saved: &Self) -> bool {
        !self.0.keys().eq(saved.0.keys())
            || self.0.values().zip(saved.0.values()).any(|(pin, old)| pin.differs_much_from(*old))
    }

    fn drop_first_to_end_except(&mut self, kept: &Service) {
        let others = self.0.iter().filter(|(service, _)| *service != kept);
        if let Some((first, _)) = others.min_by_key(|(_, pin)| pin.latest_end()) {
            self.0.remove(&first.clone());
        }
    }
}

impl Pin {
    /// `None` while undated.
    pub fn until(self) -> Option<WallTime> {
        match self.received {
            Received::At(at) | Received::Guessed { at, .. } => Some(at + self.lifetime),
            Received::Undated { .. } => None,
        }
    }

    fn earliest(self) -> WallTime {
        match self.received {
            Received::At(at) | Received::Guessed { at, .. } => at,
            Received::Undated { within, .. } => within.from,
        }
    }

    fn latest_end(self) -> WallTime {
        match self.received {
            Received::At(at) | Received::Guessed { at, .. } => at + self.lifetime,
            Received::Undated { within, .. } => within.until + self.lifetime,
        }
    }

    /// Some kernels never call their clock synchronised, so a clock that has been moved into the
    /// chain's validity counts as set too. One that merely ticked into it does not.
    fn date(&mut self, time: Time) {
        let (within, uptime, guess) = match self.received {
            Received::At(_) => return,
            Received::Guessed { within, uptime, clock, .. } => (within, Some(uptime), Some(clock)),
            Received::Undated { within, uptime } => (within, uptime, None),
        };
        let age = uptime.map_or(Duration::ZERO, |then| time.clock.uptime.since(then));
        let clock = time.clock.now - age;
        let at = clock.max(within.from).min(within.until);
        let has_moved = guess.is_none_or(|old| old.since(clock).max(clock.since(old)) > CLOCK_STEP);
        self.received = match (self.received, uptime) {
            (Received::Guessed { at, .. }, _) if time.is_set() && !has_moved => Received::At(at),
            _ if time.is_set() => Received::At(at),
            _ if !has_moved || time.clock.now < time.floor || at != clock => return,
            (_, Some(uptime)) => Received::Guessed { at, within, clock, uptime },
            (_, None) => Received::At(at),
        };
    }

    /// A stored pin may end a little early, to spare the flash, but never late.
    fn differs_much_from(self, saved: Self) -> bool {
        let (end, saved_end) = (self.latest_end(), saved.latest_end());
        self.lifetime != saved.lifetime
            || self.until().is_some() != saved.until().is_some()
            || end < saved_end
            || end.since(saved_end) >= self.lifetime / 10
    }
}
