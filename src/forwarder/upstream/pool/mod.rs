//! Decides which upstream gets a query, when to try another, and when to connect.
//!
//! There is no I/O and no clock here. Events come in as calls; attempts to make, bytes to send
//! and finished queries go out through queues.

mod addresses;
mod connections;
mod health;
mod link;
mod requests;

use std::net::SocketAddr;
use std::task::Waker;

use addresses::Addresses;
use health::Health;
use link::Link;
pub use link::{ConnectionInfo, LinkId};
use requests::Request;
use slab::Slab;

use super::{Failure, Outcome, Ticket};
use crate::dns::wire::question::Envelope;
use crate::proof::trust::Service;
use crate::values::time::Uptime;

/// Upstreams, by their places in the config.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UpstreamSet(u32);

impl UpstreamSet {
    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..(u32::BITS - self.0.leading_zeros()) as usize)
            .filter(move |&index| self.contains(index))
    }

    fn with(self, index: usize) -> Self {
        Self(self.0 | 1 << index)
    }

    /// The others.
    pub fn without(self, index: usize) -> Self {
        Self(self.0 & !(1 << index))
    }

    fn filter(self, keep: impl Fn(usize) -> bool) -> Self {
        self.iter().filter(|&index| keep(index)).collect()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl FromIterator<usize> for UpstreamSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indices: I) -> Self {
        indices.into_iter().fold(Self::default(), Self::with)
    }
}

/// One try at connecting to an upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub server: usize,
    started: Uptime,
}

pub struct Server {
    service: Service,
    pub addresses: Addresses,
    pub health: Health,
    /// Of the newest connection, which may have closed.
    pub info: Option<ConnectionInfo>,
    pub last_failure: Option<(Failure, Uptime)>,
    pub queries: u64,
    pub connections: u64,
    pub failures: u64,
}

pub struct Pool {
    servers: Vec<Server>,
    links: Vec<Link>,
    links_made: u64,
    requests: Slab<Request>,
    envelope: Envelope,
    pub attempts: Vec<Attempt>,
    pub finished: Vec<(Ticket, Outcome)>,
}

impl Pool {
    pub fn new<'a>(
        upstreams: impl Iterator<Item = (Service, &'a [SocketAddr])>,
        envelope: Envelope,
    ) -> Self {
        let server = |(service, addresses)| Server {
            service,
            addresses: Addresses::new(addresses),
            health: Health::default(),
            info: None,
            last_failure: None,
            queries: 0,
            connections: 0,
            failures: 0,
        };
        Self {
            servers: upstreams.map(server).collect(),
            links: Vec::new(),
            links_made: 0,
            requests: Slab::new(),
            envelope,
            attempts: Vec::new(),
            finished: Vec::new(),
        }
    }

    /// Must be called often, about ten times a second, while [`Pool::is_busy`].
    pub fn tick(&mut self, now: Uptime) {
        self.watch_links(now);
        self.watch_requests(now);
    }

    pub fn is_busy(&self) -> bool {
        !self.requests.is_empty() || self.links.iter().any(Link::is_watched)
    }

    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    pub fn is_connected(&self, server: usize) -> bool {
        self.links.iter().any(|link| link.server == server && !link.retired)
    }

    pub fn all_are_down(&self, set: UpstreamSet) -> bool {
        set.iter().all(|server| self.servers[server].health.failure().is_some())
    }

    pub fn overdue(&self, set: UpstreamSet) -> Failure {
        Failure::no_answer_from(set.iter().map(|server| &self.servers[server].service))
    }

    /// Whether the answer to the query with this ID is still of use.
    pub fn is_awaited(&mut self, link: LinkId, id: u16) -> bool {
        self.link(link).is_some_and(|link| link.request(id).is_some())
    }

    pub fn take_unsent(&mut self, link: LinkId, buffer: &mut Vec<u8>) {
        if let Some(link) = self.link(link) {
            link.take_unsent(buffer);
        }
    }

    /// Returns false if the connection is to be closed.
    pub fn wake_on_change(&mut self, link: LinkId, waker: &Waker) -> bool {
        self.link(link).map(|link| link.wake_on_change(waker)).is_some()
    }

    pub fn awaits_a_few(&mut self, link: LinkId) -> bool {
        self.link(link).is_some_and(|link| link.awaits_a_few())
    }

    fn link(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.id == id)
    }
}

#[cfg(test)]
mod tests;
