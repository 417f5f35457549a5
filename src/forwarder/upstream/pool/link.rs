//! The bookkeeping of one authenticated connection: IDs, unsent bytes, and silence.

use std::net::SocketAddr;
use std::task::Waker;
use std::time::Duration;

use hashbrown::HashTable;
use hickory_proto::rr::{Name, RecordType};

use crate::dns::wire::frame;
use crate::dns::wire::question::{Envelope, Key, Question, Variant};
use crate::forwarder::upstream::limits::*;
use crate::proof::trust::{Method, Timing};
use crate::values::time::{Uptime, WallTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkId(pub(super) u64);

/// What a connection was accepted on.
#[derive(Clone, Copy, Debug)]
pub struct ConnectionInfo {
    pub accepted: Uptime,
    pub address: SocketAddr,
    /// As the TLS handshake showed it, since a proxy may answer the TCP one.
    pub round_trip: Duration,
    /// The name of the key exchange group.
    pub key_exchange: Option<&'static str>,
    pub method: Method,
    /// Whether the server promised to go on stapling.
    pub is_pinned: bool,
    pub timing: Timing,
    pub ttl: Option<Duration>,
    pub expires: WallTime,
}

pub struct Link {
    pub id: LinkId,
    pub server: usize,
    pub info: ConnectionInfo,
    pub renew_at: Uptime,
    /// A retired link takes no queries, and closes once it has none to answer.
    pub retired: bool,
    pub has_answered: bool,
    pub query_limit: usize,
    envelope: Envelope,
    /// The request behind each ID.
    unanswered: HashTable<(u16, usize)>,
    last_id: u16,
    unsent: Vec<u8>,
    writer: Option<Waker>,
    silent_since: Option<Uptime>,
    /// The ID of a query that only asks for a sign of life.
    probe: Option<u16>,
}

impl Link {
    pub fn new(
        id: LinkId,
        server: usize,
        info: ConnectionInfo,
        envelope: Envelope,
        now: Uptime,
    ) -> Self {
        let life =
            info.ttl.map_or(CHAINLESS_CONNECTION_LIFE, |ttl| ttl.max(SHORTEST_CONNECTION_LIFE));
        Self {
            id,
            server,
            info,
            renew_at: now + life,
            retired: false,
            has_answered: false,
            query_limit: UNANSWERED_QUERIES,
            envelope,
            unanswered: HashTable::new(),
            last_id: 0,
            unsent: Vec::new(),
            writer: None,
            silent_since: None,
            probe: None,
        }
    }

    pub fn takes(&self, for_time_server: bool) -> bool {
        !self.retired
            && (for_time_server || self.info.timing != Timing::Ahead)
            && self.unsent.len() < UNSENT_BYTES
            && self.unanswered.len() < self.query_limit.min(UNANSWERED_QUERIES)
    }

    /// Queues a query and returns its ID.
    pub fn send(&mut self, key: Key<'_>, request: usize, now: Uptime) -> u16 {
        let id = self.queue(key);
        self.unanswered.insert_unique(spread(id), (id, request), |&(id, _)| spread(id));
        self.silent_since.get_or_insert(now);
        id
    }

    pub fn request(&self, id: u16) -> Option<usize> {
        self.unanswered.find(spread(id), |entry| entry.0 == id).map(|entry| entry.1)
    }

    pub fn forget(&mut self, id: u16) {
        if let Ok(entry) = self.unanswered.find_entry(spread(id), |entry| entry.0 == id) {
            entry.remove();
        }
    }

    pub fn requests(&self) -> Vec<usize> {
        self.unanswered.iter().map(|entry| entry.1).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn awaits_a_few(&self) -> bool {
        (1..=FEW_QUERIES).contains(&self.unanswered.len())
    }

    /// The query with this ID was answered.
    pub fn heard(&mut self, id: u16, now: Uptime) {
        self.forget(id);
        (self.has_answered, self.probe) = (true, None);
        self.silent_since = (!self.is_idle()).then_some(now);
    }

    /// A response came that answers no client's query.
    pub fn heard_other(&mut self, id: u16) {
        if self.probe == Some(id) {
            (self.silent_since, self.probe) = (None, None);
        }
    }

    pub fn is_watched(&self) -> bool {
        self.silent_since.is_some() && !self.retired
    }

    /// Returns whether the connection is dead. A slow name and a dead path look the same, so a
    /// quiet connection is first asked something that every resolver has at hand.
    pub fn watch(&mut self, patience: Duration, now: Uptime) -> bool {
        let Some(silence) =
            self.silent_since.filter(|_| !self.retired).map(|since| now.since(since))
        else {
            return false;
        };
        if silence >= patience && self.probe.is_none() {
            self.probe = Some(
                self.queue(Question::new(&Name::root(), RecordType::SOA, Variant::ORDINARY).key()),
            );
            return false;
        }
        silence >= patience * SILENCE_FACTOR
    }

    /// Swaps the unsent bytes with the empty `buffer`.
    pub fn take_unsent(&mut self, buffer: &mut Vec<u8>) {
        std::mem::swap(&mut self.unsent, buffer);
    }

    /// `waker` hears of the next query to send, or of the link's end.
    pub fn wake_on_change(&mut self, waker: &Waker) {
        self.writer.get_or_insert_with(|| waker.clone());
    }

    fn queue(&mut self, key: Key<'_>) -> u16 {
        // IDs come round as late as possible, so that a late duplicate matches nothing.
        loop {
            self.last_id = self.last_id.wrapping_add(1);
            if self.request(self.last_id).is_none() && self.probe != Some(self.last_id) {
                break;
            }
        }
        frame::write(&mut self.unsent, |out| key.write_query(self.last_id, self.envelope, out));
        self.wake_writer();
        self.last_id
    }

    fn wake_writer(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.wake();
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.wake_writer();
    }
}

fn spread(id: u16) -> u64 {
    u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
