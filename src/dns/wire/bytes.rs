//! Reading numbers from a message, and what can be wrong with its bytes.

/// Why bytes are not a DNS message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the message is cut short")]
    CutShort,
    #[error("the message has bytes after its last record")]
    TrailingBytes,
    #[error("the message would be longer than 65535 bytes")]
    TooLong,
    #[error("a name is too long or has a bad label or pointer")]
    Name,
    #[error("the message does not have exactly one question")]
    QuestionCount,
    #[error("an OPT record is misplaced, repeated or damaged")]
    Opt,
    #[error("the response code is about EDNS, not about the question")]
    ExtendedRcode,
}

/// The largest message that TCP framing can carry.
pub const MAX_MESSAGE: usize = u16::MAX as usize;

/// The big-endian number at offset `at`.
pub fn u16_at(bytes: &[u8], at: usize) -> Result<u16, Malformed> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Malformed::CutShort)?;
    Ok(u16::from_be_bytes(*field))
}

/// The big-endian number at offset `at`.
pub fn u32_at(bytes: &[u8], at: usize) -> Result<u32, Malformed> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Malformed::CutShort)?;
    Ok(u32::from_be_bytes(*field))
}
