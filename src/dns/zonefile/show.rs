//! RDATA as zone text, in printable ASCII whatever its bytes.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::{BASE32_DNSSEC, BASE64, HEXUPPER};
use hickory_proto::rr::RecordType;

use super::name::NameText;
use super::service;
use super::types::{self, Field, TypeText};
use crate::dns::wire::record::{take, take_name};
use crate::values::time::WallTime;

/// Shows the RDATA of a type by its fields, or else in the generic form (RFC 3597 section 5).
pub struct RdataText<'a>(pub RecordType, pub &'a [u8]);

impl fmt::Display for RdataText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (fields, mut rest, mut words) = (types::fields(self.0), self.1, Vec::new());
        let read = fields.iter().try_for_each(|&field| show(field, &mut rest, &mut words));
        if read.is_some() && rest.is_empty() && !fields.is_empty() {
            return f.write_str(&words.join(" "));
        }
        write!(f, "\\# {} {}", self.1.len(), HEXUPPER.encode(self.1))
    }
}

/// Takes one field off `rest`, and adds its words.
fn show(field: Field, rest: &mut &[u8], words: &mut Vec<String>) -> Option<()> {
    use Field::*;
    let word = match field {
        U8 | Algorithm | DigestType | Usage | Selector | Matching => {
            take::<1>(rest).ok()?[0].to_string()
        }
        U16 => number(rest)?.to_string(),
        U32 | Seconds => u32::from_be_bytes(take(rest).ok()?).to_string(),
        Time => {
            let time = WallTime::from_unix(u32::from_be_bytes(take(rest).ok()?).into());
            time.to_string().chars().filter(char::is_ascii_digit).collect()
        }
        Type => TypeText(number(rest)?.into()).to_string(),
        Ipv4 => Ipv4Addr::from(take::<4>(rest).ok()?).to_string(),
        Ipv6 => Ipv6Addr::from(take::<16>(rest).ok()?).to_string(),
        Domain => NameText(&take_name(rest).ok()?).to_string(),
        Text => quoted(counted(rest)?),
        Tail => quoted(std::mem::take(rest)),
        Salt => match counted(rest)? {
            [] => "-".into(),
            salt => HEXUPPER.encode(salt),
        },
        Hash => BASE32_DNSSEC.encode(counted(rest)?),
        Hex => HEXUPPER.encode(std::mem::take(rest)),
        Base64 => BASE64.encode(std::mem::take(rest)),
        Texts | Bitmap | ServiceParameters => {
            while !rest.is_empty() {
                match field {
                    Texts => show(Text, rest, words)?,
                    Bitmap => bitmap_window(rest, words)?,
                    _ => words.push(parameter(rest)?),
                }
            }
            return Some(());
        }
    };
    words.push(word);
    Some(())
}

fn bitmap_window(rest: &mut &[u8], words: &mut Vec<String>) -> Option<()> {
    let [window] = take(rest).ok()?;
    let bits = counted(rest).filter(|bits| bits.len() <= 32)?;
    let listed = (0..bits.len() * 8).filter(|bit| bits[bit / 8] & 0x80 >> (bit % 8) != 0);
    let kinds = listed.map(|bit| u16::from_be_bytes([window, bit as u8]));
    words.extend(kinds.map(|kind| TypeText(kind.into()).to_string()));
    Some(())
}

/// RFC 9460 section 2.1.
fn parameter(rest: &mut &[u8]) -> Option<String> {
    let (key, length) = (number(rest)?, number(rest)?);
    let (value, mut items) = (&mut rest.split_off(..length.into())?, Vec::new());
    let name = service::KEYS.get(usize::from(key)).copied().unwrap_or_default();
    let field = match name {
        "alpn" => Field::Text,
        "port" => Field::U16,
        "ipv4hint" => Field::Ipv4,
        "ipv6hint" => Field::Ipv6,
        "ech" => Field::Base64,
        _ => return Some(format!("key{key}={}", quoted(value))),
    };
    while !value.is_empty() {
        show(field, value, &mut items)?;
    }
    Some(format!("{name}={}", items.join(",").replace("\",\"", ",")))
}

fn number(rest: &mut &[u8]) -> Option<u16> {
    take(rest).ok().map(u16::from_be_bytes)
}

fn counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let [length] = take(rest).ok()?;
    rest.split_off(..length.into())
}

fn quoted(bytes: &[u8]) -> String {
    let letters = bytes.iter().map(|&byte| match byte {
        b'"' | b'\\' => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).into(),
        _ => format!("\\{byte:03}"),
    });
    format!("\"{}\"", letters.collect::<String>())
}
