//! A connection's way through the pool: attempted, open, stalled or draining, gone.

use std::fmt::Display;
use std::net::SocketAddr;

use super::attempts::{Attempt, Purpose};
use super::connection::{Company, Connection, ConnectionId, ConnectionInfo, Phase};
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
        if !is_connected {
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

    /// The peer closed the connection, or it broke. If it was idle, that is no failure.
    pub fn lost(&mut self, id: ConnectionId, why: &dyn Display, now: Uptime) {
        let Some(lost) = self.connections.extract_if(.., |it| it.id == id).next() else { return };
        let requests = lost.requests();
        requests.iter().for_each(|&index| self.requests[index].lose(id, now));
        if !lost.has_answered && !requests.is_empty() {
            self.servers[lost.server].addresses.put_last(lost.info.address);
        }
        match (lost.phase, &requests[..]) {
            (Phase::Stalled | Phase::Abandoned, _) => {}
            (_, []) => self.note_idle_close(&lost, now),
            // It was lost before, and this time nothing else can be to blame.
            (_, &[index]) if !lost.has_answered && lost.company() != Company::Any => {
                self.fail_at(lost.server, index, FailureKind::Network, why, now);
            }
            _ => self.split_into_batches(lost.server, &requests),
        }
        self.plans_changed = true;
        self.place_waiting(now);
    }

    /// One of `requests` may have made `server` hang up or stall, and would do so again. The
    /// likeliest is the first, so that name goes alone, and the others in smaller company.
    fn split_into_batches(&mut self, server: usize, requests: &[usize]) {
        let Some(&first) = requests.first() else { return };
        let suspect = self.requests[first].query.question.clone();
        let size = requests.len().div_ceil(BATCHES_PER_LOSS);
        for &index in requests {
            let request = &mut self.requests[index];
            let is_suspect = request.query.question.key().name() == suspect.key().name();
            request.isolate(server, if is_suspect { 1 } else { size });
        }
    }

    pub(super) fn watch_connections(&mut self, now: Uptime) {
        for position in 0..self.connections.len() {
            if self.connections[position].watch(now) {
                self.stall(position, now);
            }
        }
        self.close_drained();
        for server in 0..self.servers.len() {
            let is_kept = |it: &Connection| it.server == server && !it.is_open();
            let kept = || self.connections.iter().filter(|it| is_kept(it));
            if let Some(last) = kept().rev().nth(CONNECTIONS_PER_UPSTREAM).map(|it| it.id.0) {
                self.cut(|it| is_kept(it) && it.id.0 <= last, now);
            }
        }
    }

    /// The path is dead, or the server answers in order and one name holds up the rest.
    fn stall(&mut self, position: usize, now: Uptime) {
        let connection = &mut self.connections[position];
        connection.phase = if connection.is_open() { Phase::Stalled } else { Phase::Abandoned };
        let (id, index, requests) = (connection.id, connection.server, connection.requests());
        let server = &mut self.servers[index];
        self.plans_changed = true;
        // A NAT may forget an idle connection, which says nothing of the server.
        if connection.last_used < connection.last_heard && requests.is_empty() {
            return;
        }
        server.addresses.put_last(connection.info.address);
        server.health.stalled();
        if let Some(&first) = requests.first() {
            let question = &self.requests[first].query.question;
            server.left_unanswered(
                question,
                FailureKind::Network,
                &"the connection went silent",
                now,
            );
        }
        // A name that stalls a connection of its own at each address is left to take its time.
        let tries = server.addresses.in_order().len().max(2);
        for &index in &requests {
            let request = &mut self.requests[index];
            request.stalls = request.stalls.saturating_add(1);
            if requests.len() > 1 || usize::from(request.stalls) < tries {
                request.doubt(id, now);
            }
        }
        self.split_into_batches(index, &requests);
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
    fn cut(&mut self, is_chosen: impl Fn(&Connection) -> bool, now: Uptime) {
        for connection in self.connections.extract_if(.., |it| is_chosen(it)) {
            for index in connection.requests() {
                self.requests[index].lose(connection.id, now);
            }
            self.plans_changed = true;
        }
    }
}
