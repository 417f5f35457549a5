//! Why text is not zone text.

use std::path::Path;

use hickory_proto::rr::RecordType;

use super::types::TypeText;
use crate::values::text::{Escaped, FileError};

/// A fault and the line that it is on, counted from 1.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Error {
    pub line: usize,
    pub cause: Cause,
}

impl Error {
    /// With the name of the file that the text came from.
    pub fn in_file(self, path: &Path) -> FileError {
        FileError::at_line(path, self.line, self.cause)
    }
}

/// What is wrong with a word or an entry.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("expected {what}, found `{}`", Escaped(.found))]
    Expected { what: &'static str, found: String },
    #[error("the line ends where {0} should be")]
    Missing(&'static str),
    #[error("{0} is never closed")]
    Unclosed(&'static str),
    #[error("the record has no owner name, and none comes before it")]
    NoOwner,
    #[error("{0} is too long")]
    TooLong(&'static str),
    #[error("{} data is read only in the generic form `\\# length hex`", TypeText(*.0))]
    GenericOnly(RecordType),
}

impl Cause {
    /// The error for finding `found`, which is shown cut short, in place of `what`.
    pub(super) fn expected(what: &'static str, found: &str) -> Self {
        const SHOWN: usize = 40;
        let more = if found.chars().nth(SHOWN).is_some() { "..." } else { "" };
        Self::Expected { what, found: found.chars().take(SHOWN).chain(more.chars()).collect() }
    }
}
