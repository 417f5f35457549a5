//! Text from outside: files however they were saved, and strings from the network.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// Larger than any config, chain or CA bundle, and small enough for a router's memory.
const MAX_FILE_BYTES: u64 = 8 << 20;

/// A file that cannot be used, shown as `path:line: cause`.
#[derive(Debug, thiserror::Error)]
pub struct FileError {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl FileError {
    pub fn new(path: &Path, cause: impl fmt::Display) -> Self {
        Self { path: path.into(), line: None, cause: cause.to_string() }
    }

    /// An error at a line of the file, counted from 1.
    pub fn at_line(path: &Path, line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), ..Self::new(path, cause) }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.path.display(), self.cause),
            None => write!(f, "{}: {}", self.path.display(), self.cause),
        }
    }
}

/// Reads a text file; see [`decode`].
pub fn read(path: &Path) -> Result<String, FileError> {
    Ok(decode(&read_bytes(path)?))
}

/// Reads a whole file, unless it is larger than [`MAX_FILE_BYTES`].
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, FileError> {
    let read = || -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    let bytes = read().map_err(|error| FileError::new(path, error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(FileError::new(path, format_args!("larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
///
/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and an error with a line
/// number wherever a parser meets them.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Joined files carry marks in the middle, DOS editors end with Ctrl-Z, and text pasted from
    // a web page has no-break spaces.
    text.trim_end_matches('\x1a')
        .replace('\u{feff}', "")
        .replace('\u{a0}', " ")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Shows a value as one line of printable ASCII, so that a peer cannot forge log lines or steer
/// a terminal.
pub struct Escaped<T>(pub T);

impl<T: fmt::Display> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|character| match character {
            ' '..='~' => f.write_char(character),
            _ => write!(f, "{}", character.escape_default()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_the_same() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for bytes in [
            b"\xef\xbb\xbfa b\r\nc\r\n\x1a".to_vec(),
            b"a\xc2\xa0b\rc\r".to_vec(),
            utf16("\u{feff}a b\r\nc\r\n", u16::to_le_bytes),
            utf16("\u{feff}a b\nc\n", u16::to_be_bytes),
            utf16("a b\nc\n", u16::to_le_bytes),
            utf16("a b\nc\n", u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes), "a b\nc\n", "{bytes:?}");
        }
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(Escaped("a\n\x1b[2J\u{202e}").to_string(), r"a\n\u{1b}[2J\u{202e}");
    }
}
