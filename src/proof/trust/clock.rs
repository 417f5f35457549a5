//! The clock rule: which instants a proof may be valid at, when the clock may be wrong.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::values::time::{DAY, Uptime, WallTime, Window};

/// 2026-12-18T00:00:00Z. No clock that runs this code is right before then; each release moves it.
pub const RELEASE_DATE: WallTime = WallTime::from_unix(1_797_552_000);

/// How old the root's date can be when an honest upstream shows it. The root is signed daily,
/// a resolver keeps its records for a day, and a stapler may keep its chain for one more.
pub(super) const ROOT_DATE_LAG: Duration = Duration::from_secs(3 * DAY.as_secs());

/// Signature times repeat every 136 years (RFC 4034 section 3.1.5), so a clock this far past the
/// floor could read an old signature as a future one.
const ABSURDLY_AHEAD: Duration = Duration::from_secs(1 << 31);

/// A clock that has moved by more than this against the uptime was stepped.
pub(super) const CLOCK_STEP: Duration = Duration::from_secs(60);

/// The config's `clock`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClockMode {
    /// Allow for a clock that has not been set.
    #[default]
    Auto,
    /// The system clock, strictly.
    Trusted,
}

impl fmt::Display for ClockMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Trusted => "trusted",
        })
    }
}

/// One reading of the system's clocks.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub now: WallTime,
    /// The word of the kernel or of a time service, if there is one.
    pub synchronised: Option<bool>,
    pub uptime: Uptime,
}

impl Clock {
    /// Whether the clock has been moved since the reading `earlier`, rather than just ticked.
    pub fn was_stepped_since(self, earlier: Self) -> bool {
        let expected = earlier.now + self.uptime.since(earlier.uptime);
        self.now.since(expected).max(expected.since(self.now)) > CLOCK_STEP
    }
}

/// Which names a proof is to serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    EveryName,
    /// The config's `time_servers`, which have to resolve so that a wrong clock can be set.
    TimeServers,
}

/// Where the clock stands against an accepted proof. Unless that is `Current`, the connection is
/// made again once the clock is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Timing {
    /// The proof is valid now.
    Current,
    /// It is valid only later, and the clock is not set.
    Behind,
    /// It was valid only earlier. Good for time servers alone, uncached.
    Ahead,
    /// It holds only at another time than the clock's, and nothing has shown the clock to be that
    /// wrong. Good for time servers alone, uncached.
    Unconfirmed,
}

impl Timing {
    /// If not, the connection is for time servers alone, and its answers are not cached.
    pub fn serves_every_name(self) -> bool {
        matches!(self, Self::Current | Self::Behind)
    }

    /// Why only time servers are resolved, for a proof that ends at `expires`.
    pub fn caveat(self, expires: WallTime) -> String {
        match self {
            Self::Ahead => format!(
                "its proof expired {expires} by this machine's clock, which is not synchronised; \
                 only time_servers are resolved until it is"
            ),
            _ => "its proof has not begun, or its pin has not ended, by this machine's clock; \
                  only time_servers are resolved until that is set"
                .into(),
        }
    }
}

/// The inception of the newest signature seen that the root makes daily, such as one on a DS set.
#[derive(Clone, Copy, Debug)]
pub(super) struct RootDate {
    pub signed: WallTime,
    pub first_seen: Uptime,
}

/// What a clock reading is judged by.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClockRule {
    pub mode: ClockMode,
    pub floor: WallTime,
    pub root_date: Option<RootDate>,
}

impl ClockRule {
    /// What may be believed about the time, given this reading of the clock.
    pub fn at(self, clock: Clock) -> Time {
        let by_now = |date: RootDate| date.signed + clock.uptime.since(date.first_seen);
        let root_date = self.root_date.filter(|_| self.mode == ClockMode::Auto).map(by_now);
        Time { clock, mode: self.mode, floor: self.floor, root_date }
    }
}

/// A clock reading, and how far to believe it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Time {
    pub clock: Clock,
    pub mode: ClockMode,
    /// An instant known to be past, which outlives a restart.
    pub floor: WallTime,
    /// The root's date, moved on by the uptime since. It is past too, but makes no proof expire:
    /// a false one can then only loosen the rule until a restart, and never takes DNS away.
    pub root_date: Option<WallTime>,
}

impl Time {
    /// Whether proofs are judged strictly by the clock: nothing speaks against it.
    pub fn is_set(self) -> bool {
        self.mode == ClockMode::Trusted
            || (!self.is_behind() && self.clock.synchronised != Some(false))
    }

    /// Whether the clock may date pins and hold-downs: it is set, and someone vouches for it.
    pub fn is_confirmed(self) -> bool {
        self.mode == ClockMode::Trusted
            || (!self.is_behind() && self.clock.synchronised == Some(true))
    }

    /// Whether the root's signatures show the clock to be wrong.
    pub fn is_behind(self) -> bool {
        self.mode == ClockMode::Auto && self.clock.now < self.known_past()
    }

    /// The latest instant that is past whatever the clock says.
    pub fn known_past(self) -> WallTime {
        self.root_date.map_or(self.floor, |date| date.max(self.floor))
    }

    /// The clock, unless it is known to be later than that.
    pub fn best_guess(self) -> WallTime {
        self.clock.now.max(self.known_past())
    }

    /// Whether what was accepted at `earlier` rests on a clock that has since been moved, set or
    /// shown to be behind.
    pub fn corrects(self, earlier: Self) -> bool {
        self.clock.was_stepped_since(earlier.clock)
            || (self.is_confirmed() && !earlier.is_confirmed())
            || (self.is_behind() && earlier.is_set())
    }

    /// A proof must be wholly valid at one of these instants.
    pub fn window(self, scope: Scope) -> Window {
        let (now, floor) = (self.clock.now, self.floor);
        let may_be_ahead = self.clock.synchronised != Some(true) && !self.is_behind();
        match scope {
            _ if self.mode == ClockMode::Trusted => Window::at(now),
            Scope::EveryName if self.is_set() => Window::at(now),
            Scope::TimeServers if may_be_ahead => Window::not_before(floor),
            _ if now > floor + ABSURDLY_AHEAD => Window::not_before(floor),
            _ => Window::not_before(now.max(floor)),
        }
    }

    /// For a proof that holds during `valid`.
    pub fn timing(self, valid: Window) -> Timing {
        if valid.until < self.clock.now {
            Timing::Ahead
        } else if valid.contains(self.clock.now) && !self.is_behind() {
            Timing::Current
        } else {
            Timing::Behind
        }
    }
}
