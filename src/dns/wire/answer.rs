//! An upstream's response, stripped of its hop, from which each client's reply is written.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;

use super::edns::{self, ErrorCode, ExtendedError, Opt};
use super::message::{Header, Message, RecordAt, Section, flag};
use super::query::Query;
use super::question::{Key, Variant};
use super::{Malformed, name, rewrite, u32_at};

/// How the TTLs of a reply follow from those received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttls {
    /// Less this many seconds.
    Aged(u32),
    /// No higher than this.
    AtMost(u32),
    Fixed(u32),
}

#[derive(Clone, Debug)]
pub struct Answer {
    /// The message from its question on, without OPT; the offset of each TTL in it; the
    /// upstream's Extended DNS Error, if any. One allocation keeps the cache small.
    data: Box<[u8]>,
    lifetime: u32,
    length: u16,
    additional_start: u16,
    flags: u16,
    records: [u16; 3],
    variant: Variant,
    negative: bool,
}

impl Answer {
    /// `response` must be one that [`Key::may_be_answered_by`] accepts.
    pub fn read(key: Key<'_>, response: &[u8]) -> Result<Self, Malformed> {
        let header = Header::read(response)?;
        if !header.is_bare_error() {
            return Self::new(key, &Message::parse(response)?);
        }
        let header = Header { records: [0; 3], ..header };
        let bytes = [&header.to_bytes(), key.section()].concat();
        Ok(Self::pack(
            key,
            &Message { bytes: &bytes, header, question: key.section(), opt: None },
            &[],
        ))
    }

    /// `message` must be a response to `key`.
    pub fn new(key: Key<'_>, message: &Message<'_>) -> Result<Self, Malformed> {
        let is_wanted = |record: &RecordAt| match record.kind {
            RecordType::OPT | RecordType::TSIG => false,
            // RFC 4035 section 3.2.1
            RecordType::RRSIG | RecordType::NSEC | RecordType::NSEC3 | RecordType::DS => {
                key.variant().dnssec_ok
                    || (record.section == Section::Answer && is_asked(key, record))
            }
            _ => true,
        };
        if message.rcode().high() != 0 {
            return Err(Malformed::ExtendedRcode);
        }
        let bytes = rewrite::keeping(message, is_wanted)?;
        let mut header = Header { records: [0; 3], ..message.header };
        for record in message.records().filter(is_wanted) {
            header.records[record.section as usize] += 1;
        }
        let error = message.opt.as_ref().and_then(Opt::gravest_error).unwrap_or_default();
        let error = &error[..error.len().min(2 + ExtendedError::MAX_TEXT)];
        Ok(Self::pack(
            key,
            &Message { bytes: &bytes, header, question: key.section(), opt: None },
            error,
        ))
    }

    /// An answer of our own, with one record.
    pub fn with_data(key: Key<'_>, ttl: u32, rdata: &[u8]) -> Self {
        let header = Header { records: [1, 0, 0], ..Header::default() };
        Self::with_record(key, header, &[0xc0, Header::SIZE as u8], key.kind(), ttl, rdata)
    }

    /// A denial of our own.
    pub fn denial(key: Key<'_>, rcode: ResponseCode, zone: &[u8], ttl: u32, soa: &[u8]) -> Self {
        let header = Header { flags: rcode.low().into(), records: [0, 1, 0], ..Header::default() };
        Self::with_record(key, header, zone, RecordType::SOA, ttl, soa)
    }

    fn with_record(
        key: Key<'_>,
        header: Header,
        owner: &[u8],
        kind: RecordType,
        ttl: u32,
        rdata: &[u8],
    ) -> Self {
        let (kind, length) = (u16::from(kind).to_be_bytes(), (rdata.len() as u16).to_be_bytes());
        let bytes = [
            &header.to_bytes(),
            key.section(),
            owner,
            &kind,
            &[0, 1],
            &ttl.to_be_bytes(),
            &length,
            rdata,
        ]
        .concat();
        Self::pack(key, &Message { bytes: &bytes, header, question: key.section(), opt: None }, &[])
    }

    fn pack(key: Key<'_>, message: &Message<'_>, error: &[u8]) -> Self {
        let length = message.bytes.len() - Header::SIZE;
        let count: usize = message.header.records.iter().copied().map(usize::from).sum();
        let mut data = Vec::with_capacity(length + 2 * count + error.len());
        data.extend_from_slice(key.section());
        data.extend_from_slice(&message.bytes[Header::SIZE + key.section().len()..]);
        let (mut lifetime, mut additional_start) = (u32::MAX, length);
        let (mut records, mut has_data, mut has_soa) = ([0; 3], false, false);
        for record in message.records() {
            records[record.section as usize] += 1;
            // RFC 2181 section 8
            let mut ttl = if record.ttl > i32::MAX as u32 { 0 } else { record.ttl };
            match record.section {
                Section::Answer => has_data |= is_asked(key, &record),
                // RFC 2308 section 5
                Section::Authority if record.kind == RecordType::SOA => {
                    ttl = ttl.min(u32_at(message.bytes, record.rdata.end - 4).unwrap_or(0));
                    has_soa = true;
                }
                Section::Authority => {}
                Section::Additional => {
                    additional_start = additional_start.min(record.start - Header::SIZE)
                }
            }
            lifetime = lifetime.min(ttl);
            let offset = record.ttl_offset() - Header::SIZE;
            data[offset..offset + 4].copy_from_slice(&ttl.to_be_bytes());
            data.extend_from_slice(&(offset as u16).to_ne_bytes());
        }
        data.extend_from_slice(error);
        let is_final = match message.rcode() {
            ResponseCode::NoError => has_data || has_soa,
            ResponseCode::NXDomain => has_soa,
            _ => false,
        };
        Self {
            data: data.into(),
            lifetime: if is_final && !message.header.has(flag::TRUNCATED) { lifetime } else { 0 },
            length: length as u16,
            additional_start: additional_start as u16,
            flags: message.header.flags & (flag::TRUNCATED | flag::AUTHENTIC_DATA | flag::RCODE),
            records,
            variant: key.variant(),
            negative: !has_data,
        }
    }

    pub fn is_for(&self, key: Key<'_>) -> bool {
        self.variant == key.variant() && self.data.starts_with(key.section())
    }

    /// The name that was asked for, in lower case.
    pub fn name(&self) -> &[u8] {
        let root = name::suffixes(&self.data).last().map_or(0, <[u8]>::len);
        &self.data[..=self.data.len() - root]
    }

    /// For how many seconds it may be cached. Errors, and denials without an SOA record, have 0.
    pub fn lifetime(&self) -> u32 {
        self.lifetime
    }

    /// Whether it lacks the data that was asked for.
    pub fn is_negative(&self) -> bool {
        self.negative
    }

    /// Whether the server failed or declined, so that another, or a stale answer, may do better.
    /// A failure that it blames on DNSSEC or on its filter is a verdict, and stands.
    pub fn is_inconclusive(&self) -> bool {
        // NOERROR, NXDOMAIN and YXDOMAIN are facts about the name.
        !matches!(self.flags & flag::RCODE, 0 | 3 | 6)
            && !self.relayed_error().is_some_and(|error| error.code.is_verdict())
    }

    pub fn heap_size(&self) -> usize {
        self.data.len()
    }

    /// Clears the AD bit, which is worth nothing from a server that is not authenticated.
    pub fn unauthenticated(self) -> Self {
        Self { flags: self.flags & !flag::AUTHENTIC_DATA, ..self }
    }

    /// Appends the reply to `query`. An `error` of ours replaces the upstream's.
    ///
    /// A reply that is too long loses its additional section, which needs no TC bit (RFC 2181
    /// section 9), and then all its records. So no client ever sees part of an RRset.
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

    fn relayed_error(&self) -> Option<ExtendedError<'_>> {
        let (code, text) = self.tail().1.split_first_chunk()?;
        let text = text.utf8_chunks().next().map_or("", |text| text.valid());
        Some(ErrorCode(u16::from_be_bytes(*code)).because(text))
    }

    /// The TTL offsets and the upstream's error.
    fn tail(&self) -> (&[u8], &[u8]) {
        let count: usize = self.records.iter().copied().map(usize::from).sum();
        self.data[self.length.into()..].split_at(2 * count)
    }
}

fn is_asked(key: Key<'_>, record: &RecordAt) -> bool {
    key.kind() == record.kind || key.kind() == RecordType::ANY
}

#[cfg(test)]
mod tests;
