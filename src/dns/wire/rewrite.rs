//! Takes records out of a message without breaking its compression pointers.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::message::{Header, Message, RecordAt};
use super::{MAX_MESSAGE, Malformed, name};

/// The message with only the records that `keep` accepts. The header's counts are the old ones.
pub fn keeping<'a>(
    message: &Message<'a>,
    keep: impl Fn(&RecordAt) -> bool,
) -> Result<Cow<'a, [u8]>, Malformed> {
    let mut rest = message.records().skip_while(&keep);
    let end = rest.next().map_or(message.bytes.len(), |record| record.start);
    // Pointers point backwards, so cutting off the end, usually just the OPT record, is safe.
    if !rest.any(|record| keep(&record)) {
        return Ok(Cow::Borrowed(&message.bytes[..end]));
    }
    let mut writer =
        Writer { out: message.bytes[..Header::SIZE].to_vec(), written: BTreeMap::new() };
    let name_end = writer.name(message.bytes, Header::SIZE)?;
    writer.out.extend_from_slice(&message.bytes[name_end..name_end + 4]);
    for record in message.records().filter(keep) {
        writer.record(message.bytes, &record)?;
    }
    Ok(Cow::Owned(writer.out))
}

struct Writer {
    out: Vec<u8>,
    /// The pointer to each name written within the reach of one.
    written: BTreeMap<Vec<u8>, u16>,
}

impl Writer {
    fn record(&mut self, from: &[u8], record: &RecordAt) -> Result<(), Malformed> {
        let (prefix, names) = record.names_in_rdata(from);
        let owner_end = self.name(from, record.start)?;
        let rdata_start = self.out.len() + 10;
        let mut at = record.rdata.start + prefix;
        self.out.extend_from_slice(&from[owner_end..at]);
        for _ in 0..names {
            // Only the types of RFC 1035 may be sent compressed (RFC 3597 section 4).
            at = match u16::from(record.kind) {
                ..=15 => self.name(from, at)?,
                _ => name::expand(from, at, &mut self.out)?,
            };
        }
        self.out.extend_from_slice(&from[at..record.rdata.end]);
        if self.out.len() > MAX_MESSAGE {
            return Err(Malformed::TooLong);
        }
        let length = (self.out.len() - rdata_start) as u16;
        self.out[rdata_start - 2..rdata_start].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    fn name(&mut self, from: &[u8], at: usize) -> Result<usize, Malformed> {
        let mut whole = Vec::new();
        let end = name::expand(from, at, &mut whole)?;
        for suffix in name::suffixes(&whole) {
            if let Some(pointer) = self.written.get(suffix) {
                self.out.extend_from_slice(&pointer.to_be_bytes());
                break;
            }
            if suffix.len() > 1 && self.out.len() < 0x4000 {
                self.written.insert(suffix.to_vec(), 0xc000 | self.out.len() as u16);
            }
            self.out.extend_from_slice(&suffix[..=usize::from(suffix[0])]);
        }
        Ok(end)
    }
}
