//! An outcome's way back to the clients that wait for it, and into the cache.

use super::{Engine, is_in_use};
use crate::dns::wire::answer::{Answer, Ttls};
use crate::forwarder::resolver::cache::{Hashed, Scope};
use crate::forwarder::resolver::client::Unflushed;
use crate::forwarder::resolver::pending::{PendingQuery, Source, Waiter};
use crate::forwarder::resolver::portal;
use crate::forwarder::resolver::response::{Counters, Response};
use crate::forwarder::upstream::{Outcome, QueryToken, Reply};
use crate::forwarder::validation::FetchId;
use crate::values::time::Uptime;

impl Engine {
    /// Runs the upstreams' timers, and serves the clients that have waited long enough.
    pub fn tick(&mut self, now: Uptime) {
        self.upstreams.tick(now);
        self.outgoing.iter().for_each(|upstreams| upstreams.tick(now));
        self.outgoing.retain(is_in_use);
        self.review_verdicts(now);
        self.pending.serve_overdue(now, |token, pending| {
            let silence = pending.source.overdue();
            let refusal = self.validator.refusal_so_far(token).and_then(Answer::relayed_error);
            let error = refusal.unwrap_or(silence.extended_error());
            let (waiters, response) = match self.cache.get(pending.key(), now) {
                Some(found) if !matches!(pending.source, Source::Portal(_)) => {
                    (pending.waiters(), found.into())
                }
                _ => (pending.expired_waiters(now), Response::Failure(error)),
            };
            respond(pending.key(), waiters, &response, &mut self.counters, &mut self.unflushed);
            waiters.len()
        });
    }

    /// Takes the upstreams' outcomes and the validator's, and sends the replies.
    pub fn deliver(&mut self, finished: impl Iterator<Item = (QueryToken, Outcome)>, now: Uptime) {
        self.review_verdicts(now);
        for (token, outcome) in finished {
            if let Some(fetch) = FetchId::of(token) {
                self.validator.receive_fetch(fetch, outcome, now);
                continue;
            }
            let pending = self.pending.get(token);
            match &pending.source {
                Source::Validated(candidates) => {
                    self.validator.receive(token, pending.key().key, candidates, outcome, now);
                }
                // With validation, AD is our own word and never an upstream's.
                _ if self.validator.is_on() => {
                    let without_ad =
                        |reply: Reply| Reply { answer: reply.answer.unauthenticated(), ..reply };
                    self.finish(token, outcome.map(without_ad), now);
                }
                _ => self.finish(token, outcome, now),
            }
        }
        self.finish_validated(now);
        self.validator.receive_checks(now);
        self.review_verdicts(now);
        self.finish_validated(now);
        self.unflushed.flush();
    }

    fn finish_validated(&mut self, now: Uptime) {
        while let Some((token, outcome)) = self.validator.next_finished() {
            self.finish(token, outcome, now);
        }
    }

    fn finish(&mut self, token: QueryToken, outcome: Outcome, now: Uptime) {
        let pending = self.pending.remove(token);
        let is_conclusive = outcome.as_ref().is_ok_and(|reply| !reply.answer.is_inconclusive());
        let (stand_in, ttls) = match pending.source {
            Source::Portal(_) => (None, Ttls::AtMost(portal::TTL)),
            _ if is_conclusive => (None, Ttls::Aged(0)),
            _ => (self.cache.get(pending.key(), now), Ttls::Aged(0)),
        };
        let is_validated = matches!(pending.source, Source::Validated(_));
        let response = match (stand_in, &outcome) {
            (Some(found), _) => found.into(),
            (None, Ok(reply)) if is_validated && reply.answer.is_error() => {
                Response::Rejected(&reply.answer)
            }
            (None, Ok(reply)) => Response::Answer(&reply.answer, ttls),
            (None, Err(failure)) => Response::Failure(failure.extended_error()),
        };
        respond(
            pending.key(),
            pending.waiters(),
            &response,
            &mut self.counters,
            &mut self.unflushed,
        );
        if let Ok(reply) = outcome
            && reply.cacheable
            && pending.is_current
        {
            self.keep(&pending, reply, now);
        }
    }

    /// Puts a reply into the cache, or among the failures.
    fn keep(&mut self, pending: &PendingQuery, Reply { answer, .. }: Reply, now: Uptime) {
        let scope = match pending.source {
            Source::Tls(_) | Source::Validated(_) => Scope::Everywhere,
            Source::Plain(_) => Scope::ThisNetwork,
            Source::Portal(_) => return,
        };
        if !answer.is_error() {
            return self.cache.put(pending.key(), answer, scope, now);
        }
        // An upstream's verdict ends the old answer. A forgery must not end a proved one.
        if !answer.is_inconclusive() && !matches!(pending.source, Source::Validated(_)) {
            self.cache.forget(pending.key());
        }
        self.failures.put(pending.key(), answer, now);
    }
}

fn respond(
    key: Hashed<'_>,
    waiters: &[Waiter],
    response: &Response<'_>,
    counters: &mut Counters,
    unflushed: &mut Unflushed,
) {
    for waiter in waiters {
        let Some((query, replies)) = waiter.reach(key) else { continue };
        counters.count(response);
        replies.push(waiter.path, &|out| response.write(&query, out));
        unflushed.note(replies);
    }
}
