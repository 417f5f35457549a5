//! Domain names in wire form (RFC 1035 sections 3.1 and 4.1.4).

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::bytes::{Malformed, u16_at};
use super::header::Header;

/// The longest name, in bytes of wire form.
pub const MAX_NAME: usize = 255;
/// A name has at most 127 labels, so no honest one needs more pointers than that.
const MAX_POINTERS: usize = 127;

/// Follows the name at `at`, giving `visit` each label with its length byte, the root's too.
/// Returns where the name's own bytes end.
pub fn walk(
    mut message: &[u8],
    mut at: usize,
    mut visit: impl FnMut(&[u8]),
) -> Result<usize, Malformed> {
    let (mut end, mut length, mut pointers, mut start) = (None, 0, 0, at);
    loop {
        let size = usize::from(*message.get(at).ok_or(Malformed::CutShort)?);
        if size >= 0xc0 {
            let target = usize::from(u16_at(message, at)? & 0x3fff);
            pointers += 1;
            if !(Header::SIZE..start).contains(&target) || pointers > MAX_POINTERS {
                return Err(Malformed::Name);
            }
            end.get_or_insert(at + 2);
            // All that a pointer leads to precedes its name, so a message's end can be cut off.
            message = &message[..start];
            (at, start) = (target, target);
            continue;
        }
        length += 1 + size;
        if size > 63 || length > MAX_NAME {
            return Err(Malformed::Name);
        }
        visit(message.get(at..=at + size).ok_or(Malformed::CutShort)?);
        at += 1 + size;
        if size == 0 {
            return Ok(end.unwrap_or(at));
        }
    }
}

/// Appends the name at `at` without compression, and returns where its own bytes end.
pub fn expand(message: &[u8], at: usize, out: &mut Vec<u8>) -> Result<usize, Malformed> {
    walk(message, at, |label| out.extend_from_slice(label))
}

/// An uncompressed name, then each of its ancestors up to the root.
pub fn suffixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |name| match name.first()? {
        0 => None,
        &size => name.get(1 + usize::from(size)..),
    })
}

/// Whether `name` is `zone` or lies below it. Both are uncompressed and in lower case.
pub fn is_within(name: &[u8], zone: &[u8]) -> bool {
    name.ends_with(zone) && suffixes(name).any(|suffix| suffix.len() == zone.len())
}

/// The uncompressed, lower-case wire form.
pub fn to_wire(name: &Name) -> Vec<u8> {
    let mut wire = Vec::new();
    for label in name.iter() {
        wire.push(label.len() as u8);
        wire.extend(label.iter().map(u8::to_ascii_lowercase));
    }
    wire.push(0);
    wire
}

/// An uncompressed name as a value, escaped when it is printed.
pub fn from_wire(wire: &[u8]) -> Result<Name, Malformed> {
    let labels = suffixes(wire).filter_map(|rest| rest.get(1..=usize::from(*rest.first()?)));
    Name::from_labels(labels.filter(|label| !label.is_empty())).map_err(|_| Malformed::Name)
}

/// The zones under `in-addr.arpa` or `ip6.arpa` that hold exactly the addresses of `network`.
pub fn reverse_zones(network: IpNet) -> Vec<Name> {
    let bits_per_label = if network.addr().is_ipv4() { 8 } else { 4 };
    let labels = network.prefix_len().div_ceil(bits_per_label);
    let subnets = network.subnets(labels * bits_per_label).into_iter().flatten();
    subnets.map(|subnet| Name::from(subnet.addr()).trim_to(usize::from(labels) + 2)).collect()
}

/// Why text that someone typed is no domain name.
#[derive(Debug, thiserror::Error)]
#[error("`{text}` is not a domain name: {cause}")]
pub struct BadName {
    text: String,
    cause: &'static str,
}

/// Reads a name as people type it in a config or on the command line: in any letter case, with
/// or without the final dot.
pub fn parse(text: &str) -> Result<Name, BadName> {
    let bad = |cause| BadName { text: text.into(), cause };
    let lower = text.trim().to_ascii_lowercase();
    if lower == "." {
        return Ok(Name::root());
    }
    if lower.parse::<std::net::IpAddr>().is_ok() {
        return Err(bad("it is an address"));
    }
    if !lower.is_ascii() {
        return Err(bad("write it in its xn-- form"));
    }
    if !lower.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err(bad("only letters, digits, `-`, `_` and dots may appear"));
    }
    let labels = lower.strip_suffix('.').unwrap_or(&lower).split('.').map(str::as_bytes);
    Name::from_labels(labels).map_err(|_| bad("a label is empty, or it is too long"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(body: &[u8], at: usize) -> Result<(Vec<u8>, usize), Malformed> {
        let mut out = Vec::new();
        let end = expand(&[&[0; 12], body].concat(), at, &mut out)?;
        Ok((out, end))
    }

    #[test]
    fn follows_pointers_backwards_only() {
        assert_eq!(expanded(b"\x01a\0\x01b\xc0\x0c", 15), Ok((b"\x01b\x01a\0".to_vec(), 19)));
        assert_eq!(expanded(b"\x01a\xc0\x0c", 12), Err(Malformed::Name), "a loop");
        assert_eq!(expanded(b"\xc0\x0e\0", 12), Err(Malformed::Name), "forwards");
        assert_eq!(expanded(b"\xc0\x02", 12), Err(Malformed::Name), "into the header");
        assert_eq!(expanded(b"\x02\xc0\x0c\0", 13), Err(Malformed::CutShort), "back, then past");
    }

    #[test]
    fn refuses_long_and_cut_names() {
        assert!(expanded(&[b"\x01a".repeat(127), vec![0]].concat(), 12).is_ok());
        assert_eq!(expanded(&[b"\x01a".repeat(128), vec![0]].concat(), 12), Err(Malformed::Name));
        assert_eq!(expanded(b"\x41a", 12), Err(Malformed::Name));
        assert_eq!(expanded(b"\x05ab", 12), Err(Malformed::CutShort));
    }

    #[test]
    fn typed_names_ignore_case_and_the_final_dot() {
        let name = parse(" DNS.Example ").unwrap();
        assert_eq!(to_wire(&name), b"\x03dns\x07example\0");
        assert_eq!(from_wire(&to_wire(&name)), Ok(parse("dns.example.").unwrap()));
        for bad in ["", "a..b", "192.0.2.1", "dns.example:853", "bücher.example"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
