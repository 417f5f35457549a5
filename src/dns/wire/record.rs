//! Resource records in uncompressed wire form, with their RDATA left as bytes.

use std::ops::Range;

use hickory_proto::rr::{Name, RecordType};

/// The class of the internet.
pub const CLASS_IN: u16 = 1;

/// A resource record that stands by itself, outside any message.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record {
    pub owner: Name,
    pub kind: RecordType,
    pub class: u16,
    pub ttl: u32,
    /// At most 65,535 bytes, with no compression pointers.
    pub rdata: Vec<u8>,
}

/// Why bytes are not a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("is cut short")]
    CutShort,
    #[error("has a compression pointer")]
    Compressed,
    #[error("has a label or name that is too long")]
    LongName,
}

/// Which of a run of records is malformed, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("record {number} {cause}")]
pub struct BadRecord {
    /// Counted from 1.
    pub number: usize,
    pub cause: Malformed,
}

impl Record {
    /// Parses records that follow one another, to the last byte.
    pub fn parse_all(mut bytes: &[u8]) -> Result<Vec<Self>, BadRecord> {
        let mut records = Vec::new();
        while !bytes.is_empty() {
            let number = records.len() + 1;
            records.push(Self::take(&mut bytes).map_err(|cause| BadRecord { number, cause })?);
        }
        Ok(records)
    }

    fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let owner = take_name(bytes)?;
        let kind = u16::from_be_bytes(take(bytes)?).into();
        let class = u16::from_be_bytes(take(bytes)?);
        let ttl = u32::from_be_bytes(take(bytes)?);
        let length = u16::from_be_bytes(take(bytes)?);
        let rdata = bytes.split_off(..length.into()).ok_or(Malformed::CutShort)?;
        // Other damage inside RDATA spoils that record alone, and only if it is ever used.
        if names_in(kind, rdata) == Err(Malformed::Compressed) {
            return Err(Malformed::Compressed);
        }
        Ok(Self { owner, kind, class, ttl, rdata: rdata.to_vec() })
    }

    /// Appends its uncompressed wire form.
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_name(&self.owner, out);
        out.extend(u16::from(self.kind).to_be_bytes());
        out.extend(self.class.to_be_bytes());
        out.extend(self.ttl.to_be_bytes());
        out.extend((self.rdata.len() as u16).to_be_bytes());
        out.extend(&self.rdata);
    }

    /// The RDATA as it is signed (RFC 4034 section 6.2, RFC 6840 section 5.1).
    pub fn canonical_rdata(&self) -> Vec<u8> {
        let mut rdata = self.rdata.clone();
        if self.kind != RecordType::NSEC
            && let Ok(names) = names_in(self.kind, &rdata)
        {
            // Label lengths are below 64, so none of them is a letter.
            rdata[names].make_ascii_lowercase();
        }
        rdata
    }
}

/// How many bytes of `rdata` precede its names, and how many names follow, for the types that
/// RFC 4034 section 6.2 lists. In damaged RDATA the names may start beyond the end.
pub(super) fn name_layout(kind: RecordType, rdata: &[u8]) -> (usize, usize) {
    let after_string = |at: usize, _| at + 1 + rdata.get(at).map_or(0, |&length| length.into());
    match u16::from(kind) {
        // NS, MD, MF, CNAME, MB, MG, MR, PTR, NXT, DNAME, NSEC
        2..=5 | 7..=9 | 12 | 30 | 39 | 47 => (0, 1),
        6 | 14 | 17 => (0, 2),                   // SOA, MINFO, RP
        15 | 18 | 21 | 36 => (2, 1),             // MX, AFSDB, RT, KX
        24 | 46 => (18, 1),                      // SIG, RRSIG
        26 => (2, 2),                            // PX
        33 => (6, 1),                            // SRV
        35 => ((0..3).fold(4, after_string), 1), // NAPTR
        _ => (0, 0),
    }
}

/// The bytes that the uncompressed names in `rdata` take up.
fn names_in(kind: RecordType, rdata: &[u8]) -> Result<Range<usize>, Malformed> {
    let (offset, count) = name_layout(kind, rdata);
    let mut rest = rdata.get(offset..).ok_or(Malformed::CutShort)?;
    for _ in 0..count {
        while !take_label(&mut rest)?.is_empty() {}
    }
    Ok(offset..rdata.len() - rest.len())
}

/// Takes a fixed-size field off the front of `bytes`.
pub fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (field, rest) = bytes.split_first_chunk().ok_or(Malformed::CutShort)?;
    *bytes = rest;
    Ok(*field)
}

/// Takes an uncompressed name off the front of `bytes`.
pub fn take_name(bytes: &mut &[u8]) -> Result<Name, Malformed> {
    let mut name = Name::root();
    loop {
        match take_label(bytes)? {
            [] => return Ok(name),
            label => name = name.append_label(label).map_err(|_| Malformed::LongName)?,
        }
    }
}

fn take_label<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    match take(bytes)? {
        [length @ 0..64] => bytes.split_off(..length.into()).ok_or(Malformed::CutShort),
        [0xc0..=0xff] => Err(Malformed::Compressed),
        _ => Err(Malformed::LongName),
    }
}

/// Appends a name, uncompressed and in its own letter case.
pub fn put_name(name: &Name, out: &mut Vec<u8>) {
    for label in name {
        out.push(label.len() as u8);
        out.extend(label);
    }
    out.push(0);
}

#[cfg(test)]
mod tests {
    use super::*;

    const MX: &[u8] = b"\x01A\0\0\x0f\0\x01\0\0\0\x3c\0\x06\0A\x02Mx\0";

    fn fault(bytes: &[u8]) -> Option<Malformed> {
        Record::parse_all(bytes).err().map(|error| error.cause)
    }

    #[test]
    fn records_survive_a_round_trip_with_their_case() {
        let mut bytes = Vec::new();
        Record::parse_all(&MX.repeat(2)).unwrap().iter().for_each(|mx| mx.encode(&mut bytes));
        assert_eq!(bytes, MX.repeat(2));
    }

    #[test]
    fn every_cut_is_noticed() {
        for length in 1..MX.len() {
            assert_eq!(fault(&MX[..length]), Some(Malformed::CutShort));
        }
    }

    #[test]
    fn pointers_are_errors_in_names_and_data_elsewhere() {
        assert_eq!(fault(b"\xc0\0\0\x01\0\x01\0\0\0\0\0\0"), Some(Malformed::Compressed));
        assert_eq!(fault(b"\0\0\x05\0\x01\0\0\0\0\0\x02\xc0\0"), Some(Malformed::Compressed));
        assert_eq!(fault(b"\0\xff\0\0\x01\0\0\0\0\0\x02\xc0\0"), None);
    }

    #[test]
    fn names_end_at_255_bytes() {
        let record = |labels| [&b"\x01a".repeat(labels)[..], &[0; 11]].concat();
        assert_eq!(fault(&record(127)), None);
        assert_eq!(fault(&record(128)), Some(Malformed::LongName));
    }

    #[test]
    fn only_names_are_lowered_and_not_in_nsec() {
        let mx = Record::parse_all(MX).unwrap().remove(0);
        assert_eq!(mx.canonical_rdata(), b"\0A\x02mx\0");
        let with = |kind, rdata: &[u8]| Record { kind, rdata: rdata.into(), ..mx.clone() };
        assert_eq!(with(RecordType::NSEC, b"\x01B\0").canonical_rdata(), b"\x01B\0");
        let naptr = with(RecordType::NAPTR, b"AAAA\x01U\0\x01R\x01N\0");
        assert_eq!(naptr.canonical_rdata(), b"AAAA\x01U\0\x01R\x01n\0");
    }
}
