//! DNS messages and records as bytes.
//!
//! Answers are forwarded and cached without decoding their records, because one record that a
//! full decoder dislikes would otherwise fail the whole message.

pub mod answer;
pub mod edns;
pub mod frame;
pub mod message;
pub mod name;
pub mod query;
pub mod question;
pub mod record;
mod rewrite;
#[cfg(test)]
pub mod samples;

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

pub const DNS_PORT: u16 = 53;
/// DNS over TLS (RFC 7858).
pub const DOT_PORT: u16 = 853;

/// The largest message that TCP framing can carry.
pub const MAX_MESSAGE: usize = u16::MAX as usize;

fn u16_at(bytes: &[u8], at: usize) -> Result<u16, Malformed> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Malformed::CutShort)?;
    Ok(u16::from_be_bytes(*field))
}

fn u32_at(bytes: &[u8], at: usize) -> Result<u32, Malformed> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Malformed::CutShort)?;
    Ok(u32::from_be_bytes(*field))
}
