//! DNS over a stream: each message follows its two-byte length (RFC 1035 section 4.2.2).

use super::bytes::MAX_MESSAGE;

/// The least that a read is offered, and the size that an emptied buffer goes back to.
const CHUNK: usize = 4096;

/// Appends a length, then the message that `message` appends, of at most 65535 bytes.
pub fn write(out: &mut Vec<u8>, message: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0, 0]);
    message(out);
    let length = (out.len() - start - 2) as u16;
    out[start..start + 2].copy_from_slice(&length.to_be_bytes());
}

/// Cuts a stream into messages. Its buffer grows with the bytes that arrive, never with the
/// length that a peer announces.
pub struct Deframer {
    buffer: Vec<u8>,
    /// Where the bytes not yet handed out start.
    start: usize,
    longest: usize,
    to_discard: usize,
}

impl Default for Deframer {
    fn default() -> Self {
        Self::cutting_at(MAX_MESSAGE)
    }
}

impl Deframer {
    /// Of a message longer than `longest`, only that many bytes are kept.
    pub fn cutting_at(longest: usize) -> Self {
        Self { buffer: Vec::new(), start: 0, longest, to_discard: 0 }
    }

    /// Where to append what the stream brings, as `read_buf` does. Take all messages first.
    pub fn space(&mut self) -> &mut Vec<u8> {
        self.buffer.drain(..self.start);
        self.start = 0;
        if self.buffer.is_empty() {
            self.buffer.shrink_to(2 * CHUNK);
        }
        self.buffer.reserve_exact(CHUNK);
        &mut self.buffer
    }

    /// The next whole message, if one has arrived.
    pub fn next_message(&mut self) -> Option<&[u8]> {
        let discarded = self.to_discard.min(self.buffer.len() - self.start);
        self.start += discarded;
        self.to_discard -= discarded;
        let (length, rest) = self.buffer[self.start..].split_first_chunk()?;
        let length = usize::from(u16::from_be_bytes(*length));
        let message = rest.get(..length.min(self.longest))?;
        self.start += 2 + message.len();
        self.to_discard = length - message.len();
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_split_gives_the_same_messages() {
        let mut stream = Vec::new();
        for message in ["one", "", "much too long", "last"] {
            write(&mut stream, |out| out.extend(message.bytes()));
        }
        for size in 1..=stream.len() {
            let (mut deframer, mut messages) = (Deframer::cutting_at(4), Vec::new());
            for piece in stream.chunks(size) {
                deframer.space().extend(piece);
                while let Some(message) = deframer.next_message() {
                    messages.push(String::from_utf8(message.to_vec()).unwrap());
                }
            }
            assert_eq!(messages, ["one", "", "much", "last"]);
            assert_eq!((deframer.start, deframer.to_discard), (deframer.buffer.len(), 0));
        }
    }
}
