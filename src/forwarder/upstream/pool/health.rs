//! What is known of one upstream: whether it works, how fast, and when to try it again.

use std::time::Duration;

use crate::forwarder::upstream::Failure;
use crate::forwarder::upstream::limits::*;
use crate::values::time::Uptime;

/// Why a connection is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A query has nowhere to go.
    Urgent,
    /// Queries are being served meanwhile.
    Background,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Connecting,
    Handshaking,
    Over,
}

#[derive(Default)]
pub struct Health {
    /// Why it is down, if it is.
    failure: Option<Failure>,
    failures: u32,
    fruitless: u8,
    /// Answers in a row that were no help.
    declines: u32,
    /// The newest attempt. Older ones may still be running.
    attempt: Option<(Uptime, Phase)>,
    latency: Duration,
    /// When `latency` was last measured by an answer. Until then it is the time to connect.
    measured: Option<Uptime>,
}

impl Health {
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    pub fn is_connecting(&self) -> bool {
        self.attempt.is_some_and(|(_, phase)| phase != Phase::Over)
    }

    /// Books an attempt if one is due.
    pub fn try_attempt(&mut self, need: Need, now: Uptime) -> bool {
        let is_due = self.attempt.is_none_or(|(started, phase)| {
            let gap = match (phase, need) {
                // Waiting for the kernel to send its SYN again would take too long.
                (Phase::Connecting, Need::Urgent) => RETRY_GAP,
                (Phase::Handshaking, Need::Urgent) => HANDSHAKE_GRACE,
                (Phase::Connecting | Phase::Handshaking, Need::Background) => Duration::MAX,
                (Phase::Over, Need::Urgent) if self.failure.is_none() => Duration::ZERO,
                (Phase::Over, Need::Urgent) => RETRY_GAP,
                (Phase::Over, Need::Background) => {
                    (RETRY_GAP * (1 << self.failures.min(16))).min(LONGEST_BACK_OFF)
                }
            };
            now.since(started) >= gap
        });
        if is_due {
            self.attempt = Some((now, Phase::Connecting));
        }
        is_due
    }

    /// The attempt that began at `started` has its TCP connection.
    pub fn reached(&mut self, started: Uptime) {
        self.advance(started, Phase::Handshaking);
    }

    pub fn connected(&mut self, round_trip: Duration) {
        self.attempt = self.attempt.map(|(started, _)| (started, Phase::Over));
        (self.failure, self.failures) = (None, 0);
        if self.measured.is_none() {
            self.latency = round_trip;
        }
    }

    pub fn attempt_failed(&mut self, started: Uptime, failure: Failure) {
        self.advance(started, Phase::Over);
        self.fail(failure);
    }

    pub fn fail(&mut self, failure: Failure) {
        self.failure = Some(failure);
        self.failures = self.failures.saturating_add(1 + u32::from(self.fruitless));
    }

    /// A connection ended with queries on it and no answer. Returns whether that is now a habit.
    pub fn was_fruitless(&mut self) -> bool {
        self.fruitless = self.fruitless.saturating_add(1);
        self.fruitless >= FRUITLESS_CONNECTIONS
    }

    pub fn answered(&mut self, conclusively: bool) {
        self.fruitless = 0;
        self.declines = if conclusively { 0 } else { self.declines.saturating_add(1) };
    }

    pub fn declines(&self) -> u32 {
        self.declines
    }

    pub fn measure(&mut self, latency: Duration, now: Uptime) {
        let is_recent = self.measured.is_some_and(|at| now.since(at) < LATENCY_HALF_LIFE);
        self.latency = if is_recent { (self.latency * 7 + latency) / 8 } else { latency };
        self.measured = Some(now);
    }

    pub fn latency(&self) -> Option<Duration> {
        self.measured.map(|_| self.latency)
    }

    /// The upstream with the least gets the next query.
    pub fn cost(&self, now: Uptime) -> u128 {
        let halvings =
            self.measured.map_or(0, |at| now.since(at).as_secs() / LATENCY_HALF_LIFE.as_secs());
        self.latency.as_nanos() >> halvings.min(32)
    }

    pub fn patience(&self) -> Duration {
        (self.latency * 3).clamp(LEAST_PATIENCE, MOST_PATIENCE)
    }

    /// On another network, or with another clock, past failures say nothing.
    pub fn forgive(&mut self) {
        *self = Self { latency: self.latency, measured: self.measured, ..Self::default() };
    }

    fn advance(&mut self, started: Uptime, to: Phase) {
        if let Some((_, phase)) =
            self.attempt.as_mut().filter(|(at, phase)| *at == started && *phase != Phase::Over)
        {
            *phase = to;
        }
    }
}
