//! Upstream queries under way, each with the clients that wait for it.

use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use hashbrown::HashTable;
use slab::Slab;

use super::cache::{Hashed, KeyHash};
use super::client::{Client, Replies};
use super::quota::ClientQuota;
use crate::dns::wire::query::{Asker, Query};
use crate::dns::wire::question::Question;
use crate::forwarder::upstream::Ticket;
use crate::sys::ReturnPath;
use crate::values::time::Uptime;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Tls,
    Plain,
    Portal,
}

pub struct PendingQuery {
    pub origin: Origin,
    /// False once the cache, routes or portal have changed: it then serves only who waits already.
    pub is_owned: bool,
    question: Question,
    hash: KeyHash,
    stale_at: Uptime,
    has_stale: bool,
    waiters: Vec<Waiter>,
}

struct Waiter {
    asker: Asker,
    /// The question section, if the client's has capitals.
    spelling: Option<Box<[u8]>>,
    /// `None` once served. The waiter stays, so that its client is still charged for the flight.
    replies: Option<Weak<dyn Replies>>,
    path: ReturnPath,
}

impl PendingQuery {
    pub fn key(&self) -> Hashed<'_> {
        Hashed { key: self.question.key(), hash: self.hash }
    }

    /// Those who are still there and have no reply yet.
    pub fn waiters(&self) -> impl Iterator<Item = (Query<'_>, Rc<dyn Replies>, ReturnPath)> {
        self.waiters.iter().filter_map(|waiter| {
            let question = waiter.spelling.as_deref().unwrap_or(self.question.key().section());
            Some((
                Query { asker: waiter.asker, question },
                waiter.replies.as_ref()?.upgrade()?,
                waiter.path,
            ))
        })
    }
}

pub struct PendingQueries {
    flights: Slab<PendingQuery>,
    by_key: HashTable<(KeyHash, usize)>,
    shares: ClientQuota,
}

impl PendingQueries {
    pub fn new(capacity: usize) -> Self {
        Self { flights: Slab::new(), by_key: HashTable::new(), shares: ClientQuota::new(capacity) }
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.shares.capacity = capacity;
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    pub fn waiting(&self) -> usize {
        self.shares.taken()
    }

    pub fn has_room_for(&self, client: SocketAddr) -> bool {
        self.shares.has_room_for(client)
    }

    /// Whether there is room for a query that nobody waits for.
    pub fn is_quiet(&self) -> bool {
        self.flights.len() < self.shares.capacity / 4
    }

    pub fn find(&self, key: Hashed<'_>) -> Option<Ticket> {
        let is_same =
            |&(_, index): &(KeyHash, usize)| self.flights[index].question.key() == key.key;
        self.by_key.find(key.hash.wide(), is_same).map(|&(_, index)| Ticket(index))
    }

    /// From `stale_at` on, its clients take a stale answer if there is one.
    pub fn start(
        &mut self,
        question: Question,
        key: Hashed<'_>,
        origin: Origin,
        stale_at: Uptime,
    ) -> Ticket {
        let hash = key.hash;
        let index = self.flights.insert(PendingQuery {
            origin,
            is_owned: true,
            question,
            hash,
            stale_at,
            has_stale: false,
            waiters: Vec::with_capacity(1),
        });
        self.by_key.insert_unique(hash.wide(), (hash, index), |(hash, _)| hash.wide());
        Ticket(index)
    }

    pub fn join(&mut self, ticket: Ticket, query: &Query<'_>, client: Client<'_>, has_stale: bool) {
        let flight = &mut self.flights[ticket.0];
        let spelling =
            (query.question != flight.question.key().section()).then(|| query.question.into());
        let replies = Some(Rc::downgrade(client.replies));
        flight.waiters.push(Waiter { asker: query.asker, spelling, replies, path: client.path });
        flight.has_stale |= has_stale;
        self.shares.take(client.path.peer);
    }

    pub fn is_overdue(&self, ticket: Ticket, now: Uptime) -> bool {
        self.flights[ticket.0].stale_at <= now
    }

    /// Offers `serve` each flight that is due a stale answer; it says whether it gave one.
    pub fn serve_overdue(&mut self, now: Uptime, mut serve: impl FnMut(&PendingQuery) -> bool) {
        for (_, flight) in
            self.flights.iter_mut().filter(|(_, flight)| flight.has_stale && flight.stale_at <= now)
        {
            flight.has_stale = false;
            if serve(flight) {
                flight.waiters.iter_mut().for_each(|waiter| waiter.replies = None);
            }
        }
    }

    pub fn land(&mut self, ticket: Ticket) -> PendingQuery {
        let flight = self.flights.remove(ticket.0);
        if let Ok(entry) =
            self.by_key.find_entry(flight.hash.wide(), |&(_, index)| index == ticket.0)
        {
            entry.remove();
        }
        flight.waiters.iter().for_each(|waiter| self.shares.give_back(waiter.path.peer));
        flight
    }

    pub fn disown_all(&mut self) {
        self.by_key.clear();
        self.flights.iter_mut().for_each(|(_, flight)| flight.is_owned = false);
    }
}
