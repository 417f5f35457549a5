//! Time as a value. Nothing here reads a clock; `sys` does.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use ::time::OffsetDateTime;
use ::time::format_description::well_known::Rfc3339;

pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// `span` in hours, rounded up.
pub fn whole_hours(span: Duration) -> u64 {
    span.as_secs().div_ceil(HOUR.as_secs())
}

/// A calendar instant, in whole seconds since 1970. The clock behind it may be wrong or jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WallTime(i64);

impl WallTime {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    /// The instant so many seconds after 1970 began.
    pub const fn from_unix(seconds: i64) -> Self {
        Self(seconds)
    }

    /// Seconds since 1970 began.
    pub const fn unix(self) -> i64 {
        self.0
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

impl Add<Duration> for WallTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add_unsigned(span.as_secs()))
    }
}

impl Sub<Duration> for WallTime {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub_unsigned(span.as_secs()))
    }
}

/// RFC 3339, in UTC.
impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Ok(time) = OffsetDateTime::from_unix_timestamp(self.0) else {
            return write!(f, "{} seconds after 1970", self.0);
        };
        let (year, month, day) = time.to_calendar_date();
        let (hour, minute, second) = time.to_hms();
        write!(f, "{year:04}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z", u8::from(month))
    }
}

/// Text that is no time.
#[derive(Debug, thiserror::Error)]
#[error("not an RFC 3339 time such as 2026-01-31T12:00:00Z ({0})")]
pub struct BadTime(#[from] ::time::error::Parse);

impl FromStr for WallTime {
    type Err = BadTime;

    fn from_str(text: &str) -> Result<Self, BadTime> {
        Ok(Self(OffsetDateTime::parse(text, &Rfc3339)?.unix_timestamp()))
    }
}

impl serde::Serialize for WallTime {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The instants from `from` to `until`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub from: WallTime,
    pub until: WallTime,
}

impl Window {
    pub const ALWAYS: Self = Self { from: WallTime::MIN, until: WallTime::MAX };

    /// Just one instant.
    pub const fn at(instant: WallTime) -> Self {
        Self { from: instant, until: instant }
    }

    /// `from`, and every later instant.
    pub const fn not_before(from: WallTime) -> Self {
        Self { from, until: WallTime::MAX }
    }

    /// Whether `instant` is one of these.
    pub fn contains(self, instant: WallTime) -> bool {
        self.from <= instant && instant <= self.until
    }

    /// The instants in both, if there are any.
    pub fn intersect(self, other: Self) -> Option<Self> {
        let both = Self { from: self.from.max(other.from), until: self.until.min(other.until) };
        (both.from <= both.until).then_some(both)
    }
}

/// Time since boot. It never jumps, and unlike `Instant` it goes on while the machine sleeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uptime {
    micros: u64,
}

impl Uptime {
    /// The instant `span` after the boot.
    pub const fn from_boot(span: Duration) -> Self {
        Self { micros: span.as_micros() as u64 }
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros.saturating_sub(earlier.micros))
    }
}

impl Add<Duration> for Uptime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let span = span.as_micros().try_into().unwrap_or(u64::MAX);
        Self { micros: self.micros.saturating_add(span) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_any_offset_and_prints_utc() {
        let time: WallTime = "2026-03-01T01:30:00+02:00".parse().unwrap();
        assert_eq!(time.to_string(), "2026-02-28T23:30:00Z");
        assert!("2026-03-01".parse::<WallTime>().is_err());
    }

    #[test]
    fn windows_include_both_ends() {
        let [one, two, three] = [1, 2, 3].map(WallTime::from_unix);
        let early = Window { from: one, until: two };
        assert_eq!(early.intersect(Window::not_before(two)), Some(Window::at(two)));
        assert_eq!(early.intersect(Window::at(three)), None);
    }
}
