//! Whether an upstream works.

use super::streak::Streak;
use crate::dns::wire::question::Question;
use crate::forwarder::upstream::failure::Failure;

/// What is known against one upstream. None of it keeps a query from an upstream that is its only
/// hope, so a wrong suspicion costs no answer.
#[derive(Default)]
pub struct Health {
    /// Why no connection can be made. An accepted handshake ends this.
    unreachable: Option<Failure>,
    /// Why its connections give no answers. Only an answer ends this.
    mute: Option<Failure>,
    /// Whether a connection has stalled since it last answered.
    has_stalled: bool,
    /// Names that got no DNS message back.
    unanswered: Streak,
    /// Names that got SERVFAIL, REFUSED or the like.
    declined: Streak,
}

impl Health {
    /// Why it is down, if it is.
    pub fn failure(&self) -> Option<&Failure> {
        self.unreachable.as_ref().or(self.mute.as_ref())
    }

    /// Whether it is neither down nor suspected for a stall.
    pub(super) fn is_sound(&self) -> bool {
        self.failure().is_none() && !self.has_stalled
    }

    /// Whether connecting has failed since its last accepted handshake.
    pub(super) fn is_unreachable(&self) -> bool {
        self.unreachable.is_some()
    }

    /// Whether it answers, but declines every name.
    pub(super) fn is_useless(&self) -> bool {
        self.declined.is_long()
    }

    /// A handshake was accepted.
    pub(super) fn connected(&mut self) {
        self.unreachable = None;
    }

    /// An attempt to connect has failed.
    pub(super) fn cannot_connect(&mut self, failure: Failure) {
        self.unreachable = Some(failure);
    }

    /// A connection has gone silent while it owed answers.
    pub(super) fn stalled(&mut self) {
        self.has_stalled = true;
    }

    /// A query got no DNS message back. Returns whether that takes the upstream down.
    pub(super) fn left_unanswered(&mut self, question: &Question, failure: &Failure) -> bool {
        self.unanswered.add(question);
        self.unanswered.is_long() && self.mute.replace(failure.clone()).is_none()
    }

    /// A DNS message came back, if only for a probe.
    pub(super) fn responded(&mut self) {
        (self.mute, self.has_stalled) = (None, false);
        self.unanswered.end();
    }

    /// An answer of use came back, which ends the streak of declined names.
    pub(super) fn helped(&mut self) {
        self.declined.end();
    }

    /// Returns the number of names declined in a row, if this is a further one.
    pub(super) fn declined(&mut self, question: &Question) -> Option<u32> {
        self.declined.add(question).then(|| self.declined.names())
    }
}
