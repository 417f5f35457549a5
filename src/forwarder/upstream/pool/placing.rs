//! Finds a connection for each query that wants one, or has one made.

use super::attempts::Purpose;
use super::connection::{Company, Connection};
use super::request::{Request, Sent};
use super::state::Pool;
use crate::forwarder::upstream::failure::FailureKind;
use crate::forwarder::upstream::limits::*;
use crate::forwarder::upstream::query::{Outcome, UpstreamQuery};
use crate::forwarder::upstream::set::UpstreamSet;
use crate::values::time::Uptime;

/// How many queries wait for a connection, for each upstream and company.
#[derive(Default)]
struct Demand(Vec<(usize, Company, usize)>);

impl Demand {
    fn add(&mut self, server: usize, company: Company) {
        match self.0.iter_mut().find(|entry| (entry.0, entry.1) == (server, company)) {
            Some(entry) => entry.2 += 1,
            None => self.0.push((server, company, 1)),
        }
    }

    fn servers(&self) -> UpstreamSet {
        self.0.iter().map(|entry| entry.0).collect()
    }

    /// The connections that `server` needs for new queries, and for batches.
    fn connections(&self, server: usize) -> (usize, usize) {
        let entries = self.0.iter().filter(|entry| entry.0 == server);
        entries.fold((0, 0), |(shared, batches), &(_, company, count)| match company {
            Company::Any => (1, batches),
            Company::Batch(size) => (shared, batches + count.div_ceil(size)),
        })
    }
}

impl Pool {
    /// Takes a query. Its outcome appears in `finished`.
    pub fn ask(&mut self, query: UpstreamQuery, now: Uptime) {
        let index = self.requests.insert(Request::new(query, now));
        self.place_one(index, now);
    }

    pub(super) fn place_one(&mut self, index: usize, now: Uptime) {
        let mut demand = Demand::default();
        self.place(index, &mut demand, now);
        self.meet(&demand, now);
    }

    /// Places every query that is due. Returns the upstreams for which some still wait.
    pub(super) fn place_waiting(&mut self, now: Uptime) -> UpstreamSet {
        // New queries go first, and the others by age.
        let turn = |request: &Request| match request.sends {
            0 => 0,
            _ => usize::MAX - now.since(request.started).as_millis() as usize,
        };
        let due = self.requests.iter().filter(|(_, request)| request.due <= now);
        let mut due: Vec<_> = due.map(|(index, request)| (turn(request), index)).collect();
        due.sort_unstable();
        let mut demand = Demand::default();
        due.into_iter().for_each(|(_, index)| self.place(index, &mut demand, now));
        self.meet(&demand, now);
        self.drain_spare_connections(demand.servers());
        demand.servers()
    }

    /// Sends one more copy, or else asks for a connection, or else gives up.
    fn place(&mut self, index: usize, demand: &mut Demand, now: Uptime) {
        let request = &self.requests[index];
        if now.since(request.started) >= RESOLUTION_TIMEOUT || request.sends >= SENDS_PER_QUERY {
            return self.time_out(index);
        }
        let all = request.query.upstreams;
        let troubled = all.filter(|server| self.is_in_trouble(server, now));
        let expected = request.expected_from(now);
        let untried = self.candidates(request, troubled).minus(expected);
        let sound = untried.minus(troubled);
        // Once there is a reply of any kind, an upstream in trouble is not worth a wait.
        let usable = if request.declined_by.is_empty() { untried } else { sound };
        if let Some(position) = self.best_connection(request, usable, troubled, now) {
            let chosen = self.connections[position].server;
            self.send(index, position, now);
            if !troubled.contains(chosen) || sound.is_empty() {
                return self.look_ahead(position, untried, troubled, all, now);
            }
            self.requests[index].due = now;
        }

        let request = &self.requests[index];
        let untried = untried.minus(request.expected_from(now));
        let best = sound.iter().min_by_key(|&server| self.servers[server].latency.cost(now));
        let is_last_hope = sound.is_empty() && expected.minus(troubled).is_empty();
        let wanted = untried.filter(|server| {
            let is_down = self.servers[server].health.failure().is_some();
            Some(server) == best || is_last_hope || (troubled.contains(server) && !is_down)
        });
        let is_hopeless = |server: usize| {
            self.servers[server].health.is_unreachable()
                && self.servers[server].attempts.have_failed_since(request.started, now)
        };
        let has_no_hope = request.copies.is_empty() && usable.iter().all(is_hopeless);
        // A query that gives up still asks for connections: they are all that the next can hope for.
        wanted.iter().for_each(|server| demand.add(server, request.company(server)));
        for server in untried.minus(wanted).minus(sound).iter() {
            self.retry(server, all, now);
        }
        if has_no_hope {
            self.give_up(index);
        }
    }

    /// The upstreams that have not yet failed a request, and may be asked.
    fn candidates(&self, request: &Request, troubled: UpstreamSet) -> UpstreamSet {
        // One that declines a name has answered. Only declining them all calls for a fallback.
        let helps = |server| {
            !(troubled.contains(server)
                || request.failed_by.contains(server)
                || request.declined_by.contains(server) && self.servers[server].health.is_useless())
        };
        let eligible = self.eligible(request.query.upstreams, helps);
        eligible.minus(request.declined_by).minus(request.failed_by)
    }

    /// The position of the connection that should get a request, among those to `servers`.
    fn best_connection(
        &self,
        request: &Request,
        servers: UpstreamSet,
        troubled: UpstreamSet,
        now: Uptime,
    ) -> Option<usize> {
        let fits = |connection: &Connection| {
            let company = request.company(connection.server);
            let starts_a_batch = company != Company::Any && connection.is_idle();
            servers.contains(connection.server)
                && connection.suits(request.query.for_time_server)
                && connection.takes(company)
                && !(starts_a_batch && self.room_for_batches(connection.server) == 0)
        };
        // Of an upstream's connections, one in use goes first, so that idle ones are left to others.
        let rank = |connection: &Connection| {
            let cost = self.servers[connection.server].latency.cost(now);
            (troubled.contains(connection.server), cost, connection.server, connection.is_idle())
        };
        let fitting = self.connections.iter().enumerate().filter(|(_, it)| fits(it));
        fitting.min_by(|a, b| rank(a.1).cmp(&rank(b.1))).map(|(position, _)| position)
    }

    /// One connection is always left to new queries.
    fn room_for_batches(&self, server: usize) -> usize {
        let batches = self.open_connections(server).filter(|it| it.company() != Company::Any);
        (CONNECTIONS_PER_UPSTREAM - 1).saturating_sub(batches.count())
    }

    fn send(&mut self, index: usize, position: usize, now: Uptime) {
        let chosen = self.connections[position].server;
        if self.fallbacks.contains(chosen) {
            let preferred = self.requests[index].query.upstreams.minus(self.fallbacks);
            self.servers[chosen].stands_in_for =
                preferred.or_else(self.servers[chosen].stands_in_for);
        }
        let (request, connection) = (&mut self.requests[index], &mut self.connections[position]);
        let server = &mut self.servers[chosen];
        let has_subnet_option =
            server.subnet_option.is_sent(now) && !request.without_subnet.contains(chosen);
        let (key, company) = (request.query.question.key(), request.company(chosen));
        let id = connection.send(key, has_subnet_option, index, company, now);
        let reply_time = connection.reply_time();
        request.copies.push(Sent {
            connection: connection.id,
            server: chosen,
            id,
            at: now,
            expires: now + RESEND_AFTER.max(2 * reply_time),
            has_subnet_option,
        });
        let late_at = now + server.latency.patience().max(reply_time);
        request.due = late_at.min(request.started + RESOLUTION_TIMEOUT);
        request.sends += 1;
        server.queries += 1;
    }

    /// Makes the connections that later queries will be glad of, after one went to `position`.
    fn look_ahead(
        &mut self,
        position: usize,
        candidates: UpstreamSet,
        troubled: UpstreamSet,
        all: UpstreamSet,
        now: Uptime,
    ) {
        let chosen = self.connections[position].server;
        if self.connections[position].renew_at <= now {
            self.connect_in_background(chosen, now);
        }
        for server in candidates.without(chosen).iter() {
            let cost = |server: usize| self.servers[server].latency.cost(now);
            if troubled.contains(server) {
                self.retry(server, all, now);
            } else if 2 * cost(server) < cost(chosen)
                && !self.is_connected(server)
                && !self.fallbacks.contains(server)
            {
                self.connect_in_background(server, now);
            }
        }
    }

    /// Finds out whether an upstream of `set` has got over its trouble, while others serve.
    fn retry(&mut self, server: usize, set: UpstreamSet, now: Uptime) {
        let stands_behind = set.minus(self.preferred(set));
        let is_cheap =
            self.servers[server].health.failure().is_none_or(|it| it.kind <= FailureKind::Network);
        let longest_gap =
            if is_cheap && !stands_behind.is_empty() && !stands_behind.contains(server) {
                LONGEST_BACK_OFF_FOR_FALLBACK
            } else {
                LONGEST_BACK_OFF
            };
        if !self.servers[server].attempts.take_retry(longest_gap, now) {
            return;
        }
        let is_usable =
            |it: &&mut Connection| it.server == server && it.is_open() && it.suits(false);
        match self.connections.iter_mut().find(is_usable) {
            Some(connection) => connection.send_probe(now),
            None => drop(self.start_attempt(server, Purpose::Replacement, now)),
        }
    }

    /// Starts the attempts that waiting queries need, as far as the limits allow.
    fn meet(&mut self, demand: &Demand, now: Uptime) {
        for server in demand.servers().iter() {
            let (mut shared, batches) = demand.connections(server);
            // Queries that find the shared connection full wait for it.
            if self
                .open_connections(server)
                .any(|it| it.suits(false) && it.company() == Company::Any)
            {
                shared = 0;
            }
            let wanted = shared + batches.min(self.room_for_batches(server));
            let open = self.open_connections(server).count();
            while wanted > 0 && self.servers[server].attempts.is_due(wanted, now) {
                let running = self.servers[server].attempts.running();
                let purpose =
                    if running < shared || batches == 0 { Purpose::Shared } else { Purpose::Batch };
                if open + running >= CONNECTIONS_PER_UPSTREAM
                    || !self.start_attempt(server, purpose, now)
                {
                    break;
                }
            }
        }
    }

    /// Leaves each upstream but those `in_demand` with its newest connection for new queries.
    fn drain_spare_connections(&mut self, in_demand: UpstreamSet) {
        let mut served = UpstreamSet::default();
        for connection in self.connections.iter_mut().rev() {
            let server = connection.server;
            if connection.is_open()
                && connection.company() == Company::Any
                && !in_demand.contains(server)
            {
                if served.contains(server) {
                    connection.drain();
                }
                served = served.with(server);
            }
        }
        self.close_drained();
    }

    fn time_out(&mut self, index: usize) {
        let request = &self.requests[index];
        if request.last_resort.is_none() && !self.all_are_down(request.query.upstreams) {
            tracing::warn!("{}", self.overdue(request.query.upstreams));
        }
        self.give_up(index);
    }

    fn give_up(&mut self, index: usize) {
        let outcome = match self.requests[index].last_resort.take() {
            Some(outcome) => *outcome,
            None => Err(self.overdue(self.requests[index].query.upstreams)),
        };
        self.finish(index, outcome);
    }

    pub(super) fn finish(&mut self, index: usize, outcome: Outcome) {
        let request = self.requests.remove(index);
        for copy in request.copies {
            if let Some(connection) = self.connection(copy.connection) {
                connection.forget(copy.id);
            }
        }
        self.close_drained();
        self.finished.push((request.query.ticket, outcome));
    }
}
