//! A connection's way through the pool: attempted, accepted, replaced or no longer trusted.

use std::net::SocketAddr;

use super::attempts::{Attempt, Purpose};
use super::connection::{Connection, ConnectionId, ConnectionInfo, Phase};
use super::state::Pool;
use crate::forwarder::upstream::failure::{Failure, FailureKind};
use crate::forwarder::upstream::limits::*;
use crate::forwarder::upstream::set::UpstreamSet;
use crate::proof::trust::Method;
use crate::values::time::{Uptime, WallTime};

impl Pool {
    /// Connects to every upstream that is no fallback, and to those that have none before them.
    pub fn start(&mut self, now: Uptime) {
        let all: UpstreamSet = (0..self.servers.len()).collect();
        let idle = self.fallbacks.minus(self.preferred(self.default_route));
        all.minus(idle)
            .iter()
            .for_each(|server| self.connect_to([server].into_iter().collect(), now));
    }

    /// Makes a new connection to each of `set` that may be contacted, as far as the limits allow.
    pub fn connect_to(&mut self, set: UpstreamSet, now: Uptime) {
        for server in self.eligible(set, |server| !self.is_in_trouble(server, now)).iter() {
            let attempts = &self.servers[server].attempts;
            if attempts.is_due(1, now) && attempts.running() < CONNECTIONS_PER_UPSTREAM {
                self.start_attempt(server, Purpose::Replacement, now);
            }
        }
    }

    /// Asks for a handshake with each upstream in use whose last one showed a chain.
    pub fn renew_chains(&mut self, now: Uptime) {
        let unused = self.fallbacks.minus(self.preferred(self.default_route));
        for server in 0..self.servers.len() {
            let shows_keys = self.servers[server].info.is_some_and(|it| it.method.shows_chain());
            if shows_keys && (!unused.contains(server) || self.stands_in(server, now)) {
                self.connect_to([server].into_iter().collect(), now);
            }
        }
    }

    /// Starts on a replacement connection, unless the back-off forbids it.
    pub(super) fn connect_in_background(&mut self, server: usize, now: Uptime) {
        let attempts = &mut self.servers[server].attempts;
        if attempts.take_retry(LONGEST_BACK_OFF, now) {
            self.start_attempt(server, Purpose::Replacement, now);
        }
    }

    /// Returns whether the budget of handshakes allowed it.
    pub(super) fn start_attempt(&mut self, server: usize, purpose: Purpose, now: Uptime) -> bool {
        let attempt = self.servers[server].attempts.start(server, purpose, now);
        self.attempts.extend(attempt);
        attempt.is_some()
    }

    /// Whether an attempt should go on.
    pub fn wants(&self, attempt: Attempt) -> bool {
        self.servers[attempt.server].attempts.includes(attempt)
    }

    /// The attempt has a TCP connection.
    pub fn reached(&mut self, attempt: Attempt, now: Uptime) {
        self.servers[attempt.server].attempts.reached(attempt, now);
    }

    /// The attempt was authenticated. The connections that it replaces still answer what they have.
    pub fn connected(
        &mut self,
        attempt: Attempt,
        info: ConnectionInfo,
        now: Uptime,
    ) -> ConnectionId {
        let index = attempt.server;
        let purpose = self.note_handshake(attempt, info, now);
        let is_replaced = |old: &Connection| {
            purpose == Purpose::Replacement
                || (old.info.method, old.info.timing) != (info.method, info.timing)
        };
        for old in self.connections.iter_mut().filter(|it| it.server == index && is_replaced(it)) {
            old.drain();
        }
        if info.is_pinned {
            // A pin binds every port of its name.
            let all: UpstreamSet = (0..self.servers.len()).collect();
            let name = &self.servers[index].service.name;
            let bound = all.filter(|other| self.servers[other].service.name == *name);
            self.cut(|it| bound.contains(it.server) && it.info.method != Method::StapledChain, now);
        }
        self.connections_made += 1;
        let id = ConnectionId(self.connections_made);
        self.connections.push(Connection::new(id, index, info, now));
        if !self.place_waiting(now).contains(index) {
            self.servers[index].attempts.cancel();
        }
        let needs_proving = !self.servers[index].health.is_sound();
        if let Some(connection) = self.connection(id).filter(|connection| connection.is_idle()) {
            connection.opened_ahead = true;
            if needs_proving && connection.suits(false) {
                connection.send_probe(now);
            }
        }
        self.plans_changed = true;
        id
    }

    fn note_handshake(&mut self, attempt: Attempt, info: ConnectionInfo, now: Uptime) -> Purpose {
        let server = &mut self.servers[attempt.server];
        if server.health.is_unreachable() || server.info.is_none_or(|old| old.method != info.method)
        {
            let ConnectionInfo { address, method, .. } = info;
            tracing::info!("{} at {address} is authenticated by {method}", server.service);
        }
        server.latency.seed(info.round_trip);
        server.addresses.put_first(info.address);
        server.info = Some(info);
        server.connections += 1;
        if info.timing.serves_every_name() {
            server.health.connected();
            return server.attempts.succeeded(attempt, now);
        }
        let text = format_args!("{}: {}", server.service, info.timing.caveat(info.expires));
        let failure = Failure::new(FailureKind::Clock, text);
        server.attempts.failed(attempt, failure.kind, now);
        server.health.cannot_connect(failure.clone());
        server.record(failure, now);
        Purpose::Replacement
    }

    /// The attempt has failed. The upstream is down unless another connection still serves.
    pub fn attempt_failed(&mut self, attempt: Attempt, failure: Failure, now: Uptime) {
        // What the upstream proves now outranks what it proved to an older connection.
        if failure.kind >= FailureKind::Authentication {
            self.abandon(|connection| connection.server == attempt.server, now);
        }
        let is_connected = self.is_connected(attempt.server);
        let server = &mut self.servers[attempt.server];
        server.attempts.failed(attempt, failure.kind, now);
        if is_connected {
            server.attempts.note_working();
        } else {
            server.health.cannot_connect(failure.clone());
        }
        server.record(failure, now);
        self.plans_changed = true;
        self.place_waiting(now);
    }

    /// The connection takes this many queries at once. The others wait, or go elsewhere.
    pub fn set_query_limit(&mut self, id: ConnectionId, limit: usize, now: Uptime) {
        if let Some(connection) = self.connection(id) {
            connection.set_query_limit(limit);
            self.place_waiting(now);
        }
    }

    /// The connection takes no new queries, and closes once it has answered those that it has.
    pub fn going_away(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connection(id) {
            connection.drain();
        }
        self.close_drained();
        self.plans_changed = true;
    }

    /// Neither a connection nor a past failure can be relied on at an address that `has_moved`:
    /// one to which the way has changed, or any after sleep.
    pub fn start_afresh(&mut self, has_moved: impl Fn(usize, SocketAddr) -> bool, now: Uptime) {
        for (index, server) in self.servers.iter_mut().enumerate() {
            if server.addresses.in_order().iter().any(|&address| has_moved(index, address)) {
                server.start_afresh();
                self.plans_changed = true;
            }
        }
        let is_local = |connection: &Connection| connection.info.address.ip().is_loopback();
        self.abandon(|it| has_moved(it.server, it.info.address) && !is_local(it), now);
        self.place_waiting(now);
    }

    /// Ends every connection at once, so that not even an answer under way is believed.
    pub fn distrust(&mut self, now: Uptime) {
        self.cut(|_| true, now);
        self.place_waiting(now);
    }

    /// Ends the use of connections whose proofs have expired, or took the clock to be wrong.
    pub fn review(
        &mut self,
        wall: WallTime,
        clock_is_put_right: impl Fn(usize) -> bool,
        now: Uptime,
    ) {
        let is_void = |it: &Connection| {
            it.phase != Phase::Abandoned
                && ((it.suits(false) && wall > it.info.expires) || clock_is_put_right(it.server))
        };
        let void: UpstreamSet =
            self.connections.iter().filter(|it| is_void(it)).map(|it| it.server).collect();
        if !void.is_empty() {
            void.iter().for_each(|server| self.servers[server].start_afresh());
            self.abandon(is_void, now);
            self.place_waiting(now);
        }
    }

    /// Drops the connections that take no more queries and owe no answer.
    pub(super) fn close_drained(&mut self) {
        self.connections.retain(|connection| connection.is_open() || !connection.is_idle());
    }

    /// Takes connections out of use, and has their queries sent again.
    fn abandon(&mut self, is_chosen: impl Fn(&Connection) -> bool, now: Uptime) {
        for connection in self.connections.iter_mut().filter(|it| is_chosen(it)) {
            connection.phase = Phase::Abandoned;
            for index in connection.requests() {
                self.requests[index].doubt(connection.id, now);
            }
            self.plans_changed = true;
        }
        self.close_drained();
    }

    /// Closes connections without waiting for what they owe.
    pub(super) fn cut(&mut self, is_chosen: impl Fn(&Connection) -> bool, now: Uptime) {
        for connection in self.connections.extract_if(.., |it| is_chosen(it)) {
            for index in connection.requests() {
                self.requests[index].lose(connection.id, now);
            }
            self.plans_changed = true;
        }
    }
}
