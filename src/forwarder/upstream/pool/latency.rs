//! How fast an upstream answers, apart from the names that are slow anywhere.

use std::time::Duration;

use super::streak::Streak;
use crate::dns::wire::question::Question;
use crate::forwarder::upstream::limits::{LATENCY_HALF_LIFE, LEAST_PATIENCE, MOST_PATIENCE};
use crate::values::time::Uptime;

/// An answer is an outlier if it takes this much more than twice the usual time.
const JITTER: Duration = Duration::from_millis(10);
/// No outlier counts for more than this beyond that.
const LARGEST_EXCESS: Duration = Duration::from_millis(200);

/// A smoothed time to an answer.
#[derive(Default)]
pub struct Latency {
    usual: Duration,
    /// When an answer last changed `usual`. Until then it is a handshake's round trip.
    measured: Option<Uptime>,
    has_answered: bool,
    outliers: Streak,
}

impl Latency {
    /// Takes a handshake's round trip for want of better.
    pub fn seed(&mut self, round_trip: Duration) {
        if self.measured.is_none() {
            self.usual = round_trip;
        }
    }

    /// Outliers count only from the second name in a row, and once for each name.
    pub fn measure(&mut self, question: &Question, taken: Duration, now: Uptime) {
        self.has_answered = true;
        if self.measured.is_none_or(|at| now.since(at) >= LATENCY_HALF_LIFE) {
            self.usual = self.usual.min(taken);
        }
        let ordinary = self.usual * 2 + JITTER;
        if taken <= ordinary {
            self.outliers.end();
        } else if !self.outliers.add(question) || self.outliers.names() == 1 {
            return;
        }
        self.blend(taken.min(ordinary + LARGEST_EXCESS), now);
    }

    /// Counts an answer that was no help as a late one.
    pub fn penalise(&mut self, now: Uptime) {
        self.blend(MOST_PATIENCE, now);
    }

    /// `None` before the first answer.
    pub fn usual(&self) -> Option<Duration> {
        self.has_answered.then_some(self.usual)
    }

    /// The upstream with the least gets the next query.
    pub fn cost(&self, now: Uptime) -> u128 {
        let halvings =
            self.measured.map_or(0, |at| now.since(at).as_secs() / LATENCY_HALF_LIFE.as_secs());
        self.usual.as_nanos() >> halvings.min(32)
    }

    /// How long an answer may take before it is late.
    pub fn patience(&self) -> Duration {
        (self.usual * 3).clamp(LEAST_PATIENCE, MOST_PATIENCE)
    }

    fn blend(&mut self, sample: Duration, now: Uptime) {
        self.usual = (self.usual * 7 + sample) / 8;
        self.measured = Some(now);
    }
}
