//! All that the pool knows, and the questions that others ask of it.

use std::task::Waker;
use std::time::Duration;

use slab::Slab;

use super::attempts::Attempt;
use super::connection::{Connection, ConnectionId};
use super::request::Request;
use super::server::Server;
use crate::config::{Config, Target};
use crate::forwarder::upstream::failure::Failure;
use crate::forwarder::upstream::query::{Outcome, QueryToken};
use crate::forwarder::upstream::set::UpstreamSet;
use crate::values::time::Uptime;

/// The upstreams of one config, their connections, and the queries that wait for them.
pub struct Pool {
    pub(super) servers: Vec<Server>,
    /// Oldest first.
    pub(super) connections: Vec<Connection>,
    pub(super) connections_made: u64,
    pub(super) requests: Slab<Request>,
    pub(super) fallbacks: UpstreamSet,
    /// Those that serve the names for which there is no narrower route.
    pub(super) default_route: UpstreamSet,
    pub(super) keep_ready: Duration,
    /// Until when DNS counts as in use.
    pub(super) in_use_until: Uptime,
    /// Attempts for the caller to start.
    pub attempts: Vec<Attempt>,
    /// Outcomes for the caller to deliver.
    pub finished: Vec<(QueryToken, Outcome)>,
    /// Set when the caller should ask [`Pool::wants`] about the attempts that it runs, and call
    /// [`Pool::keep_ready`] ahead of its time. The caller clears it.
    pub plans_changed: bool,
}

impl Pool {
    /// A pool with no connection yet.
    pub fn new(config: &Config) -> Self {
        let all: UpstreamSet = (0..config.upstreams.len()).collect();
        let root = config.routes.iter().find(|route| route.suffixes.iter().any(|it| it.is_root()));
        let default_route = all.filter(|index| match root.map(|route| &route.target) {
            None => config.upstreams[index].general,
            Some(Target::Upstream(name)) => config.upstreams[index].service.name == *name,
            Some(_) => false,
        });
        let server = |upstream| Server::new(upstream, config.hide_client_subnet);
        Self {
            servers: config.upstreams.iter().map(server).collect(),
            connections: Vec::new(),
            connections_made: 0,
            requests: Slab::new(),
            fallbacks: all.filter(|index| config.upstreams[index].fallback),
            default_route,
            keep_ready: config.keep_ready,
            in_use_until: Uptime::default(),
            attempts: Vec::new(),
            finished: Vec::new(),
            plans_changed: false,
        }
    }

    /// Must be called often, about ten times a second, while [`Pool::is_busy`].
    pub fn tick(&mut self, now: Uptime) {
        self.watch_connections(now);
        self.place_waiting(now);
    }

    /// Whether it waits for any answer.
    pub fn is_busy(&self) -> bool {
        !self.requests.is_empty() || self.connections.iter().any(Connection::is_watched)
    }

    /// The upstreams, in the config's order.
    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// Whether the upstream has a connection that takes queries.
    pub fn is_connected(&self, server: usize) -> bool {
        self.open_connections(server).next().is_some()
    }

    /// Whether each of `set` is known to fail.
    pub fn all_are_down(&self, set: UpstreamSet) -> bool {
        set.iter().all(|server| self.servers[server].health.failure().is_some())
    }

    /// Whether this is a fallback that gets the queries of upstreams which are still failing.
    pub fn stands_in(&self, server: usize, now: Uptime) -> bool {
        let Server { stands_in_for, health, .. } = &self.servers[server];
        let fails =
            |other| self.is_in_trouble(other, now) || self.servers[other].health.is_useless();
        !stands_in_for.is_empty() && health.failure().is_none() && stands_in_for.iter().all(fails)
    }

    /// The best that can be said of why `set` has given no answer.
    pub fn overdue(&self, set: UpstreamSet) -> Failure {
        let servers = || set.iter().map(|server| &self.servers[server]);
        let known = servers().filter_map(|server| server.health.failure());
        match known.max_by_key(|failure| failure.kind) {
            Some(failure) if self.all_are_down(set) => failure.clone(),
            _ => Failure::no_answer_from(servers().map(|server| &server.service)),
        }
    }

    /// Whether the answer to the query with this ID is still of use.
    pub fn is_awaited(&self, connection: ConnectionId, id: u16) -> bool {
        self.connections.iter().any(|it| it.id == connection && it.awaits(id))
    }

    /// Swaps the connection's unsent queries, each after its length, with the empty `buffer`.
    pub fn take_unsent(&mut self, connection: ConnectionId, buffer: &mut Vec<u8>) {
        if let Some(connection) = self.connection(connection) {
            connection.take_unsent(buffer);
        }
    }

    /// Has `waker` hear of the next query to send. Returns false if the connection is to be closed.
    pub fn wake_on_change(&mut self, connection: ConnectionId, waker: &Waker) -> bool {
        self.connection(connection).map(|connection| connection.wake_on_change(waker)).is_some()
    }

    /// Whether the connection owes answers, but so few that no further query may follow soon.
    pub fn awaits_a_few(&self, connection: ConnectionId) -> bool {
        self.connections.iter().any(|it| it.id == connection && it.awaits_a_few())
    }

    /// The connection with this ID, unless it has been closed.
    pub(super) fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|connection| connection.id == id)
    }

    /// The connections to `server` that take new queries.
    pub(super) fn open_connections(&self, server: usize) -> impl Iterator<Item = &Connection> {
        self.connections.iter().filter(move |it| it.server == server && it.is_open())
    }

    /// Whether the upstream is down, has fallen silent, or is slow to accept a connection.
    pub(super) fn is_in_trouble(&self, server: usize, now: Uptime) -> bool {
        let Server { health, attempts, .. } = &self.servers[server];
        !health.is_sound() || (attempts.are_slow(now) && !self.is_connected(server))
    }

    /// Those of `set` that are no fallbacks. Where all are, none stands behind another.
    pub(super) fn preferred(&self, set: UpstreamSet) -> UpstreamSet {
        set.minus(self.fallbacks).or_else(set)
    }

    /// Those of `set` that may be contacted: its fallbacks only if none of the others `helps`.
    pub(super) fn eligible(&self, set: UpstreamSet, helps: impl Fn(usize) -> bool) -> UpstreamSet {
        let preferred = self.preferred(set);
        if preferred == set || preferred.iter().any(helps) { preferred } else { set }
    }
}
