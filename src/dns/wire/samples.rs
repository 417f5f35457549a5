//! Messages for unit tests, built byte by byte so that they can be odd.

use super::answer::Answer;
use super::message::{Header, Message, flag};
use super::name;
use super::question::{KeyBuffer, Question, Variant};

#[derive(Clone)]
pub struct Sample {
    header: Header,
    body: Vec<u8>,
}

impl Sample {
    pub fn query(name: &str, kind: u16) -> Self {
        let labels =
            name.split('.').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat());
        let body = labels.chain([0]).chain(kind.to_be_bytes()).chain([0, 1]).collect();
        Self {
            header: Header {
                id: 0x1234,
                flags: flag::RECURSION_DESIRED,
                questions: 1,
                records: [0; 3],
            },
            body,
        }
    }

    pub fn response(name: &str, kind: u16) -> Self {
        Self::query(name, kind).flags(flag::RESPONSE)
    }

    pub fn id(mut self, id: u16) -> Self {
        self.header.id = id;
        self
    }

    pub fn flags(mut self, flags: u16) -> Self {
        self.header.flags |= flags;
        self
    }

    pub fn answer(self, record: Vec<u8>) -> Self {
        self.with(0, record)
    }

    pub fn authority(self, record: Vec<u8>) -> Self {
        self.with(1, record)
    }

    pub fn additional(self, record: Vec<u8>) -> Self {
        self.with(2, record)
    }

    pub fn edns(self, options: &[(u16, &[u8])]) -> Self {
        let encode = |&(code, data): &(u16, &[u8])| {
            [&code.to_be_bytes(), &(data.len() as u16).to_be_bytes(), data].concat()
        };
        let options: Vec<u8> = options.iter().flat_map(encode).collect();
        self.additional(
            [&b"\0\0\x29\x10\0\0\0\0\0"[..], &(options.len() as u16).to_be_bytes(), &options]
                .concat(),
        )
    }

    pub fn dnssec_ok(self) -> Self {
        self.additional(b"\0\0\x29\x10\0\0\0\x80\0\0\0".to_vec())
    }

    pub fn bytes(&self) -> Vec<u8> {
        [&self.header.to_bytes()[..], &self.body].concat()
    }

    pub fn into_answer(self) -> Answer {
        let bytes = self.bytes();
        let message = Message::parse(&bytes).unwrap();
        Answer::new(KeyBuffer::default().fill(message.question, Variant::ORDINARY), &message)
            .unwrap()
    }

    fn with(mut self, section: usize, record: Vec<u8>) -> Self {
        self.header.records[section] += 1;
        self.body.extend(record);
        self
    }
}

pub fn question(name: &str, kind: u16) -> Question {
    Question::new(&name::parse(name).unwrap(), kind.into(), Variant::ORDINARY)
}

/// A record at the question's name.
pub fn record(kind: u16, ttl: u32, rdata: &[u8]) -> Vec<u8> {
    let length = (rdata.len() as u16).to_be_bytes();
    [&b"\xc0\x0c"[..], &kind.to_be_bytes(), &[0, 1], &ttl.to_be_bytes(), &length, rdata].concat()
}

pub fn soa(ttl: u32, minimum: u32) -> Vec<u8> {
    record(6, ttl, &[&[0; 18][..], &minimum.to_be_bytes()].concat())
}
