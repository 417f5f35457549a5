//! When to fetch an anchor zone's key set because no handshake has shown it (RFC 5011 section 2.3).

use std::time::Duration;

use crate::values::time::{DAY, HOUR, Uptime};

/// Time enough for the first handshakes, which usually make a fetch needless.
const AFTER_START: Duration = Duration::from_secs(10);
const LONGEST_INTERVAL: Duration = Duration::from_secs(15 * DAY.as_secs());

/// When an anchor zone's keys are next fetched, and how soon again if that fails.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refresh {
    pub due: Uptime,
    retry: Duration,
}

impl Refresh {
    /// The schedule of a zone whose keys have not been seen since the start.
    pub fn first(now: Uptime) -> Self {
        Self { due: now + AFTER_START, retry: HOUR }
    }

    /// `span` is the key set's TTL or what is left of its signature, whichever is less.
    pub fn after_sighting(now: Uptime, span: Duration) -> Self {
        let interval = (span / 2).clamp(HOUR, LONGEST_INTERVAL);
        Self { due: now + interval, retry: (span / 10).clamp(HOUR, DAY) }
    }

    /// Whether a fetch is due. If so, the retry is booked, for a sighting to cancel.
    pub fn take(&mut self, now: Uptime) -> bool {
        let is_due = self.due <= now;
        if is_due {
            self.due = now + self.retry;
        }
        is_due
    }
}
