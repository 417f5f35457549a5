//! The clock rule: which instants a proof may be valid at, when the clock may be wrong.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Acceptance;
use crate::values::time::{Uptime, WallTime, Window};

/// 2026-12-18T00:00:00Z. No clock that runs this code is right before then; each release moves it.
pub const RELEASE_DATE: WallTime = WallTime::from_unix(1_797_552_000);

/// Signature times repeat every 136 years (RFC 4034 section 3.1.5), so a clock this far past the
/// floor could read an old signature as a future one.
const ABSURDLY_AHEAD: Duration = Duration::from_secs(1 << 31);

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
    /// The kernel's word, if it gives one.
    pub synchronised: Option<bool>,
    pub uptime: Uptime,
}

/// Where the clock stands against an accepted proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Timing {
    /// The proof is valid now.
    Current,
    /// It is valid only later. Make the connection again once the clock is set.
    Behind,
    /// It was valid only earlier. Use the connection for time servers alone, uncached, and make
    /// it again once the clock is set.
    Ahead,
}

/// A clock reading, and how far to believe it.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub clock: Clock,
    pub mode: ClockMode,
    /// An instant known to be past.
    pub floor: WallTime,
}

impl Time {
    pub fn is_set(self) -> bool {
        self.mode == ClockMode::Trusted
            || (self.clock.now >= self.floor && self.clock.synchronised != Some(false))
    }

    /// Whether the floor shows the clock to be wrong.
    pub(super) fn is_behind(self) -> bool {
        self.mode == ClockMode::Auto && self.clock.now < self.floor
    }

    /// Whether the clock has been put right since `acceptance` had to allow for it.
    pub fn overtakes(self, acceptance: &Acceptance) -> bool {
        let valid = Window { from: acceptance.valid_from, until: acceptance.expires };
        self.is_set() || self.timing(valid) != acceptance.timing
    }

    /// The later of clock and floor.
    pub(super) fn best_guess(self) -> WallTime {
        self.clock.now.max(self.floor)
    }

    /// A proof must be wholly valid at one of these instants.
    pub(super) fn window(self) -> Window {
        if self.is_set() {
            Window::at(self.clock.now)
        } else if self.clock.now > self.floor + ABSURDLY_AHEAD {
            Window::not_before(self.floor)
        } else {
            Window::not_before(self.best_guess())
        }
    }

    /// The instants that are good enough for reaching a time server, if the clock may be ahead.
    pub(super) fn window_if_ahead(self) -> Option<Window> {
        let doubted = self.mode == ClockMode::Auto && self.clock.synchronised == Some(false);
        (doubted && self.clock.now > self.floor).then_some(Window::not_before(self.floor))
    }

    /// For a proof that holds during `valid`.
    pub(super) fn timing(self, valid: Window) -> Timing {
        if valid.until < self.clock.now {
            Timing::Ahead
        } else if valid.contains(self.clock.now) && self.window().contains(self.clock.now) {
            Timing::Current
        } else {
            Timing::Behind
        }
    }
}
