//! The values that single words stand for.

use std::str::FromStr;

use data_encoding::{BASE64_NOPAD, HEXLOWER_PERMISSIVE};
use hickory_proto::rr::RecordType;

use super::error::Cause;
use super::types::{self, Mnemonics};
use crate::values::time::WallTime;

/// Reads a mnemonic in any letter case, or `TYPE123`.
pub fn parse_type(word: &str) -> Result<RecordType, Cause> {
    types::find_type(word).ok_or_else(|| Cause::expected("a record type", word))
}

/// A number or an address. `what` names it in an error.
pub fn value<T: FromStr>(word: &str, what: &'static str) -> Result<T, Cause> {
    word.parse().map_err(|_| Cause::expected(what, word))
}

/// A number, or its mnemonic in any letter case and with or without hyphens.
pub fn mnemonic(word: &str, known: Mnemonics, what: &'static str) -> Result<u8, Cause> {
    let plain = |text: &str| text.replace('-', "").to_ascii_uppercase();
    value(word, what).or_else(|error| {
        known.iter().find(|(_, name)| plain(name) == plain(word)).map(|pair| pair.0).ok_or(error)
    })
}

/// A number of seconds, or a span such as `1h30m`.
pub fn seconds(word: &str) -> Result<u32, Cause> {
    const UNITS: [(char, u32); 5] =
        [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400), ('w', 604_800)];
    let add = |total: u32, part: &str| {
        let with_unit =
            UNITS.iter().find_map(|&(unit, span)| Some((part.strip_suffix(unit)?, span)));
        let (digits, span) = with_unit.unwrap_or((part, 1));
        total.checked_add(digits.parse::<u32>().ok()?.checked_mul(span)?)
    };
    let total = word.to_ascii_lowercase().split_inclusive(char::is_alphabetic).try_fold(0, add);
    total.ok_or_else(|| Cause::expected("a TTL", word))
}

/// RFC 4034 section 3.2. The field wraps in 2106.
pub fn time(word: &str) -> Option<u32> {
    if word.len() != 14 || !word.is_ascii() {
        return word.parse().ok();
    }
    let [month, day, hour, minute, second] = [4, 6, 8, 10, 12].map(|at| &word[at..at + 2]);
    let time = format!("{}-{month}-{day}T{hour}:{minute}:{second}Z", &word[..4]);
    Some(time.parse::<WallTime>().ok()?.unix() as u32)
}

/// Bytes in hexadecimal.
pub fn hex(digits: &str) -> Result<Vec<u8>, Cause> {
    HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).map_err(|_| {
        match digits.find(|digit: char| !digit.is_ascii_hexdigit()) {
            Some(at) => Cause::expected("hexadecimal digits", &digits[at..]),
            None => Cause::expected("an even number of hexadecimal digits", digits),
        }
    })
}

/// Bytes in base64, padded or not.
pub fn base64(text: &str) -> Result<Vec<u8>, Cause> {
    let digits = text.trim_end_matches('=');
    BASE64_NOPAD.decode(digits.as_bytes()).map_err(|_| {
        match digits.find(|digit: char| !digit.is_ascii_alphanumeric() && !"+/".contains(digit)) {
            Some(at) => Cause::expected("base64 digits", &text[at..]),
            None => Cause::expected("complete base64 data", text),
        }
    })
}

/// Appends `bytes` after their length.
pub fn put_counted(bytes: &[u8], what: &'static str, out: &mut Vec<u8>) -> Result<(), Cause> {
    out.push(bytes.len().try_into().map_err(|_| Cause::TooLong(what))?);
    out.extend(bytes);
    Ok(())
}
