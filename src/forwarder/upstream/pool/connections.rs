//! A connection's way through the pool: attempted, in use, retired, gone.

use std::fmt::Display;
use std::net::SocketAddr;

use super::health::Need;
use super::link::Link;
use super::{Attempt, ConnectionInfo, LinkId, Pool, UpstreamSet};
use crate::forwarder::upstream::{Failure, FailureKind};
use crate::proof::trust::{Method, Timing};
use crate::values::time::{Uptime, WallTime};

impl Pool {
    /// Makes a new connection to each, as far as the limit on attempts allows.
    pub fn connect_to(&mut self, set: UpstreamSet, now: Uptime) {
        set.iter().for_each(|server| self.connect(server, Need::Urgent, now));
    }

    /// Asks for a handshake with each upstream whose last one showed a chain.
    pub fn renew_chains(&mut self, now: Uptime) {
        let shows_keys = |&server: &usize| {
            self.servers[server].info.is_some_and(|info| info.method != Method::Pkix)
        };
        self.connect_to((0..self.servers.len()).filter(shows_keys).collect(), now);
    }

    pub(super) fn connect(&mut self, server: usize, need: Need, now: Uptime) {
        if self.servers[server].health.try_attempt(need, now) {
            self.attempts.push(Attempt { server, started: now });
        }
    }

    pub fn reached(&mut self, attempt: Attempt) {
        self.servers[attempt.server].health.reached(attempt.started);
    }

    /// The new connection replaces the old, which still answers what it was asked.
    pub fn connected(&mut self, attempt: Attempt, info: ConnectionInfo, now: Uptime) -> LinkId {
        self.links.iter_mut().for_each(|link| link.retired |= link.server == attempt.server);
        self.close_drained();
        if info.is_pinned {
            // Upstreams of one name and port share the pin.
            let service = &self.servers[attempt.server].service;
            let sharers: UpstreamSet = (0..self.servers.len())
                .filter(|&other| self.servers[other].service == *service)
                .collect();
            self.cut(|link| {
                sharers.contains(link.server) && link.info.method != Method::StapledChain
            });
        }
        self.links_made += 1;
        let id = LinkId(self.links_made);
        self.links.push(Link::new(id, attempt.server, info, self.envelope, now));
        let server = &mut self.servers[attempt.server];
        if server.health.failure().is_some()
            || server.info.is_none_or(|old| old.method != info.method)
        {
            tracing::info!(
                "{} at {} is authenticated by {}",
                server.service,
                info.address,
                info.method
            );
        }
        server.health.connected(info.round_trip);
        server.addresses.put_first(info.address);
        server.info = Some(info);
        server.connections += 1;
        if info.timing == Timing::Ahead {
            let text = format_args!(
                "{}: its proof expired {} by this machine's clock, which is not synchronised; \
                 only time_servers are resolved until it is",
                server.service, info.expires
            );
            let failure = Failure::new(FailureKind::Clock, text);
            self.fail(attempt, failure, now);
        }
        self.place_waiting(now);
        id
    }

    pub fn attempt_failed(&mut self, attempt: Attempt, failure: Failure, now: Uptime) {
        // What the upstream proves now outranks what it proved to an older connection.
        if failure.kind >= FailureKind::Authentication {
            self.retire(|link| link.server == attempt.server);
        }
        self.fail(attempt, failure, now);
        self.place_waiting(now);
    }

    /// The peer closed the connection, or it broke. If it was idle, that is no failure.
    pub fn lost(&mut self, id: LinkId, why: &dyn Display, now: Uptime) {
        let Some(link) = self.links.extract_if(.., |link| link.id == id).next() else { return };
        let requests = link.requests();
        requests.iter().for_each(|&request| self.doubt_copy(request, id, true));
        if !link.has_answered && !link.retired {
            // A server may close at the sight of one query, which then fails alone.
            let (again, first): (Vec<_>, Vec<_>) = requests
                .into_iter()
                .partition(|&request| self.requests[request].note_loss(link.server));
            if !first.is_empty() {
                self.count_fruitless(link.server, link.info.address, why, now);
            }
            for request in again {
                self.decline(request, link.server, Err(self.unanswered(link.server, why)), now);
            }
        }
        self.place_waiting(now);
    }

    /// The connection takes this many queries at once. The others wait, or go elsewhere.
    pub fn set_query_limit(&mut self, id: LinkId, limit: usize, now: Uptime) {
        if let Some(link) = self.link(id) {
            link.query_limit = limit;
            self.place_waiting(now);
        }
    }

    /// The connection takes no new queries, and closes once it has answered those it has.
    pub fn going_away(&mut self, id: LinkId) {
        self.links.iter_mut().for_each(|link| link.retired |= link.id == id);
        self.close_drained();
    }

    /// After sleep or a change of network, no connection and no past failure can be relied on.
    pub fn start_afresh(&mut self, now: Uptime) {
        self.servers.iter_mut().for_each(|server| server.health.forgive());
        self.retire(|link| !link.info.address.ip().is_loopback());
        self.place_waiting(now);
    }

    /// Ends every connection at once, so that not even an answer under way is believed.
    pub fn distrust(&mut self, now: Uptime) {
        self.cut(|_| true);
        self.place_waiting(now);
    }

    /// Ends the use of connections whose proofs have expired, or took the clock to be wrong.
    pub fn review(
        &mut self,
        wall: WallTime,
        clock_is_put_right: impl Fn(usize) -> bool,
        now: Uptime,
    ) {
        let is_void = |link: &Link| {
            (link.info.timing != Timing::Ahead && wall > link.info.expires)
                || clock_is_put_right(link.server)
        };
        for link in self.links.iter().filter(|link| !link.retired && is_void(link)) {
            self.servers[link.server].health.forgive();
        }
        self.retire(is_void);
        self.place_waiting(now);
    }

    pub(super) fn watch_links(&mut self, now: Uptime) {
        let mut dead = Vec::new();
        for link in &mut self.links {
            if link.watch(self.servers[link.server].health.patience(), now) {
                dead.push((link.id, link.server, link.info.address));
            }
        }
        for (id, server, address) in dead {
            self.count_fruitless(server, address, &"the connection went silent", now);
            self.retire(|link| link.id == id);
        }
    }

    pub(super) fn close_drained(&mut self) {
        self.links.retain(|link| !(link.retired && link.is_idle()));
    }

    /// Takes links out of use, and has their queries sent again elsewhere.
    fn retire(&mut self, is_chosen: impl Fn(&Link) -> bool) {
        for index in 0..self.links.len() {
            let link = &mut self.links[index];
            if !link.retired && is_chosen(link) {
                link.retired = true;
                let id = link.id;
                link.requests().into_iter().for_each(|request| self.doubt_copy(request, id, false));
            }
        }
        self.close_drained();
    }

    fn cut(&mut self, is_chosen: impl Fn(&Link) -> bool) {
        while let Some(index) = self.links.iter().position(&is_chosen) {
            let link = self.links.remove(index);
            link.requests().into_iter().for_each(|request| self.doubt_copy(request, link.id, true));
        }
    }

    fn count_fruitless(&mut self, server: usize, at: SocketAddr, why: &dyn Display, now: Uptime) {
        self.servers[server].addresses.put_last(at);
        if self.servers[server].health.was_fruitless() {
            let failure = self.unanswered(server, why);
            self.servers[server].health.fail(failure.clone());
            self.record(server, failure, now);
        }
    }

    fn unanswered(&self, server: usize, why: &dyn Display) -> Failure {
        let text = format_args!("{} does not answer: {why}", self.servers[server].service);
        let mut failure = Failure::new(FailureKind::Network, text);
        failure.like_a_portal = false;
        failure
    }

    fn fail(&mut self, attempt: Attempt, failure: Failure, now: Uptime) {
        self.servers[attempt.server].health.attempt_failed(attempt.started, failure.clone());
        self.record(attempt.server, failure, now);
    }

    fn record(&mut self, server: usize, failure: Failure, now: Uptime) {
        tracing::warn!("{failure}");
        self.servers[server].failures += 1;
        self.servers[server].last_failure = Some((failure, now));
    }
}
