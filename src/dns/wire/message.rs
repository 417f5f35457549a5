//! A checked view of a DNS message, which copies nothing (RFC 1035 section 4.1).

use std::ops::Range;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;

use super::edns::Opt;
use super::record::name_layout;
use super::{MAX_MESSAGE, Malformed, name, u16_at, u32_at};

/// Bits of [`Header::flags`].
pub mod flag {
    pub const RESPONSE: u16 = 0x8000;
    pub const OPCODE: u16 = 0x7800;
    pub const TRUNCATED: u16 = 0x0200;
    pub const RECURSION_DESIRED: u16 = 0x0100;
    pub const RECURSION_AVAILABLE: u16 = 0x0080;
    pub const AUTHENTIC_DATA: u16 = 0x0020;
    pub const CHECKING_DISABLED: u16 = 0x0010;
    pub const RCODE: u16 = 0x000f;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub id: u16,
    pub flags: u16,
    pub questions: u16,
    /// How many records each [`Section`] has.
    pub records: [u16; 3],
}

impl Header {
    pub const SIZE: usize = 12;

    pub fn read(message: &[u8]) -> Result<Self, Malformed> {
        let bytes: &[u8; Self::SIZE] = message.first_chunk().ok_or(Malformed::CutShort)?;
        let word = |index: usize| u16::from_be_bytes([bytes[2 * index], bytes[2 * index + 1]]);
        Ok(Self { id: word(0), flags: word(1), questions: word(2), records: [3, 4, 5].map(word) })
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let [answers, authorities, additionals] = self.records;
        let words = [self.id, self.flags, self.questions, answers, authorities, additionals];
        std::array::from_fn(|index| words[index / 2].to_be_bytes()[index % 2])
    }

    pub fn has(self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// Whether it is a response of FORMERR, SERVFAIL, NOTIMP or REFUSED without a question, as
    /// some servers send.
    pub fn is_bare_error(self) -> bool {
        self.has(flag::RESPONSE)
            && self.questions == 0
            && matches!(self.flags & flag::RCODE, 1 | 2 | 4 | 5)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Answer,
    Authority,
    Additional,
}

/// Where a record lies in its message.
#[derive(Clone, Debug)]
pub struct RecordAt {
    pub section: Section,
    /// The offset of the owner name, which starts the record.
    pub start: usize,
    pub kind: RecordType,
    pub class: u16,
    pub ttl: u32,
    pub rdata: Range<usize>,
}

impl RecordAt {
    pub fn ttl_offset(&self) -> usize {
        self.rdata.start - 6
    }

    /// How many bytes of the RDATA precede its names, and how many names follow. Only DNAME and
    /// the types of RFC 3597 section 4 may arrive compressed; all others are opaque.
    pub(super) fn names_in_rdata(&self, message: &[u8]) -> (usize, usize) {
        match u16::from(self.kind) {
            36 | 46 | 47 => (0, 0), // KX, RRSIG, NSEC
            _ => name_layout(self.kind, message.get(self.rdata.clone()).unwrap_or_default()),
        }
    }
}

/// A message with one question, whose names and record boundaries are all sound.
#[derive(Debug)]
pub struct Message<'a> {
    pub bytes: &'a [u8],
    pub header: Header,
    /// Name, type and class. Nothing precedes the name, so it is not compressed.
    pub question: &'a [u8],
    pub opt: Option<Opt<'a>>,
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        if bytes.len() > MAX_MESSAGE {
            return Err(Malformed::TooLong);
        }
        let header = Header::read(bytes)?;
        let mut message = Self { bytes, header, question: question_of(bytes)?, opt: None };
        let mut end = Header::SIZE + message.question.len();
        for record in message.walk() {
            let record = record?;
            if record.kind == RecordType::OPT
                && message.opt.replace(Opt::read(bytes, &record)?).is_some()
            {
                return Err(Malformed::Opt);
            }
            end = record.rdata.end;
        }
        if end != bytes.len() {
            return Err(Malformed::TrailingBytes);
        }
        Ok(message)
    }

    /// With the upper bits that EDNS adds.
    pub fn rcode(&self) -> ResponseCode {
        let high = self.opt.as_ref().map_or(0, |opt| opt.high_rcode);
        ResponseCode::from(high, (self.header.flags & flag::RCODE) as u8)
    }

    /// Every record, the OPT record too.
    pub fn records(&self) -> impl Iterator<Item = RecordAt> + use<'a> {
        self.walk().map_while(Result::ok)
    }

    /// A record's RDATA with its names uncompressed.
    pub fn expanded_rdata(&self, record: &RecordAt) -> Result<Vec<u8>, Malformed> {
        let (prefix, names) = record.names_in_rdata(self.bytes);
        let bytes = self.bytes.get(..record.rdata.end).ok_or(Malformed::CutShort)?;
        let mut at = record.rdata.start + prefix;
        let mut rdata = bytes.get(record.rdata.start..at).ok_or(Malformed::CutShort)?.to_vec();
        for _ in 0..names {
            at = name::expand(bytes, at, &mut rdata)?;
        }
        rdata.extend_from_slice(&bytes[at..]);
        Ok(rdata)
    }

    fn walk(&self) -> impl Iterator<Item = Result<RecordAt, Malformed>> + use<'a> {
        let (bytes, mut left) = (self.bytes, self.header.records);
        let mut at = Header::SIZE + self.question.len();
        std::iter::from_fn(move || {
            let index = left.iter().position(|&count| count > 0)?;
            left[index] -= 1;
            let section = [Section::Answer, Section::Authority, Section::Additional][index];
            Some(read_record(bytes, at, section).inspect(|record| at = record.rdata.end))
        })
    }
}

/// The single question of a message that may be damaged after it.
pub fn question_of(message: &[u8]) -> Result<&[u8], Malformed> {
    if Header::read(message)?.questions != 1 {
        return Err(Malformed::QuestionCount);
    }
    let name_end = name::walk(message, Header::SIZE, |_| {})?;
    message.get(Header::SIZE..name_end + 4).ok_or(Malformed::CutShort)
}

fn read_record(bytes: &[u8], start: usize, section: Section) -> Result<RecordAt, Malformed> {
    let at = name::walk(bytes, start, |_| {})?;
    let record = RecordAt {
        section,
        start,
        kind: u16_at(bytes, at)?.into(),
        class: u16_at(bytes, at + 2)?,
        ttl: u32_at(bytes, at + 4)?,
        rdata: at + 10..at + 10 + usize::from(u16_at(bytes, at + 8)?),
    };
    let bytes = bytes.get(..record.rdata.end).ok_or(Malformed::CutShort)?;
    let (prefix, names) = record.names_in_rdata(bytes);
    (0..names).try_fold(record.rdata.start + prefix, |at, _| name::walk(bytes, at, |_| {}))?;
    Ok(record)
}

#[cfg(test)]
mod tests {
    use super::super::samples::{Sample, record};
    use super::*;

    #[test]
    fn every_cut_and_any_extra_byte_is_refused() {
        let bytes = Sample::response("a.example", 1)
            .answer(record(5, 60, b"\x01b\xc0\x0e"))
            .edns(&[])
            .bytes();
        assert!(Message::parse(&bytes).is_ok());
        for length in 0..bytes.len() {
            assert_eq!(Message::parse(&bytes[..length]).unwrap_err(), Malformed::CutShort);
        }
        assert_eq!(
            Message::parse(&[&bytes[..], &[0]].concat()).unwrap_err(),
            Malformed::TrailingBytes
        );
    }

    #[test]
    fn expands_names_in_known_types_only() {
        let bytes = Sample::response("a.example", 15)
            .answer(record(15, 60, b"\0\x0a\x01m\xc0\x0e"))
            .answer(record(65280, 60, b"\xc0\x0c"))
            .bytes();
        let message = Message::parse(&bytes).unwrap();
        let rdata: Vec<_> =
            message.records().map(|at| message.expanded_rdata(&at).unwrap()).collect();
        assert_eq!(rdata, [&b"\0\x0a\x01m\x07example\0"[..], b"\xc0\x0c"]);
    }

    #[test]
    fn expands_the_name_after_a_naptrs_strings_but_none_in_nsec() {
        let expanded = |kind, rdata: &[u8]| {
            let bytes = Sample::response("a", kind).answer(record(kind, 60, rdata)).bytes();
            let message = Message::parse(&bytes)?;
            message.expanded_rdata(&message.records().next().unwrap())
        };
        assert_eq!(expanded(35, b"1234\x01U\0\0\xc0\x0c").unwrap(), b"1234\x01U\0\0\x01a\0");
        assert_eq!(expanded(35, b"1234\x09U"), Err(Malformed::CutShort));
        assert_eq!(expanded(47, b"\xc0\x0c").unwrap(), b"\xc0\x0c");
    }

    #[test]
    fn a_name_may_not_run_past_its_record() {
        let bytes =
            Sample::response("a.example", 5).answer(record(5, 60, b"\x01b")).edns(&[]).bytes();
        assert_eq!(Message::parse(&bytes).unwrap_err(), Malformed::CutShort);
    }
}
