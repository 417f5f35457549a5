//! Writing one client's reply from an answer.

use hickory_proto::rr::RecordType;

use super::{Answer, Ttls};
use crate::dns::wire::bytes::u16_at;
use crate::dns::wire::edns::{self, ExtendedError};
use crate::dns::wire::message::{Header, Message, RecordAt, Section, flag};
use crate::dns::wire::query::Query;
use crate::dns::wire::question::{KeyBuffer, Variant};
use crate::dns::wire::rewrite;

/// An answer over this many times a client's size is not worth the work of trying to shrink it.
const MOST_SHRINKAGE: u16 = 4;

impl Answer {
    /// Appends the reply to `query`. An `error` of ours replaces the upstream's.
    ///
    /// A reply that is too long loses its additional section and then its optional NS records,
    /// which needs no TC bit (RFC 2181 section 9), and then all its records. So no client ever
    /// sees part of an RRset.
    pub fn write_reply(
        &self,
        query: &Query<'_>,
        ttls: Ttls,
        error: Option<ExtendedError<'_>>,
        out: &mut Vec<u8>,
    ) {
        let opt_size = if query.asker.edns { edns::EMPTY_OPT } else { 0 };
        let room = query.asker.size_limit - (Header::SIZE + opt_size) as u16;
        let [answers, authorities, _] = self.records;
        let (end, flags, records) = if self.length <= room {
            (self.length.into(), self.flags, self.records)
        } else if self.additional_start <= room {
            (self.additional_start.into(), self.flags, [answers, authorities, 0])
        } else if let Some(shrunk) = self.shrunk_to(room) {
            return shrunk.write_reply(query, ttls, error, out);
        } else {
            (query.question.len(), self.flags | flag::TRUNCATED, [0; 3])
        };
        let start = out.len();
        query.write_head(flags, records, out);
        out.extend_from_slice(&self.data[query.question.len()..end]);
        let body = &mut out[start + Header::SIZE..];
        for &offset in self.tail().0.as_chunks().0 {
            let field =
                body.get_mut(u16::from_ne_bytes(offset).into()..).and_then(<[u8]>::first_chunk_mut);
            let Some(field) = field else { break };
            let ttl = match ttls {
                Ttls::Aged(seconds) => u32::from_be_bytes(*field).saturating_sub(seconds),
                Ttls::AtMost(seconds) => u32::from_be_bytes(*field).min(seconds),
                Ttls::Fixed(seconds) => seconds,
            };
            *field = ttl.to_be_bytes();
        }
        query.write_opt(start, 0, error.or_else(|| self.relayed_error()), out);
    }

    /// Only the records that a reply must have, compressed, if they then fit in `room` bytes.
    fn shrunk_to(&self, room: u16) -> Option<Self> {
        if self.additional_start / MOST_SHRINKAGE > room {
            return None;
        }
        let (mut buffer, mut key) = (Vec::new(), KeyBuffer::default());
        let message = self.as_message(&mut buffer);
        let is_referral =
            self.records[0] == 0 && !message.records().any(|record| record.kind == RecordType::SOA);
        let is_about_servers = |record: &RecordAt| match record.kind {
            RecordType::RRSIG => {
                u16_at(message.bytes, record.rdata.start) == Ok(RecordType::NS.into())
            }
            kind => kind == RecordType::NS,
        };
        let is_required = |record: &RecordAt| match record.section {
            Section::Answer => true,
            Section::Authority => is_referral || !is_about_servers(record),
            Section::Additional => false,
        };
        let (header, bytes) = rewrite::compressed(&message, is_required).ok()?;
        let shrunk = Message { bytes: &bytes, header, ..message };
        let key = key.fill(message.question, Variant::ORDINARY);
        Some(Self::pack(key, &shrunk, self.tail().1)).filter(|shrunk| shrunk.length <= room)
    }
}
