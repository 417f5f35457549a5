//! The header of a DNS message (RFC 1035 section 4.1.1).

use super::bytes::Malformed;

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

/// The first twelve bytes of a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub id: u16,
    pub flags: u16,
    pub questions: u16,
    /// How many records the answer, authority and additional sections have.
    pub records: [u16; 3],
}

impl Header {
    pub const SIZE: usize = 12;

    /// The header at the start of `message`.
    pub fn read(message: &[u8]) -> Result<Self, Malformed> {
        let bytes: &[u8; Self::SIZE] = message.first_chunk().ok_or(Malformed::CutShort)?;
        let word = |index: usize| u16::from_be_bytes([bytes[2 * index], bytes[2 * index + 1]]);
        Ok(Self { id: word(0), flags: word(1), questions: word(2), records: [3, 4, 5].map(word) })
    }

    /// Its wire form.
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let [answers, authorities, additionals] = self.records;
        let words = [self.id, self.flags, self.questions, answers, authorities, additionals];
        std::array::from_fn(|index| words[index / 2].to_be_bytes()[index % 2])
    }

    /// Whether any bit of `flag` is set.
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
