//! What is asked of an upstream: all that decides its answer, and nothing about the client.

use std::rc::Rc;

use hickory_proto::rr::{Name, RecordType};

use super::edns::{self, OptWriter};
use super::message::{Header, Message, flag};
use super::name;

/// The bits of a query that change its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variant {
    pub recursion_desired: bool,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
}

impl Variant {
    /// What a stub resolver sends.
    pub const ORDINARY: Self =
        Self { recursion_desired: true, dnssec_ok: false, checking_disabled: false };
    /// Asks for signatures, even those that the server finds wrong, to validate them here.
    pub const FOR_VALIDATION: Self =
        Self { recursion_desired: true, dnssec_ok: true, checking_disabled: true };

    /// The three flags, packed one to a bit.
    pub(super) fn to_byte(self) -> u8 {
        u8::from(self.recursion_desired)
            | u8::from(self.dnssec_ok) << 1
            | u8::from(self.checking_disabled) << 2
    }

    fn from_byte(byte: u8) -> Self {
        Self {
            recursion_desired: byte & 1 != 0,
            dnssec_ok: byte & 2 != 0,
            checking_disabled: byte & 4 != 0,
        }
    }
}

/// How a query is dressed for its hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Envelope {
    /// Padded, for TLS. With `hide_subnet` it asks that no part of our address be sent on
    /// (RFC 7871 section 7.1.2).
    Padded { hide_subnet: bool },
    /// EDNS without options.
    Plain,
    /// For servers that do not know EDNS.
    NoEdns,
}

/// A lower-case name, a type, a class and a [`Variant`]. Equal keys get the same answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key<'a>(&'a [u8]);

/// Room to make a [`Key`] without allocating.
pub struct KeyBuffer([u8; name::MAX_NAME + 5]);

impl Default for KeyBuffer {
    fn default() -> Self {
        Self([0; name::MAX_NAME + 5])
    }
}

impl KeyBuffer {
    /// The key for the question section of a checked message.
    pub(super) fn fill(&mut self, question: &[u8], variant: Variant) -> Key<'_> {
        let key = &mut self.0[..=question.len()];
        key[..question.len()].copy_from_slice(question);
        key[..question.len() - 4].make_ascii_lowercase();
        key[question.len()] = variant.to_byte();
        Key(key)
    }
}

impl<'a> Key<'a> {
    /// As it stands in a question section.
    pub fn section(self) -> &'a [u8] {
        &self.0[..self.0.len() - 1]
    }

    /// Uncompressed and in lower case.
    pub fn name(self) -> &'a [u8] {
        &self.0[..self.0.len() - 5]
    }

    /// The type that is asked for.
    pub fn kind(self) -> RecordType {
        u16::from_be_bytes([self.0[self.0.len() - 5], self.0[self.0.len() - 4]]).into()
    }

    /// Whether it is about the internet, as nearly all are.
    pub fn is_class_in(self) -> bool {
        self.section().ends_with(&[0, 1])
    }

    /// The bits that it is asked with.
    pub fn variant(self) -> Variant {
        Variant::from_byte(self.0[self.0.len() - 1])
    }

    /// Whether `message` is a response to this question. The caller checks the ID.
    pub fn is_answered_by(self, message: &Message<'_>) -> bool {
        self.is_echoed_in(message.bytes)
    }

    /// Like [`Key::is_answered_by`], for a message that may be damaged after its question.
    pub fn is_echoed_in(self, message: &[u8]) -> bool {
        let section = message.get(Header::SIZE..Header::SIZE + self.section().len());
        let (Ok(header), Some(section)) = (Header::read(message), section) else { return false };
        let (name, rest) = section.split_at(self.name().len());
        header.flags & (flag::RESPONSE | flag::OPCODE) == flag::RESPONSE
            && header.questions == 1
            && name.eq_ignore_ascii_case(self.name())
            && self.section().ends_with(rest)
    }

    /// Like [`Key::is_echoed_in`], but an error may come without the question.
    pub fn may_be_answered_by(self, message: &[u8]) -> bool {
        self.is_echoed_in(message) || Header::read(message).is_ok_and(Header::is_bare_error)
    }

    /// Appends the query. It always asks for the AD bit (RFC 6840 section 5.7).
    pub fn write_query(self, id: u16, envelope: Envelope, out: &mut Vec<u8>) {
        let (start, variant) = (out.len(), self.variant());
        let flags = flag::AUTHENTIC_DATA
            | if variant.recursion_desired { flag::RECURSION_DESIRED } else { 0 }
            | if variant.checking_disabled { flag::CHECKING_DISABLED } else { 0 };
        let records = [0, 0, u16::from(envelope != Envelope::NoEdns)];
        out.extend_from_slice(&Header { id, flags, questions: 1, records }.to_bytes());
        out.extend_from_slice(self.section());
        if envelope == Envelope::NoEdns {
            return;
        }
        let mut opt = OptWriter::new(out, 0, variant.dnssec_ok);
        if let Envelope::Padded { hide_subnet } = envelope {
            if hide_subnet {
                opt.option(edns::CLIENT_SUBNET, &[0, 1, 0, 0]);
            }
            opt.pad(start, edns::QUERY_BLOCK);
        }
    }
}

/// An owned [`Key`], cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Question(Rc<[u8]>);

impl Question {
    /// A question in class IN.
    pub fn new(name: &Name, kind: RecordType, variant: Variant) -> Self {
        let [high, low] = u16::from(kind).to_be_bytes();
        Self([&name::to_wire(name)[..], &[high, low, 0, 1, variant.to_byte()]].concat().into())
    }

    /// The question of `key`, asked with other bits.
    pub fn with_variant(key: Key<'_>, variant: Variant) -> Self {
        KeyBuffer::default().fill(key.section(), variant).into()
    }

    /// The borrowed form, which has the accessors.
    pub fn key(&self) -> Key<'_> {
        Key(&self.0)
    }
}

impl From<Key<'_>> for Question {
    fn from(key: Key<'_>) -> Self {
        Self(key.0.into())
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::{Sample, question};
    use super::*;

    #[test]
    fn queries_are_padded_and_hide_the_subnet() {
        for length in 1..=63 {
            let mut out = Vec::new();
            let question = question(&format!("{0}.{0}.example", "a".repeat(length)), 1);
            question.key().write_query(7, Envelope::Padded { hide_subnet: true }, &mut out);
            assert_eq!(out.len() % 128, 0);
            let opt = Message::parse(&out).unwrap().opt.unwrap();
            assert_eq!(opt.options().next(), Some((edns::CLIENT_SUBNET, &[0, 1, 0, 0][..])));
        }
    }

    #[test]
    fn only_the_name_is_compared_without_case() {
        let answers = |sample: Sample| {
            question("a.example", 65)
                .key()
                .is_answered_by(&Message::parse(&sample.bytes()).unwrap())
        };
        assert!(answers(Sample::response("A.example", 65)));
        assert!(!answers(Sample::response("a.example", 97)), "type 97 is `a` where 65 is `A`");
        assert!(!answers(Sample::response("b.example", 65)));
        assert!(!answers(Sample::query("a.example", 65)));
    }
}
