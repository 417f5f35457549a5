//! A mistake in the config's text.

use std::path::Path;

use toml::Spanned;

use crate::values::text::FileError;

/// What is wrong, and at which byte of the text.
pub struct Flaw {
    pub offset: Option<usize>,
    pub cause: String,
}

impl Flaw {
    /// A mistake in this value.
    pub fn at<T>(value: &Spanned<T>, cause: impl ToString) -> Self {
        Self { offset: Some(value.span().start), cause: cause.to_string() }
    }

    /// With the file's name and the line.
    pub fn locate(self, text: &str, path: &Path) -> FileError {
        let line = |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        FileError { path: path.into(), line: self.offset.map(line), cause: self.cause }
    }
}
