//! Upstream queries under way, each with the clients that wait for it.

use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use hashbrown::HashTable;
use slab::Slab;

use super::cache::{Hashed, KeyHash};
use super::client::{Client, Replies};
use super::limits::CLIENT_DEADLINE;
use super::quota::ClientQuota;
use crate::dns::wire::query::{Asker, Query};
use crate::dns::wire::question::Question;
use crate::forwarder::upstream::{Failure, PlainServers, QueryToken};
use crate::forwarder::validation::Candidates;
use crate::sys::ReturnPath;
use crate::values::time::Uptime;

/// Where a query's answer comes from.
pub enum Source {
    /// TLS upstreams, at their word.
    Tls(Candidates),
    /// TLS upstreams, through the validator.
    Validated(Candidates),
    Plain(Rc<PlainServers>),
    Portal(Rc<PlainServers>),
}

impl Source {
    /// The TLS upstreams, if it is those.
    pub fn candidates(&self) -> Option<&Candidates> {
        match self {
            Self::Tls(candidates) | Self::Validated(candidates) => Some(candidates),
            Self::Plain(_) | Self::Portal(_) => None,
        }
    }

    /// What to tell a client that can wait no longer.
    pub fn overdue(&self) -> Failure {
        match self {
            Self::Tls(it) | Self::Validated(it) => it.upstreams.overdue(it.set),
            Self::Plain(servers) | Self::Portal(servers) => servers.overdue(),
        }
    }
}

/// One question that has been sent on.
pub struct PendingQuery {
    pub source: Source,
    /// False once the cache, routes or portal have changed: it then serves only who waits already.
    pub is_current: bool,
    question: Question,
    hash: KeyHash,
    stale_at: Uptime,
    has_stale: bool,
    /// In the order that they came.
    waiters: Vec<Waiter>,
    /// A client that has been served and still pays for the query, so that none goes on unpaid.
    payer: Option<SocketAddr>,
}

/// A client that has no reply yet.
pub struct Waiter {
    asker: Asker,
    /// The question section, if the client's has capitals.
    spelling: Option<Box<[u8]>>,
    replies: Weak<dyn Replies>,
    pub path: ReturnPath,
    deadline: Uptime,
}

impl Waiter {
    /// Its query and the way to it, if it is still there. `key` is what it waits for.
    pub fn reach<'a>(&'a self, key: Hashed<'a>) -> Option<(Query<'a>, Rc<dyn Replies>)> {
        let question = self.spelling.as_deref().unwrap_or(key.key.section());
        Some((Query { asker: self.asker, question }, self.replies.upgrade()?))
    }
}

impl PendingQuery {
    /// What its clients asked.
    pub fn key(&self) -> Hashed<'_> {
        Hashed { key: self.question.key(), hash: self.hash }
    }

    /// The clients that have no reply yet.
    pub fn waiters(&self) -> &[Waiter] {
        &self.waiters
    }

    /// Those whose time is up.
    pub fn expired_waiters(&self, now: Uptime) -> &[Waiter] {
        &self.waiters[..self.waiters.partition_point(|waiter| waiter.deadline <= now)]
    }

    /// Whether it has taken so long that a stale answer is better than waiting.
    pub fn is_late(&self, now: Uptime) -> bool {
        self.stale_at <= now
    }
}

/// All pending queries, and the room for their clients.
pub struct PendingQueries {
    queries: Slab<PendingQuery>,
    by_key: HashTable<(KeyHash, usize)>,
    quota: ClientQuota,
}

impl PendingQueries {
    /// `capacity` is how many clients' queries may wait.
    pub fn new(capacity: usize) -> Self {
        Self { queries: Slab::new(), by_key: HashTable::new(), quota: ClientQuota::new(capacity) }
    }

    /// Those who wait already stay, even beyond it.
    pub fn set_capacity(&mut self, capacity: usize) {
        self.quota.capacity = capacity;
    }

    /// Whether no query is under way.
    pub fn is_empty(&self) -> bool {
        self.queries.is_empty()
    }

    /// How much of the capacity is taken.
    pub fn waiting(&self) -> usize {
        self.quota.taken()
    }

    /// Whether one more query of this client may wait.
    pub fn has_room_for(&self, client: SocketAddr) -> bool {
        self.quota.has_room_for(client)
    }

    /// Whether there is room for a query that nobody waits for.
    pub fn is_quiet(&self) -> bool {
        self.queries.len() < self.quota.capacity / 4
    }

    /// The current query for `key`.
    pub fn find(&self, key: Hashed<'_>) -> Option<QueryToken> {
        let is_same =
            |&(_, index): &(KeyHash, usize)| self.queries[index].question.key() == key.key;
        self.by_key.find(key.hash.wide(), is_same).map(|&(_, index)| QueryToken(index))
    }

    /// The query of a token that has not been removed.
    pub fn get(&self, token: QueryToken) -> &PendingQuery {
        &self.queries[token.0]
    }

    /// The token of the query that is added next.
    pub fn next_token(&self) -> QueryToken {
        QueryToken(self.queries.vacant_key())
    }

    /// From `stale_at` on, its clients take a stale answer if there is one.
    pub fn add(&mut self, question: Question, hash: KeyHash, source: Source, stale_at: Uptime) {
        let index = self.queries.insert(PendingQuery {
            source,
            is_current: true,
            question,
            hash,
            stale_at,
            has_stale: false,
            waiters: Vec::with_capacity(1),
            payer: None,
        });
        self.by_key.insert_unique(hash.wide(), (hash, index), |(hash, _)| hash.wide());
    }

    /// Has a client wait for the query.
    pub fn join(
        &mut self,
        token: QueryToken,
        query: &Query<'_>,
        client: Client<'_>,
        has_stale: bool,
        now: Uptime,
    ) {
        let pending = &mut self.queries[token.0];
        pending.waiters.push(Waiter {
            asker: query.asker,
            spelling: (query.question != pending.question.key().section())
                .then(|| query.question.into()),
            replies: Rc::downgrade(client.replies),
            path: client.path,
            deadline: now + CLIENT_DEADLINE,
        });
        pending.has_stale |= has_stale;
        self.quota.take(client.path.peer);
    }

    /// Offers `serve` each query whose clients are due a stale answer or an error. It says how
    /// many of them it has served, counted from the first. The query itself goes on.
    pub fn serve_overdue(
        &mut self,
        now: Uptime,
        mut serve: impl FnMut(QueryToken, &PendingQuery) -> usize,
    ) {
        for (index, pending) in &mut self.queries {
            let takes_stale = pending.is_late(now) && std::mem::take(&mut pending.has_stale);
            if !takes_stale && pending.expired_waiters(now).is_empty() {
                continue;
            }
            let served = serve(QueryToken(index), pending);
            for waiter in pending.waiters.drain(..served) {
                if let Some(earlier) = pending.payer.replace(waiter.path.peer) {
                    self.quota.give_back(earlier);
                }
            }
        }
    }

    /// Takes out a query that has its outcome.
    pub fn remove(&mut self, token: QueryToken) -> PendingQuery {
        let pending = self.queries.remove(token.0);
        if let Ok(entry) =
            self.by_key.find_entry(pending.hash.wide(), |&(_, index)| index == token.0)
        {
            entry.remove();
        }
        let clients = pending.waiters.iter().map(|waiter| waiter.path.peer);
        clients.chain(pending.payer).for_each(|client| self.quota.give_back(client));
        pending
    }

    /// The queries that there are take no more clients, and their answers are not kept.
    pub fn outdate_all(&mut self) {
        self.by_key.clear();
        self.queries.iter_mut().for_each(|(_, pending)| pending.is_current = false);
    }
}
