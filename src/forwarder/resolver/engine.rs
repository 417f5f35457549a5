//! A query's way from its client to a reply.

use std::hash::RandomState;
use std::rc::Rc;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use serde::Serialize;

use super::access::Access;
use super::cache::{Cache, Found, Hashed, Scope};
use super::client::{Client, Unflushed};
use super::pending::{Origin, PendingQueries, PendingQuery};
use super::portal::{self, Portal};
use super::routes::{Destination, Routes};
use crate::config::{self, Config};
use crate::dns::wire::answer::{Answer, Ttls};
use crate::dns::wire::edns::{ErrorCode, ExtendedError};
use crate::dns::wire::name;
use crate::dns::wire::query::{Query, Received};
use crate::dns::wire::question::{Key, KeyBuffer, Question};
use crate::forwarder::upstream::{Mailbox, Outcome, Ticket, UpstreamQuery, Upstreams};
use crate::values::time::Uptime;

/// A stale answer is given when a fresh one takes this long (RFC 8767 section 5).
const STALE_AFTER: Duration = Duration::from_millis(1700);
/// When the upstreams are known to be down, a fresh one gets the time of one handshake.
const STALE_AFTER_WHEN_DOWN: Duration = Duration::from_millis(300);
/// RFC 8767 section 4.
const STALE_TTL: u32 = 30;

/// Queries since the start, by what became of them. The names are part of `status --json`.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counters {
    pub cached: u64,
    pub forwarded: u64,
    pub local: u64,
    pub stale: u64,
    pub failed: u64,
    pub overloaded: u64,
    pub denied: u64,
    pub malformed: u64,
}

pub struct Engine {
    pub access: Access,
    pub cache: Cache,
    pub flights: PendingQueries,
    pub routes: Routes,
    pub upstreams: Upstreams,
    pub portal: Option<Portal>,
    pub counters: Counters,
    /// Whether the timer for [`Engine::tick`] runs.
    pub ticking: bool,
    /// Upstreams of earlier configs that still have queries.
    outgoing: Vec<Upstreams>,
    /// What the cached answers came through.
    sources: (Vec<config::Upstream>, Vec<config::Route>),
    log_queries: bool,
    hasher: RandomState,
    mailbox: Rc<Mailbox>,
    unflushed: Unflushed,
}

impl Engine {
    pub fn new(config: &Config, upstreams: Upstreams, mailbox: Rc<Mailbox>) -> Self {
        Self {
            access: Access { listed: config.allow.clone(), attached: Vec::new() },
            cache: Cache::new(config.cache),
            flights: PendingQueries::new(config.limits.pending_queries),
            routes: Routes::new(config),
            upstreams,
            portal: None,
            counters: Counters::default(),
            ticking: false,
            outgoing: Vec::new(),
            sources: (config.upstreams.clone(), config.routes.clone()),
            log_queries: config.log_queries,
            hasher: RandomState::new(),
            mailbox,
            unflushed: Unflushed::default(),
        }
    }

    pub fn reconfigure(&mut self, config: &Config, upstreams: Upstreams, trust_changed: bool) {
        let old = std::mem::replace(&mut self.upstreams, upstreams);
        self.outgoing.extend(old.is_busy().then_some(old));
        let sources = (config.upstreams.clone(), config.routes.clone());
        if std::mem::replace(&mut self.sources, sources) != self.sources || trust_changed {
            self.flush();
        }
        self.access.listed.clone_from(&config.allow);
        self.cache.reconfigure(config.cache);
        self.flights.set_capacity(config.limits.pending_queries);
        self.routes.reconfigure(config);
        self.log_queries = config.log_queries;
    }

    pub fn flush(&mut self) -> usize {
        self.flights.disown_all();
        self.cache.clear()
    }

    pub fn forget(&mut self, key: Key<'_>) {
        self.cache.forget(Hashed::new(key, &self.hasher));
    }

    pub fn resolve(&mut self, message: &[u8], client: Client<'_>, now: Uptime) -> bool {
        if self.access.allows(client.path.peer.ip()) {
            return self.resolve_unchecked(message, client, now);
        }
        self.counters.denied += 1;
        let (Received::Query(query) | Received::Rejected(query, ..)) =
            Query::parse(message, client.transport)
        else {
            return false;
        };
        // No longer than the query, so it is no use for amplification.
        client
            .replies
            .push(client.path, &|out| query.write_error(ResponseCode::Refused, None, out));
        true
    }

    pub fn resolve_unchecked(&mut self, message: &[u8], client: Client<'_>, now: Uptime) -> bool {
        match Query::parse(message, client.transport) {
            Received::Query(query) => self.answer(&query, client, now),
            rejection => {
                self.counters.malformed += 1;
                let Received::Rejected(query, rcode, error) = rejection else { return false };
                client.replies.push(client.path, &|out| query.write_error(rcode, error, out));
            }
        }
        true
    }

    fn answer(&mut self, query: &Query<'_>, client: Client<'_>, now: Uptime) {
        let mut buffer = KeyBuffer::default();
        let key = Hashed::new(query.key(&mut buffer), &self.hasher);
        if self.log_queries {
            let name = name::from_wire(key.key.name()).unwrap_or_default().to_ascii();
            tracing::info!(target: crate::sys::log::UNFOLDED, "{} asks for {name} {}", client.path.peer.ip(), key.key.kind());
        }
        let reply = |response: Response<'_>| {
            client.replies.push(client.path, &|out| response.write(query, out))
        };
        self.review_portal(now);
        // A portal that works by lying in DNS must get the chance to.
        let found = if self.portal.is_some() { None } else { self.cache.get(key, now) };
        if let Some(Found::Fresh { answer, age, wants_refresh }) = found {
            self.counters.cached += 1;
            reply(Response::Answer(answer, Ttls::Aged(age)));
            if wants_refresh && self.flights.is_quiet() {
                let _ = self.flight_for(key, now);
            }
            return;
        }
        let has_stale = found.is_some();
        if !self.flights.has_room_for(client.path.peer)
            && !matches!(self.routes.destination(key.key), Destination::Local(_))
        {
            let error = ErrorCode::OTHER.because("too many queries are waiting");
            let response = self
                .cache
                .get(key, now)
                .map_or(Response::Error(ResponseCode::Refused, error), Response::from);
            self.counters.count(&response);
            return reply(response);
        }
        match self.flight_for(key, now) {
            Ok(ticket) if has_stale && self.flights.is_overdue(ticket, now) => {
                self.counters.stale += 1;
                self.cache.get(key, now).into_iter().for_each(|found| reply(found.into()));
            }
            Ok(ticket) => self.flights.join(ticket, query, client, has_stale),
            Err(local) => {
                self.counters.local += 1;
                reply(Response::Answer(&local, Ttls::Aged(0)));
            }
        }
    }

    /// The upstream query for `key`, made now if there is none; or the answer, if it is ours.
    fn flight_for(&mut self, key: Hashed<'_>, now: Uptime) -> Result<Ticket, Answer> {
        if let Some(ticket) = self.flights.find(key) {
            return Ok(ticket);
        }
        let (origin, plain) = match (self.routes.destination(key.key), &self.portal) {
            (Destination::Local(zone), _) => return Err(zone.answer(key.key)),
            (Destination::General, Some(portal)) => (Origin::Portal, Ok(portal.servers.clone())),
            (Destination::Plain(servers), _) => (Origin::Plain, Ok(servers)),
            (Destination::General, None) => (Origin::Tls, Err(self.routes.general)),
            (Destination::Upstreams(set), _) => (Origin::Tls, Err(set)),
        };
        let is_down = plain.as_ref().is_err_and(|&set| self.upstreams.all_are_down(set));
        let stale_at = now + if is_down { STALE_AFTER_WHEN_DOWN } else { STALE_AFTER };
        let question = Question::from(key.key);
        let ticket = self.flights.start(question.clone(), key, origin, stale_at);
        match plain {
            Ok(servers) => servers.ask(ticket, question, self.mailbox.clone()),
            Err(upstreams) => {
                let for_time_server = self.routes.is_time_server(key.key);
                self.upstreams
                    .ask(UpstreamQuery { ticket, question, upstreams, for_time_server }, now);
            }
        }
        if !self.ticking {
            self.mailbox.has_finished.notify_one();
        }
        Ok(ticket)
    }

    pub fn is_busy(&self) -> bool {
        !self.flights.is_empty() || self.upstreams.is_busy() || !self.outgoing.is_empty()
    }

    pub fn tick(&mut self, now: Uptime) {
        self.upstreams.tick(now);
        self.outgoing.iter().for_each(|upstreams| upstreams.tick(now));
        self.outgoing.retain(Upstreams::is_busy);
        self.flights.serve_overdue(now, |flight| {
            let Some(found) = self.cache.get(flight.key(), now) else { return false };
            respond(flight, &found.into(), &mut self.counters, &mut self.unflushed);
            true
        });
    }

    pub fn deliver(&mut self, finished: impl Iterator<Item = (Ticket, Outcome)>, now: Uptime) {
        for (ticket, outcome) in finished {
            let flight = self.flights.land(ticket);
            let conclusive = outcome.as_ref().is_ok_and(|reply| !reply.answer.is_inconclusive());
            let stand_in = if conclusive || flight.origin == Origin::Portal {
                None
            } else {
                self.cache.get(flight.key(), now)
            };
            let ttls = if flight.origin == Origin::Portal {
                Ttls::AtMost(portal::TTL)
            } else {
                Ttls::Aged(0)
            };
            let response = match (stand_in, &outcome) {
                (Some(found), _) => found.into(),
                (None, Ok(reply)) => Response::Answer(&reply.answer, ttls),
                (None, Err(failure)) => {
                    Response::Error(ResponseCode::ServFail, failure.extended_error())
                }
            };
            respond(&flight, &response, &mut self.counters, &mut self.unflushed);
            let scope = match flight.origin {
                Origin::Tls => Scope::Everywhere,
                Origin::Plain => Scope::ThisNetwork,
                Origin::Portal => continue,
            };
            if let Ok(reply) = outcome
                && conclusive
                && reply.cacheable
                && flight.is_owned
            {
                self.cache.put(flight.key(), reply.answer, scope, now);
            }
        }
        self.unflushed.flush();
    }
}

fn respond(
    flight: &PendingQuery,
    response: &Response<'_>,
    counters: &mut Counters,
    unflushed: &mut Unflushed,
) {
    for (query, replies, path) in flight.waiters() {
        counters.count(response);
        replies.push(path, &|out| response.write(&query, out));
        unflushed.note(replies);
    }
}

enum Response<'a> {
    Answer(&'a Answer, Ttls),
    Stale(&'a Answer),
    Error(ResponseCode, ExtendedError<'a>),
}

impl Response<'_> {
    fn write(&self, query: &Query<'_>, out: &mut Vec<u8>) {
        match *self {
            Self::Answer(answer, ttls) => answer.write_reply(query, ttls, None, out),
            Self::Stale(answer) => {
                let error = ErrorCode::STALE_ANSWER.because("no upstream gave a fresh answer");
                answer.write_reply(query, Ttls::Fixed(STALE_TTL), Some(error), out);
            }
            Self::Error(rcode, error) => query.write_error(rcode, Some(error), out),
        }
    }
}

impl<'a> From<Found<'a>> for Response<'a> {
    fn from(found: Found<'a>) -> Self {
        match found {
            Found::Fresh { answer, age, .. } => Self::Answer(answer, Ttls::Aged(age)),
            Found::Stale(answer) => Self::Stale(answer),
        }
    }
}

impl Counters {
    pub fn by_name(&self) -> [(&'static str, u64); 8] {
        [
            ("cached", self.cached),
            ("forwarded", self.forwarded),
            ("local", self.local),
            ("stale", self.stale),
            ("failed", self.failed),
            ("overloaded", self.overloaded),
            ("denied", self.denied),
            ("malformed", self.malformed),
        ]
    }

    fn count(&mut self, response: &Response<'_>) {
        *match response {
            Response::Answer(..) => &mut self.forwarded,
            Response::Stale(_) => &mut self.stale,
            Response::Error(ResponseCode::Refused, _) => &mut self.overloaded,
            Response::Error(..) => &mut self.failed,
        } += 1;
    }
}
