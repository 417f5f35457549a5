//! RDATA from its words.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::BASE32_DNSSEC;
use hickory_proto::rr::{Name, RecordType};

use super::error::Cause;
use super::name::parse_name;
use super::types::{self, Field};
use super::words::{base64, hex, mnemonic, parse_type, put_counted, seconds, time, value};
use super::{lexer, service};
use crate::dns::wire::record::put_name;

/// The RDATA that `words` spell for a record of type `kind`.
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
