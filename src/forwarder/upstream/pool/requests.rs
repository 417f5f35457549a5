//! A query's way through the pool: placed, perhaps placed again, finished.

use super::health::Need;
use super::{LinkId, Pool, UpstreamSet};
use crate::dns::wire::answer::Answer;
use crate::dns::wire::message::Header;
use crate::forwarder::upstream::limits::{
    LEAST_PATIENCE, MOST_PATIENCE, QUERY_DEADLINE, RUN_OF_DECLINES,
};
use crate::forwarder::upstream::{Failure, FailureKind, Outcome, Reply, UpstreamQuery};
use crate::proof::trust::Timing;
use crate::values::time::Uptime;

pub struct Request {
    order: UpstreamQuery,
    started: Uptime,
    /// When to send one more copy.
    late_at: Uptime,
    /// Whether it waits for a connection to take a copy.
    unplaced: bool,
    copies: Vec<Sent>,
    /// Who had it on a connection that ended without any answer.
    lost_by: UpstreamSet,
    /// Who could not help, and what the last of them said.
    declined: Option<Box<(UpstreamSet, Outcome)>>,
}

impl Request {
    /// Returns whether `server` has lost it before.
    pub fn note_loss(&mut self, server: usize) -> bool {
        let before = self.lost_by;
        self.lost_by = before.with(server);
        before.contains(server)
    }
}

struct Sent {
    link: LinkId,
    server: usize,
    id: u16,
    at: Uptime,
}

impl Pool {
    pub fn ask(&mut self, order: UpstreamQuery, now: Uptime) {
        let late_at = now + LEAST_PATIENCE;
        let request = Request {
            order,
            started: now,
            late_at,
            unplaced: true,
            copies: Vec::new(),
            lost_by: UpstreamSet::default(),
            declined: None,
        };
        let request = self.requests.insert(request);
        self.place(request, now);
    }

    /// Takes one message from a connection. All but the answer to a query on it is ignored.
    pub fn received(&mut self, link: LinkId, bytes: &[u8], now: Uptime) {
        let link = self.links.iter_mut().find(|candidate| candidate.id == link);
        let (Some(link), Ok(Header { id, .. })) = (link, Header::read(bytes)) else { return };
        let Some(index) = link.request(id) else { return link.heard_other(id) };
        let request = &mut self.requests[index];
        let key = request.order.question.key();
        if !key.may_be_answered_by(bytes) {
            return;
        }
        link.heard(id, now);
        let server = &mut self.servers[link.server];
        let outcome = match Answer::read(key, bytes) {
            Ok(answer) => Ok(Reply {
                answer,
                cacheable: link.info.timing != Timing::Ahead,
                upstream: Some(link.server),
            }),
            Err(why) => Err(Failure::new(
                FailureKind::Protocol,
                format_args!("{} sent a bad answer: {why}", server.service),
            )),
        };
        let conclusive = outcome.as_ref().is_ok_and(|reply| !reply.answer.is_inconclusive());
        server.health.answered(conclusive);
        let Some(copy) = request.copies.extract_if(.., |copy| copy.link == link.id).next() else {
            return;
        };
        if conclusive {
            server.health.measure(now.since(copy.at), now);
            self.mark_down_losers(index, copy.at, now);
            self.finish(index, outcome);
        } else {
            // The resolver behind this address may be dead, and another address fine.
            if server.health.declines().is_multiple_of(RUN_OF_DECLINES)
                && server.addresses.in_order().len() > 1
            {
                server.addresses.put_last(link.info.address);
                self.connect(copy.server, Need::Background, now);
            }
            self.decline(index, copy.server, outcome, now);
        }
    }

    /// The server did not look at the query with this ID, so it is sent again.
    pub fn unprocessed(&mut self, link: LinkId, id: u16, now: Uptime) {
        let Some(index) = self.link(link).and_then(|link| link.request(id)) else { return };
        self.link(link).into_iter().for_each(|link| link.forget(id));
        self.doubt_copy(index, link, true);
        self.close_drained();
        self.place(index, now);
    }

    /// The server replied to the query with this ID, but not with a DNS message.
    pub fn query_failed(
        &mut self,
        link: LinkId,
        id: u16,
        why: &dyn std::fmt::Display,
        now: Uptime,
    ) {
        let Some(found) = self.link(link) else { return };
        let Some(index) = found.request(id) else { return found.heard_other(id) };
        found.heard(id, now);
        let server = found.server;
        self.doubt_copy(index, link, true);
        self.servers[server].health.answered(false);
        let text = format_args!("{}: {why}", self.servers[server].service);
        self.decline(index, server, Err(Failure::new(FailureKind::Protocol, text)), now);
    }

    pub(super) fn watch_requests(&mut self, now: Uptime) {
        let is_due = |(index, request): (usize, &Request)| {
            (request.unplaced || request.late_at <= now).then_some(index)
        };
        for index in self.requests.iter().filter_map(is_due).collect::<Vec<_>>() {
            if now.since(self.requests[index].started) >= QUERY_DEADLINE {
                self.give_up(index);
            } else {
                self.place(index, now);
            }
        }
    }

    /// The copy on `link` will probably not be answered. With `gone`, it cannot be.
    pub(super) fn doubt_copy(&mut self, request: usize, link: LinkId, gone: bool) {
        let request = &mut self.requests[request];
        request.copies.retain(|copy| !gone || copy.link != link);
        request.unplaced = true;
    }

    pub(super) fn place_waiting(&mut self, now: Uptime) {
        let waiting = self.requests.iter().filter(|(_, request)| request.unplaced);
        for index in waiting.map(|(index, _)| index).collect::<Vec<_>>() {
            self.place(index, now);
        }
    }

    /// Sends one more copy, or else asks for a connection, or else gives up.
    fn place(&mut self, index: usize, now: Uptime) {
        let request = &mut self.requests[index];
        let is_live =
            |copy: &Sent| self.links.iter().any(|link| link.id == copy.link && !link.retired);
        let untried = request.order.upstreams.filter(|server| {
            !request.copies.iter().any(|copy| copy.server == server && is_live(copy))
        });
        let has_live_copy = untried != request.order.upstreams;
        let usable = self.links.iter_mut().filter(|link| {
            untried.contains(link.server) && link.takes(request.order.for_time_server)
        });
        if let Some(link) = usable.min_by_key(|link| self.servers[link.server].health.cost(now)) {
            let id = link.send(request.order.question.key(), index, now);
            let (chosen, is_due) = (link.server, link.renew_at <= now);
            request.copies.push(Sent { link: link.id, server: chosen, id, at: now });
            (request.unplaced, request.late_at) =
                (false, now + self.servers[chosen].health.patience());
            request.late_at = request.late_at.min(request.started + QUERY_DEADLINE);
            self.servers[chosen].queries += 1;
            return self.look_ahead(chosen, is_due, untried, now);
        }
        request.unplaced = true;
        let (has_copy, is_late) = (!request.copies.is_empty(), request.late_at <= now);
        let healthy = untried.filter(|server| self.servers[server].health.failure().is_none());
        let best = healthy.iter().min_by_key(|&server| self.servers[server].health.cost(now));
        for server in
            untried.iter().filter(|&server| is_late || best.is_none_or(|best| best == server))
        {
            let need = if has_live_copy && !healthy.contains(server) {
                Need::Background
            } else {
                Need::Urgent
            };
            self.connect(server, need, now);
        }
        if !has_copy && !untried.iter().any(|server| self.servers[server].health.is_connecting()) {
            self.give_up(index);
        }
    }

    /// Makes the connections that later queries will be glad of.
    fn look_ahead(&mut self, chosen: usize, is_due: bool, others: UpstreamSet, now: Uptime) {
        if is_due {
            self.connect(chosen, Need::Background, now);
        }
        for server in others.iter().filter(|&server| server != chosen) {
            let health = &self.servers[server].health;
            let is_promising = health.failure().is_some()
                || 2 * health.cost(now) < self.servers[chosen].health.cost(now);
            if is_promising && !self.is_connected(server) {
                self.connect(server, Need::Background, now);
            }
        }
    }

    pub(super) fn decline(&mut self, index: usize, server: usize, outcome: Outcome, now: Uptime) {
        let request = &mut self.requests[index];
        let earlier = request.declined.take().map(|declined| declined.0).unwrap_or_default();
        request.declined = Some(Box::new((earlier.with(server), outcome)));
        let others = request.order.upstreams.filter(|other| other != server);
        request.order.upstreams =
            others.filter(|other| self.servers[other].health.failure().is_none());
        if request.order.upstreams.is_empty() {
            // This query does not wait for them, but they are all that the next can hope for.
            self.connect_to(others, now);
            self.give_up(index);
        } else {
            self.place(index, now);
        }
    }

    /// Charges those who had the query before the winner and were slower, or keep failing. One
    /// bogus name must not drive all queries to an upstream that does not validate.
    fn mark_down_losers(&mut self, index: usize, winner_asked: Uptime, now: Uptime) {
        let request = &self.requests[index];
        for copy in request.copies.iter().filter(|copy| copy.at < winner_asked) {
            self.servers[copy.server].health.measure(now.since(copy.at), now);
        }
        for server in request.declined.iter().flat_map(|declined| declined.0.iter()) {
            let health = &mut self.servers[server].health;
            if health.declines() >= RUN_OF_DECLINES {
                health.measure(MOST_PATIENCE, now);
            }
        }
    }

    fn give_up(&mut self, index: usize) {
        let request = &mut self.requests[index];
        let outcome = request.declined.take().map(|declined| declined.1).unwrap_or_else(|| {
            let servers = || request.order.upstreams.iter().map(|server| &self.servers[server]);
            let known = servers()
                .filter_map(|server| server.health.failure())
                .max_by_key(|failure| failure.kind);
            Err(known.filter(|_| request.copies.is_empty()).cloned().unwrap_or_else(|| {
                let names: Vec<String> =
                    servers().map(|server| server.service.to_string()).collect();
                let failure = Failure::new(
                    FailureKind::Network,
                    format_args!("no answer from {} in time", names.join(" or ")),
                );
                tracing::warn!("{failure}");
                failure
            }))
        });
        self.finish(index, outcome);
    }

    fn finish(&mut self, index: usize, outcome: Outcome) {
        let request = self.requests.remove(index);
        for copy in request.copies {
            if let Some(link) = self.link(copy.link) {
                link.forget(copy.id);
            }
        }
        self.close_drained();
        self.finished.push((request.order.ticket, outcome));
    }
}
