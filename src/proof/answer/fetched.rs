//! The replies to the questions that one answer has needed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use super::ask::Ask;
use super::limits::{MAX_FETCHED_BYTES, MAX_GUESSED_QUESTIONS, MAX_READ_BYTES, MAX_REPLY_BYTES};
use super::outcome::Needs;
use super::reply::{BadReply, Reply};
use crate::proof::dnssec::{Bogus, Chain, Limit, MAX_QUESTIONS, Reason};

/// Raw replies by question, each parsed only if the way down gets to it.
#[derive(Default)]
pub struct Fetched {
    /// `None` for a question that failed.
    replies: BTreeMap<Ask, Option<Arc<[u8]>>>,
    /// Every question that has been asked for.
    requested: BTreeSet<Ask>,
    held_bytes: usize,
    read_bytes: usize,
    /// Whether any reply that was read held a signature.
    pub saw_signature: bool,
}

impl Fetched {
    /// Keeps the first reply to each question. One that there is no room for counts as failed.
    pub fn insert(&mut self, ask: Ask, reply: Option<Arc<[u8]>>) {
        self.replies.entry(ask).or_insert_with(|| {
            let reply = reply.filter(|reply| self.held_bytes + reply.len() <= MAX_FETCHED_BYTES)?;
            self.held_bytes += reply.len();
            Some(reply)
        });
    }

    /// The reply to `ask` or why there is none, or `None` if it has yet to come.
    pub fn read(&mut self, ask: &Ask) -> Option<Result<Reply, Bogus>> {
        let fault = |reason: Reason| reason.at(&ask.name, ask.kind);
        let bytes = self.replies.get(ask)?;
        if self.read_bytes > MAX_READ_BYTES {
            return Some(Err(fault(Reason::TooCostly(Limit::Bytes))));
        }
        let reply = bytes.as_ref().map(|bytes| Reply::to(ask, bytes));
        self.read_bytes += bytes.as_ref().map_or(0, |bytes| bytes.len());
        Some(match reply {
            Some(Ok(reply)) => {
                self.read_bytes += reply.size;
                self.saw_signature |= reply.is_signed();
                Ok(reply)
            }
            Some(Err(BadReply::TooLarge)) => {
                self.read_bytes += MAX_REPLY_BYTES;
                Err(fault(Reason::TooCostly(Limit::Bytes)))
            }
            _ => Err(fault(Reason::Unanswered)),
        })
    }

    /// Asks for `blocking`, and for as many of the `likely` questions as the answer may still cost.
    pub fn request(&mut self, blocking: Ask, likely: Vec<Ask>) -> Result<Needs, Bogus> {
        self.requested.insert(blocking.clone());
        if self.requested.len() > MAX_QUESTIONS {
            return Err(Reason::TooCostly(Limit::Questions).at(&blocking.name, blocking.kind));
        }
        let mut wanted = vec![blocking.clone()];
        for ask in likely {
            let is_allowed =
                self.requested.len() < MAX_GUESSED_QUESTIONS || self.requested.contains(&ask);
            if is_allowed && !self.replies.contains_key(&ask) && !wanted.contains(&ask) {
                self.requested.insert(ask.clone());
                wanted.push(ask);
            }
        }
        Ok(Needs { wanted, blocking })
    }

    /// The key set of `zone` as it came, with a DS reply of that zone's if there is one, whose
    /// signature is the more recent and so says more about the date.
    pub fn key_set(&mut self, zone: &Name) -> Option<Chain> {
        let keys = self.read(&Ask::new(zone, RecordType::DNSKEY))?.ok()?;
        let is_child = |ask: &&Ask| ask.kind == RecordType::DS && ask.name.base_name() == *zone;
        let child = self.replies.keys().find(is_child).cloned();
        let dated = child.and_then(|ask| self.read(&ask)?.ok());
        Some(keys.records().chain(dated.iter().flat_map(Reply::records)).cloned().collect())
    }
}
