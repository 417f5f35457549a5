//! Names as text. hickory's own conversions take `\DDD` for octal; RFC 1035 has it decimal.

use std::fmt::{self, Write};

use hickory_proto::rr::Name;

use super::error::Cause;
use super::lexer;

/// Reads a name. One without a final dot is relative to `origin`.
pub fn parse_name(word: &str, origin: &Name) -> Result<Name, Cause> {
    match word {
        "@" => return Ok(origin.clone()),
        "." => return Ok(Name::root()),
        _ if !word.is_ascii() => return Err(Cause::expected("a name in ASCII (xn--) form", word)),
        _ => {}
    }
    let invalid = || Cause::expected("a domain name", word);
    let bytes = lexer::unescape(word)?;
    if bytes.iter().any(|&(byte, escaped)| !escaped && (byte == b'"' || !byte.is_ascii_graphic())) {
        return Err(invalid());
    }
    let dot = (b'.', false);
    let absolute = bytes.strip_suffix(&[dot]);
    let mut labels: Vec<Vec<u8>> = (absolute.unwrap_or(&bytes).split(|&byte| byte == dot))
        .map(|label| label.iter().map(|&(byte, _)| byte).collect())
        .collect();
    if absolute.is_none() {
        labels.extend(origin.iter().map(Vec::from));
    }
    Name::from_labels(labels).map_err(|_| invalid())
}

/// Shows a name as zone text: printable ASCII whatever its bytes.
pub struct NameText<'a>(pub &'a Name);

impl fmt::Display for NameText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.iter().len() == 0 {
            return f.write_char('.');
        }
        for label in self.0 {
            for &byte in label {
                match byte {
                    b'.' | b'\\' | b'"' | b';' | b'(' | b')' | b'@' | b'$' | b'#' => {
                        write!(f, "\\{}", char::from(byte))?;
                    }
                    b'!'..=b'~' => f.write_char(byte.into())?,
                    _ => write!(f, "\\{byte:03}")?,
                }
            }
            f.write_char('.')?;
        }
        Ok(())
    }
}
