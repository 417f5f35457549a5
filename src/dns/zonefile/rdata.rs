//! RDATA from its words.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use data_encoding::{BASE32_DNSSEC, BASE64_NOPAD, HEXLOWER_PERMISSIVE};
use hickory_proto::rr::{Name, RecordType};

use super::types::{self, Mnemonics, parse_type};
use super::{Cause, lexer, parse_name, service};
use crate::dns::wire::record::put_name;
use crate::values::time::WallTime;

#[derive(Clone, Copy)]
pub enum Field {
    U8,
    U16,
    U32,
    Seconds,
    Time,
    Type,
    Algorithm,
    DigestType,
    Usage,
    Selector,
    Matching,
    Ipv4,
    Ipv6,
    Domain,
    Text,
    /// A string without a length, running to the end of the RDATA.
    Tail,
    Salt,
    Hash,
    // The rest take all the words that remain.
    Texts,
    Hex,
    Base64,
    Bitmap,
    ServiceParameters,
}

pub fn parse(kind: RecordType, mut words: &[&str], origin: &Name) -> Result<Vec<u8>, Cause> {
    if let ["\\#", rest @ ..] = words {
        return generic(rest);
    }
    let fields = types::fields(kind);
    if fields.is_empty() {
        return Err(Cause::GenericOnly(kind));
    }
    let mut rdata = Vec::new();
    for field in fields {
        field.read(&mut words, origin, &mut rdata)?;
    }
    match words.first() {
        Some(extra) => Err(Cause::expected("the end of the record", extra)),
        None if rdata.len() > u16::MAX.into() => Err(Cause::TooLong("the record")),
        None => Ok(rdata),
    }
}

/// RFC 3597 section 5.
fn generic(words: &[&str]) -> Result<Vec<u8>, Cause> {
    let (length, digits) = words.split_first().ok_or(Cause::Missing("a length"))?;
    let rdata = hex(&digits.concat())?;
    if rdata.len() != usize::from(value::<u16>(length, "a length")?) {
        return Err(Cause::expected("the length of the data that follows", length));
    }
    Ok(rdata)
}

impl Field {
    fn read(self, words: &mut &[&str], origin: &Name, out: &mut Vec<u8>) -> Result<(), Cause> {
        let what = self.description();
        let count = match self {
            Self::Bitmap | Self::ServiceParameters => words.len(),
            Self::Texts | Self::Hex | Self::Base64 => words.len().max(1),
            _ => 1,
        };
        let all = words.split_off(..count).ok_or(Cause::Missing(what))?;
        let word = all.first().copied().unwrap_or_default();
        match self {
            Self::U8 => out.push(value(word, what)?),
            Self::U16 => out.extend(value::<u16>(word, what)?.to_be_bytes()),
            Self::U32 => out.extend(value::<u32>(word, what)?.to_be_bytes()),
            Self::Seconds => out.extend(seconds(word)?.to_be_bytes()),
            Self::Time => out.extend(time(word).ok_or(Cause::expected(what, word))?.to_be_bytes()),
            Self::Type => out.extend(u16::from(parse_type(word)?).to_be_bytes()),
            Self::Algorithm => out.push(mnemonic(word, types::ALGORITHMS, what)?),
            Self::DigestType => out.push(mnemonic(word, types::DIGESTS, what)?),
            Self::Usage => out.push(mnemonic(word, types::USAGES, what)?),
            Self::Selector => out.push(mnemonic(word, types::SELECTORS, what)?),
            Self::Matching => out.push(mnemonic(word, types::MATCHINGS, what)?),
            Self::Ipv4 => out.extend(value::<Ipv4Addr>(word, what)?.octets()),
            Self::Ipv6 => out.extend(value::<Ipv6Addr>(word, what)?.octets()),
            Self::Domain => put_name(&parse_name(word, origin)?, out),
            Self::Text | Self::Texts => {
                all.iter().try_for_each(|word| put_counted(&lexer::string(word)?, what, out))?;
            }
            Self::Tail => out.extend(lexer::string(word)?),
            Self::Salt if word == "-" => out.push(0),
            Self::Salt => put_counted(&hex(word)?, what, out)?,
            Self::Hash => {
                let hash = BASE32_DNSSEC.decode(word.as_bytes());
                put_counted(&hash.map_err(|_| Cause::expected(what, word))?, what, out)?;
            }
            Self::Hex => out.extend(hex(&all.concat())?),
            Self::Base64 => out.extend(base64(&all.concat())?),
            Self::Bitmap => put_bitmap(all, out)?,
            Self::ServiceParameters => service::put_parameters(all, out)?,
        }
        Ok(())
    }

    fn description(self) -> &'static str {
        match self {
            Self::U8 => "a number up to 255",
            Self::U16 => "a number up to 65535",
            Self::U32 | Self::Seconds => "a number",
            Self::Time => "a time as YYYYMMDDHHMMSS",
            Self::Type | Self::Bitmap => "a record type",
            Self::Algorithm => "an algorithm",
            Self::DigestType => "a digest type",
            Self::Usage => "a certificate usage",
            Self::Selector => "a selector",
            Self::Matching => "a matching type",
            Self::Ipv4 => "an IPv4 address",
            Self::Ipv6 => "an IPv6 address",
            Self::Domain => "a domain name",
            Self::Text | Self::Texts | Self::Tail | Self::ServiceParameters => "a string",
            Self::Salt => "a salt",
            Self::Hash => "a hash in base32hex",
            Self::Hex => "hexadecimal data",
            Self::Base64 => "base64 data",
        }
    }
}

pub fn value<T: FromStr>(word: &str, what: &'static str) -> Result<T, Cause> {
    word.parse().map_err(|_| Cause::expected(what, word))
}

fn mnemonic(word: &str, known: Mnemonics, what: &'static str) -> Result<u8, Cause> {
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
fn time(word: &str) -> Option<u32> {
    if word.len() != 14 || !word.is_ascii() {
        return word.parse().ok();
    }
    let [month, day, hour, minute, second] = [4, 6, 8, 10, 12].map(|at| &word[at..at + 2]);
    let time = format!("{}-{month}-{day}T{hour}:{minute}:{second}Z", &word[..4]);
    Some(time.parse::<WallTime>().ok()?.unix() as u32)
}

fn hex(digits: &str) -> Result<Vec<u8>, Cause> {
    HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).map_err(|_| {
        match digits.find(|digit: char| !digit.is_ascii_hexdigit()) {
            Some(at) => Cause::expected("hexadecimal digits", &digits[at..]),
            None => Cause::expected("an even number of hexadecimal digits", digits),
        }
    })
}

pub fn base64(text: &str) -> Result<Vec<u8>, Cause> {
    let digits = text.trim_end_matches('=');
    BASE64_NOPAD.decode(digits.as_bytes()).map_err(|_| {
        match digits.find(|digit: char| !digit.is_ascii_alphanumeric() && !"+/".contains(digit)) {
            Some(at) => Cause::expected("base64 digits", &text[at..]),
            None => Cause::expected("complete base64 data", text),
        }
    })
}

pub fn put_counted(bytes: &[u8], what: &'static str, out: &mut Vec<u8>) -> Result<(), Cause> {
    out.push(bytes.len().try_into().map_err(|_| Cause::TooLong(what))?);
    out.extend(bytes);
    Ok(())
}

/// RFC 4034 section 4.1.2.
fn put_bitmap(words: &[&str], out: &mut Vec<u8>) -> Result<(), Cause> {
    let mut windows = BTreeMap::<u8, Vec<u8>>::new();
    for word in words {
        let [window, bit] = u16::from(parse_type(word)?).to_be_bytes();
        let (bits, at) = (windows.entry(window).or_default(), usize::from(bit / 8));
        bits.resize(bits.len().max(at + 1), 0);
        bits[at] |= 0x80 >> (bit % 8);
    }
    for (window, bits) in windows {
        out.extend([window, bits.len() as u8]);
        out.extend(bits);
    }
    Ok(())
}
