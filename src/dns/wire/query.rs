//! A client's query, and the replies to it that carry no records.

use hickory_proto::op::ResponseCode;

use super::bytes::{MAX_MESSAGE, u16_at};
use super::edns::{ErrorCode, ExtendedError, OptWriter};
use super::message::{self, Header, Message, flag};
use super::question::{Key, KeyBuffer, Variant};

/// What every UDP client takes (RFC 1035 section 4.2.1).
const SMALLEST_UDP_SIZE: u16 = 512;

/// What carries a query, which limits the size of its reply.
#[derive(Clone, Copy, Debug)]
pub enum Transport {
    /// With the largest reply that we will send, whatever the client offers.
    Udp(u16),
    Stream,
}

/// A client's query, as far as its reply depends on it.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub asker: Asker,
    /// The question section, in the client's letter case. Empty in some rejected queries.
    pub question: &'a [u8],
}

/// All but the question that a reply depends on.
#[derive(Clone, Copy, Debug)]
pub struct Asker {
    id: u16,
    flags: u16,
    pub(super) edns: bool,
    dnssec_ok: bool,
    pub(super) size_limit: u16,
}

/// What a client's message turns out to be.
#[derive(Debug)]
pub enum Received<'a> {
    /// A standard query for data.
    Query(Query<'a>),
    /// Anything else that asks for a reply, and the error that it gets.
    Rejected(Query<'a>, ResponseCode, Option<ExtendedError<'static>>),
    /// A response, or less than a header. Replying could start a loop between two servers.
    Ignored,
}

#[cfg(any(test, fuzzing))]
impl<'a> Received<'a> {
    /// The query, if it is one to be answered.
    pub fn accepted(self) -> Option<Query<'a>> {
        if let Self::Query(query) = self { Some(query) } else { None }
    }
}

impl<'a> Query<'a> {
    /// Accepts a standard query for data, and nothing else.
    pub fn parse(bytes: &'a [u8], transport: Transport) -> Received<'a> {
        let header = match Header::read(bytes) {
            Ok(header) if !header.has(flag::RESPONSE) => header,
            _ => return Received::Ignored,
        };
        let message = Message::parse_start(bytes).ok();
        let opt = message.as_ref().and_then(|message| message.opt.as_ref());
        let size_limit = match transport {
            Transport::Udp(most) => {
                opt.map_or(0, |opt| opt.udp_size.min(most)).max(SMALLEST_UDP_SIZE)
            }
            Transport::Stream => MAX_MESSAGE as u16,
        };
        // RFC 6891 section 7: without an OPT record, an error would say that we know no EDNS.
        let edns = opt.is_some() || (message.is_none() && message::has_opt(bytes, header));
        let dnssec_ok = opt.is_some_and(|opt| opt.dnssec_ok);
        let question = match &message {
            Some(message) => message.question,
            None => message::question_of(bytes).unwrap_or_default(),
        };
        let query = Self {
            asker: Asker { id: header.id, flags: header.flags, edns, dnssec_ok, size_limit },
            question,
        };
        let unsupported =
            |text| (ResponseCode::NotImp, Some(ErrorCode::NOT_SUPPORTED.because(text)));
        let (rcode, error) = if header.has(flag::OPCODE) {
            unsupported("only standard queries are served")
        } else if message.is_none() || header.records[..2] != [0, 0] {
            (ResponseCode::FormErr, None)
        } else if opt.is_some_and(|opt| opt.version != 0) {
            (ResponseCode::BADVERS, None)
        } else {
            match u16_at(question, question.len() - 4) {
                Ok(41 | 250) => (ResponseCode::FormErr, None), // OPT and TSIG are never asked for
                Ok(249 | 251..=254) => {
                    unsupported("zone transfers and other meta-queries are not served")
                }
                _ => return Received::Query(query),
            }
        };
        Received::Rejected(query, rcode, error)
    }

    /// Only for a query that [`Query::parse`] accepted.
    pub fn key<'b>(&self, buffer: &'b mut KeyBuffer) -> Key<'b> {
        let variant = Variant {
            recursion_desired: self.asker.flags & flag::RECURSION_DESIRED != 0,
            dnssec_ok: self.asker.dnssec_ok,
            checking_disabled: self.asker.flags & flag::CHECKING_DISABLED != 0,
        };
        buffer.fill(self.question, variant)
    }

    /// Appends a reply without records.
    pub fn write_error(
        &self,
        rcode: ResponseCode,
        error: Option<ExtendedError<'_>>,
        out: &mut Vec<u8>,
    ) {
        let start = out.len();
        self.write_head(rcode.low().into(), [0; 3], out);
        self.write_opt(start, rcode.high(), error, out);
    }

    /// Appends a reply's header and question. `flags` and `records` are the answer's own.
    pub(super) fn write_head(&self, mut flags: u16, mut records: [u16; 3], out: &mut Vec<u8>) {
        let Asker { id, flags: asked, edns, dnssec_ok, .. } = self.asker;
        // RFC 6840 section 5.8: AD only for a client that set AD or DO.
        if !dnssec_ok && asked & flag::AUTHENTIC_DATA == 0 {
            flags &= !flag::AUTHENTIC_DATA;
        }
        flags |= flag::RESPONSE | flag::RECURSION_AVAILABLE;
        flags |= asked & (flag::OPCODE | flag::RECURSION_DESIRED | flag::CHECKING_DISABLED);
        records[2] += u16::from(edns);
        let questions = u16::from(!self.question.is_empty());
        out.extend_from_slice(&Header { id, flags, questions, records }.to_bytes());
        out.extend_from_slice(self.question);
    }

    /// Ends the reply that starts at `start` with an OPT record, if the query had one.
    pub(super) fn write_opt(
        &self,
        start: usize,
        high_rcode: u8,
        error: Option<ExtendedError<'_>>,
        out: &mut Vec<u8>,
    ) {
        if !self.asker.edns {
            return;
        }
        let mut opt = OptWriter::new(out, high_rcode, self.asker.dnssec_ok);
        if let Some(error) = error {
            opt.extended_error(error, start + usize::from(self.asker.size_limit));
        }
    }
}

#[cfg(test)]
mod tests {

    use super::super::samples::{Sample, record};
    use super::*;

    fn rejected_with(bytes: &[u8]) -> Option<u16> {
        let Received::Rejected(query, rcode, error) = Query::parse(bytes, Transport::Stream) else {
            return None;
        };
        let mut reply = Vec::new();
        query.write_error(rcode, error, &mut reply);
        assert_eq!(reply[..2], bytes[..2]);
        Some(Message::parse(&reply).map_or(u16::from(reply[3] & 15), |reply| reply.rcode().into()))
    }

    #[test]
    fn each_kind_of_bad_query_gets_its_code() {
        let query = || Sample::query("a.example", 1);
        let good = query().bytes();
        let mut two_questions = [&good[..], &good[12..]].concat();
        two_questions[5] = 2;
        let version_1 = b"\0\0\x29\x10\0\0\x01\0\0\0\0".to_vec();
        assert_eq!(rejected_with(&good[..11]), None);
        assert_eq!(rejected_with(&Sample::response("a.example", 1).bytes()), None);
        assert_eq!(rejected_with(&good[..14]), Some(1));
        assert_eq!(rejected_with(&two_questions), Some(1));
        assert_eq!(rejected_with(&query().answer(record(1, 0, &[0; 4])).bytes()), Some(1));
        assert_eq!(rejected_with(&query().edns(&[]).edns(&[]).bytes()), Some(1));
        assert_eq!(rejected_with(&query().flags(5 << 11).bytes()), Some(4));
        assert_eq!(rejected_with(&Sample::query("a.example", 252).bytes()), Some(4));
        assert_eq!(rejected_with(&query().additional(version_1).bytes()), Some(16));
    }

    #[test]
    fn spare_bytes_after_a_query_are_ignored() {
        for query in [Sample::query("a.example", 1), Sample::query("a.example", 1).edns(&[])] {
            let bytes = [query.bytes(), vec![0xff; 9]].concat();
            assert_eq!(
                Query::parse(&bytes, Transport::Stream).accepted().unwrap().question.len(),
                15
            );
        }
    }

    #[test]
    fn an_error_has_an_opt_record_if_the_query_had_one() {
        let query = || Sample::query("a.example", 1);
        let good = query().edns(&[]).bytes();
        let with_questions = |count: u8| {
            let questions = good[12..27].repeat(count.into());
            [&good[..5], &[count], &good[6..12], &questions, &good[27..]].concat()
        };
        for (bytes, opt_records) in [
            (query().edns(&[]).edns(&[]).bytes(), 1),
            (query().edns(&[]).additional(vec![0]).bytes(), 1),
            (with_questions(0), 1),
            (with_questions(2), 1),
            (query().answer(vec![0]).bytes(), 0),
        ] {
            let mut reply = Vec::new();
            let Received::Rejected(query, rcode, _) = Query::parse(&bytes, Transport::Stream)
            else {
                panic!()
            };
            query.write_error(rcode, None, &mut reply);
            assert_eq!(Header::read(&reply).unwrap().records, [0, 0, opt_records]);
        }
    }

    #[test]
    fn error_text_is_cut_to_the_clients_size() {
        let name = vec!["a".repeat(60); 4].join(".");
        let bytes = Sample::query(&name, 1).edns(&[]).bytes();
        let query = Query::parse(&bytes, Transport::Udp(512)).accepted().unwrap();
        let mut reply = Vec::new();
        query.write_error(
            ResponseCode::ServFail,
            Some(ErrorCode::OTHER.because(&"é".repeat(300))),
            &mut reply,
        );
        let data = Message::parse(&reply).unwrap().opt.unwrap().gravest_error().unwrap();
        assert!((511..=512).contains(&reply.len()) && str::from_utf8(&data[2..]).is_ok());
    }
}
