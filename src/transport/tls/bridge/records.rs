//! Handshake messages out of records, wherever the records were cut (RFC 8446 section 5.1).

use super::Fault;
use super::message::{self, HEADER, Reader};
use crate::transport::tls::{Error, limits};

const CHANGE_CIPHER_SPEC: u8 = 20;
pub const ALERT: u8 = 21;
pub const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;

const RECORD_HEADER: usize = 5;
const MAX_FRAGMENT: usize = 16_384;
/// Encryption may add this much to a fragment.
const MAX_EXPANSION: usize = 256;

/// Cuts `payload` into plaintext records.
pub fn frame(kind: u8, version: [u8; 2], payload: &[u8]) -> Vec<u8> {
    let mut records = Vec::new();
    for fragment in payload.chunks(MAX_FRAGMENT) {
        records.push(kind);
        records.extend(version);
        records.extend((fragment.len() as u16).to_be_bytes());
        records.extend_from_slice(fragment);
    }
    records
}

/// Gathers the peer's hellos from the plaintext at the start of a connection.
pub struct HelloReader {
    max_body: usize,
    unread: Vec<u8>,
    joined: Vec<u8>,
}

/// What a [`HelloReader`] finds next.
pub enum Plaintext {
    /// A whole message, and whatever followed it in its last record.
    Hello { message: Vec<u8>, rest: Vec<u8>, version: [u8; 2] },
    /// A record of another type, with its header.
    Other(Vec<u8>),
}

impl HelloReader {
    /// A hello with a body longer than `max_body` is a fault.
    pub fn new(max_body: usize) -> Self {
        Self { max_body, unread: Vec::new(), joined: Vec::new() }
    }

    /// Takes bytes from the peer.
    pub fn push(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
    }

    /// The bytes after the last whole record that was read.
    pub fn take_unread(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.unread)
    }

    /// `None` until more bytes are pushed.
    pub fn next(&mut self) -> Result<Option<Plaintext>, Error> {
        while let Some(record) = self.next_record()? {
            let (header, fragment) = record.split_at(RECORD_HEADER);
            if header[0] != HANDSHAKE && self.joined.is_empty() {
                return Ok(Some(Plaintext::Other(record)));
            }
            if header[0] != HANDSHAKE || !(1..=MAX_FRAGMENT).contains(&fragment.len()) {
                return Err(Fault::Malformed("record").into());
            }
            self.joined.extend_from_slice(fragment);
            match message::body_length(&self.joined) {
                Some(body) if body > self.max_body => return Err(Fault::TooLong.into()),
                Some(body) if self.joined.len() >= HEADER + body => {
                    let mut message = std::mem::take(&mut self.joined);
                    let rest = message.split_off(HEADER + body);
                    let version = [header[1], header[2]];
                    return Ok(Some(Plaintext::Hello { message, rest, version }));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn next_record(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let length = match self.unread[..] {
            [CHANGE_CIPHER_SPEC..=APPLICATION_DATA, 3, _, high, low, ..] => {
                usize::from(u16::from_be_bytes([high, low]))
            }
            []
            | [CHANGE_CIPHER_SPEC..=APPLICATION_DATA]
            | [CHANGE_CIPHER_SPEC..=APPLICATION_DATA, 3, ..] => return Ok(None),
            _ => return Err(Error::NotTls),
        };
        if length > MAX_FRAGMENT + MAX_EXPANSION {
            return Err(Fault::Malformed("record").into());
        }
        let end = RECORD_HEADER + length;
        Ok((self.unread.len() >= end).then(|| self.unread.drain(..end).collect()))
    }
}

/// Lets `edit` replace the first handshake message in whole records that rustls wrote.
pub fn edit_first_message(
    records: &[u8],
    edit: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>, Fault>,
) -> Result<Vec<u8>, Fault> {
    let mut unread = Reader(records);
    let (mut before, mut joined, mut version) = (Vec::new(), Vec::new(), [0; 2]);
    let mut after = records;
    while let (Some(&[kind, major, minor]), Some(fragment)) = (unread.take(3), unread.vector(2)) {
        match kind {
            HANDSHAKE => joined.extend_from_slice(fragment),
            _ if joined.is_empty() => before.extend(frame(kind, [major, minor], fragment)),
            _ => break,
        }
        (version, after) = ([major, minor], unread.0);
    }
    let Some((first, rest)) = message::split_first(&joined) else { return Ok(records.to_vec()) };
    let Some(edited) = edit(first)? else { return Ok(records.to_vec()) };
    Ok([&before, &frame(HANDSHAKE, version, &[&edited, rest].concat()), after].concat())
}

/// Follows the server's encrypted TLS 1.3 messages up to the end of its Certificate.
#[derive(Default)]
pub struct EncryptedMessages {
    /// What has passed of the current message, unedited.
    prefix: Vec<u8>,
    over: bool,
}

impl EncryptedMessages {
    /// Whether the Certificate has passed.
    pub fn is_over(&self) -> bool {
        self.over
    }

    /// Shows `edit` each part of a message that one record's plaintext holds.
    pub fn pass(
        &mut self,
        mut fragment: &mut [u8],
        mut edit: impl FnMut(Part<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        while !self.over && !fragment.is_empty() {
            let missing = self.expected_length() - self.prefix.len();
            let bytes;
            (bytes, fragment) = fragment.split_at_mut(missing.min(fragment.len()));
            self.prefix.extend_from_slice(bytes);
            edit(Part { prefix: &self.prefix, bytes })?;
            if self.prefix.len() == self.expected_length() {
                self.over = std::mem::take(&mut self.prefix)[0] == message::CERTIFICATE;
            }
        }
        Ok(())
    }

    fn expected_length(&self) -> usize {
        HEADER + message::body_length(&self.prefix).unwrap_or(0)
    }
}

/// The newest bytes of a message. Earlier ones have gone on and cannot be changed.
pub struct Part<'a> {
    /// The unedited message, up to the end of this part.
    pub prefix: &'a [u8],
    bytes: &'a mut [u8],
}

impl Part<'_> {
    /// What `edit` makes of a message that comes in one part.
    pub fn edit_whole<T>(message: &[u8], edit: impl FnOnce(&mut Part<'_>) -> T) -> Vec<u8> {
        let mut edited = message.to_vec();
        edit(&mut Part { prefix: message, bytes: &mut edited });
        edited
    }

    /// Whether this part ends its message. A message longer than rustls takes is a fault.
    pub fn is_last(&self) -> Result<bool, Fault> {
        match message::body_length(self.prefix) {
            Some(body) if body > limits::MAX_ENCRYPTED_MESSAGE => Err(Fault::TooLong),
            body => Ok(body.is_some_and(|body| self.prefix.len() == HEADER + body)),
        }
    }

    /// Writes `new` at `offset` of the message, as far as that lies in this part.
    pub fn overwrite(&mut self, offset: usize, new: &[u8]) {
        let start = self.prefix.len() - self.bytes.len();
        for (position, &byte) in (offset..).zip(new) {
            if let Some(slot) = position.checked_sub(start).and_then(|at| self.bytes.get_mut(at)) {
                *slot = byte;
            }
        }
    }
}
