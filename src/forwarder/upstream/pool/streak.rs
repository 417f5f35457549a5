//! Tells an upstream's fault from one name's.

use crate::dns::wire::question::Question;
use crate::forwarder::upstream::limits::LONG_STREAK;

/// Counts the names in a row that something happened to. A name that is asked several times, as
/// for A and AAAA, counts once.
#[derive(Default)]
pub struct Streak {
    last: Option<Question>,
    names: u32,
}

impl Streak {
    /// Returns whether the name is another than the last.
    pub fn add(&mut self, question: &Question) -> bool {
        let is_new = self.last.as_ref().is_none_or(|it| it.key().name() != question.key().name());
        if is_new {
            self.last = Some(question.clone());
            self.names = self.names.saturating_add(1);
        }
        is_new
    }

    /// How many names in a row there have been.
    pub fn names(&self) -> u32 {
        self.names
    }

    /// Whether it is too long for the names to be at fault.
    pub fn is_long(&self) -> bool {
        self.names >= LONG_STREAK
    }

    /// Starts the count again from nothing.
    pub fn end(&mut self) {
        *self = Self::default();
    }
}
