//! Why no chain could be collected.

use std::{fmt, io};

use super::limits::{MAX_ALIASES, MAX_CHAIN_BYTES, MAX_QUESTIONS};
use crate::proof::answer::{Ask, BadReply};

/// The question at which collecting stopped, and why.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    ask: Box<Ask>,
    pub cause: Cause,
}

/// What went wrong with a question.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Network(#[from] io::Error),
    #[error("{0}")]
    Reply(#[from] BadReply),
    #[error("the response lacks the signed records that prove it; does the resolver do DNSSEC?")]
    Unproved,
    #[error("no trust anchor covers the name")]
    NoAnchor,
    #[error("an alias does not lead to a valid name")]
    BadAlias,
    #[error("more than {MAX_ALIASES} aliases")]
    TooManyAliases,
    #[error("more than {MAX_QUESTIONS} questions")]
    TooManyQuestions,
    #[error("the chain is larger than {MAX_CHAIN_BYTES} bytes")]
    TooLarge,
}

impl Cause {
    /// Names the question that this went wrong for.
    pub(super) fn at(self, ask: &Ask) -> Error {
        Error { ask: ask.clone().into(), cause: self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot collect {}: {}", self.ask, self.cause)
    }
}
