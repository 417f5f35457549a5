//! One handshake, from its evidence to the table and on to a judgement.

use std::borrow::Cow;

use super::clock::{Clock, ClockMode, Scope, Time, Timing};
use super::judgement::{
    Acceptance, Cause, ChainSource, Evidence, Findings, Judgement, Method, Refusal,
};
use super::learn::Retrieval;
use super::service::{Auth, AuthRule, Service, key_digest};
use super::table::{self, Action, PinAction, Shown};
use super::{Trust, refusal};
use crate::proof::dane::{self, Outcome, Peer, TlsaSet};
use crate::proof::dnssec::{Chain, Verdict};
use crate::values::time::{HOUR, Window};

/// A handshake that is being judged.
struct Case<'a> {
    service: Service,
    rule: AuthRule,
    peer: &'a Peer,
    chain: Option<Cow<'a, Chain>>,
    retrieval: Retrieval,
    /// `None` unless the chain was stapled.
    lifetime_hours: Option<u16>,
    clock: Clock,
}

/// A row of the table, and what goes with it.
struct Examined {
    shown: Shown,
    /// When all that was checked holds.
    valid: Window,
    /// The reason to give if the table refuses, which it never does for a match.
    cause: Cause,
    findings: Findings,
}

impl Trust {
    /// Decides on a handshake, and learns from its chain whatever the outcome.
    pub fn judge(
        &mut self,
        service: &Service,
        rule: impl Into<AuthRule>,
        evidence: &Evidence,
        clock: Clock,
    ) -> Judgement {
        self.settle(clock);
        let (service, rule, peer) = (service.canonical(), rule.into(), &evidence.peer);
        let retrieval = match evidence.chain {
            ChainSource::Kept(_) => Retrieval::Earlier,
            _ => Retrieval::Fresh,
        };
        let mut case =
            Case { service, rule, peer, chain: None, retrieval, lifetime_hours: None, clock };
        match &evidence.chain {
            ChainSource::Stapled(data) => match Chain::from_extension(data) {
                Ok((hours, chain)) => {
                    (case.lifetime_hours, case.chain) = (Some(hours), Some(Cow::Owned(chain)));
                }
                Err(why) => return self.refuse(Cause::Malformed(why), Findings::default(), clock),
            },
            ChainSource::Missing if self.date_may_end_pin(&case) => return self.query(),
            ChainSource::Missing => {}
            ChainSource::Queried(chain) | ChainSource::Kept(chain) => {
                if retrieval == Retrieval::Fresh && self.date_may_end_pin(&case) {
                    self.observe_key_sets(chain, clock);
                    self.clear_pin_if_denied(&case, chain);
                }
                // Another connection may have set a pin since the chain was asked for.
                let is_wanted = case.rule.auth == Auth::ChainOrQuery
                    && self.examine_pins(&case, Scope::TimeServers).shown == Shown::Nothing;
                case.chain = is_wanted.then_some(Cow::Borrowed(chain));
            }
        }
        self.judge_for_any_scope(&case)
    }

    /// The clock may be slow, and no connection may be left to show it. So a pinned server that
    /// would otherwise do is asked for a chain, for the root's date in it.
    fn date_may_end_pin(&self, case: &Case<'_>) -> bool {
        self.policy.clock == ClockMode::Auto
            && self.state.pins.are_doubted(&case.service, self.time(case.clock))
            && match table::decide(Shown::Nothing, case.rule.auth).0 {
                Action::Pkix => self.pkix(case, Window::ALWAYS, Scope::TimeServers).is_ok(),
                Action::Key => listed_key(case).is_ok(),
                action => action == Action::Query,
            }
    }

    /// A denial clears a pin however it was obtained (RFC 9102 section 7).
    fn clear_pin_if_denied(&mut self, case: &Case<'_>, chain: &Chain) {
        let Some(name) = case.service.tlsa_name() else { return };
        let validation =
            self.validate_and_learn(chain, case.retrieval, &name, case.clock, Scope::EveryName);
        if matches!(validation.verdict(), Verdict::Absent(_) | Verdict::Insecure(_)) {
            self.update_pin(case, PinAction::Clear, validation.window(), self.time(case.clock));
        }
    }

    fn judge_for_any_scope(&mut self, case: &Case<'_>) -> Judgement {
        let was_set = self.time(case.clock).is_set();
        let strict = self.judge_for(case, Scope::EveryName);
        let Judgement::Refuse(Refusal { cause, .. }) = &strict else { return strict };
        let may_be_the_clock =
            matches!(cause, Cause::Pinned { .. }) || refusal::may_come_from_the_clock(cause);
        if self.policy.clock == ClockMode::Trusted || !may_be_the_clock {
            return strict;
        }
        let lenient = self.judge_for(case, Scope::TimeServers);
        if was_set
            && self.time(case.clock).is_behind()
            && let accepted @ Judgement::Accept(_) = self.judge_for(case, Scope::EveryName)
        {
            return accepted;
        }
        if matches!(lenient, Judgement::Accept(_)) { lenient } else { strict }
    }

    fn judge_for(&mut self, case: &Case<'_>, scope: Scope) -> Judgement {
        let Examined { shown, valid, cause, findings } = match &case.chain {
            Some(chain) => self.examine_chain(case, chain, scope),
            None => self.examine_pins(case, scope),
        };
        let time = self.time(case.clock);
        let (action, pin_action) = table::decide(shown, case.rule.auth);
        if scope == Scope::EveryName {
            self.update_pin(case, pin_action, valid, time);
        }
        let outcome = match action {
            Action::Accept if case.lifetime_hours.is_some() => Ok((Method::StapledChain, valid)),
            Action::Accept => Ok((Method::QueriedChain, valid)),
            Action::Pkix => self.pkix(case, valid, scope).map(|valid| (Method::Pkix, valid)),
            Action::Key => listed_key(case).map(|()| (Method::ListedKey, valid)),
            Action::Query => return self.query(),
            Action::Refuse => Err(cause),
        };
        match outcome {
            Ok((method, valid)) => Judgement::Accept(Acceptance {
                method,
                timing: match (scope, time.timing(valid)) {
                    (Scope::TimeServers, Timing::Current | Timing::Behind) => Timing::Unconfirmed,
                    (_, timing) => timing,
                },
                ttl: findings.validation.as_ref().map(|validation| validation.ttl()),
                expires: valid.until,
                is_pinned: findings.matched.is_some()
                    && case.lifetime_hours > Some(0)
                    && self.state.pins.live(&case.service, time).is_some(),
                findings,
                judged: time,
            }),
            Err(cause) => self.refuse(cause, findings, case.clock),
        }
    }

    /// The row for a server that shows no chain.
    fn examine_pins(&self, case: &Case<'_>, scope: Scope) -> Examined {
        let time = self.time(case.clock);
        let binding = (self.state.pins.binding(&case.service, time))
            .find(|(_, pin)| scope == Scope::EveryName || !pin.may_have_ended(time));
        let (shown, cause) = match binding {
            Some((service, pin)) => {
                let (service, until) = (service.clone(), pin.until(time));
                (Shown::NothingThoughPinned, Cause::Pinned { service, until })
            }
            None => (Shown::Nothing, Cause::NoChain),
        };
        Examined { shown, valid: Window::ALWAYS, cause, findings: Findings::default() }
    }

    fn examine_chain(&mut self, case: &Case<'_>, chain: &Chain, scope: Scope) -> Examined {
        let service = case.service.clone();
        let mut findings = Findings { lifetime_hours: case.lifetime_hours, ..Findings::default() };
        let Some(name) = service.tlsa_name() else {
            let cause = Cause::NameTooLong(service);
            return Examined { shown: Shown::Bogus, valid: Window::ALWAYS, cause, findings };
        };
        let validation = self.validate_and_learn(chain, case.retrieval, &name, case.clock, scope);
        let (time, mut valid) = (self.time(case.clock), validation.window());
        let (shown, cause) = match validation.verdict() {
            Verdict::Bogus(bogus) => (Shown::Bogus, refusal::explain(bogus, &self.anchors, time)),
            Verdict::Absent(_) => (Shown::Denial, Cause::Absent(service)),
            Verdict::Insecure(_) => (Shown::Denial, Cause::Insecure(service)),
            Verdict::Secure(set) => {
                let (records, when) = (TlsaSet::from(set), overlap(valid, time.window(scope)));
                let authorities = &self.policy.authorities;
                match dane::authenticate(&records, case.peer, &service.name, authorities, when) {
                    Outcome::Match(matched) => {
                        valid = overlap(valid, matched.valid);
                        findings.matched = Some(matched);
                        (Shown::Match, Cause::NoChain)
                    }
                    Outcome::NoneUsable => (Shown::NoneUsable, Cause::NoneUsable(service)),
                    Outcome::Mismatch(why) => (Shown::Mismatch, Cause::Mismatch(why)),
                }
            }
        };
        findings.validation = Some(validation);

        let is_weak = matches!(shown, Shown::Denial | Shown::NoneUsable);
        match self.pin_against_weak_proof(case, valid, scope).filter(|_| is_weak) {
            Some(cause) => Examined { shown: Shown::NothingThoughPinned, valid, cause, findings },
            None if case.lifetime_hours.is_none() => match self.examine_pins(case, scope) {
                pinned if pinned.shown == Shown::NothingThoughPinned => pinned,
                _ => Examined { shown, valid, cause, findings },
            },
            None => Examined { shown, valid, cause, findings },
        }
    }

    /// A proof that leaves the way to PKIX open says nothing of another port's pin, nor of its own
    /// if it may be a replay from before that.
    fn pin_against_weak_proof(
        &self,
        case: &Case<'_>,
        valid: Window,
        scope: Scope,
    ) -> Option<Cause> {
        let (pins, time) = (&self.state.pins, self.time(case.clock));
        let (service, pin) = pins.binding(&case.service, time).find(|&(pinned, pin)| {
            (*pinned != case.service || pins.outranks(pinned, valid, time))
                && (scope == Scope::EveryName || !pin.may_have_ended(time))
        })?;
        Some(Cause::Pinned { service: service.clone(), until: pin.until(time) })
    }

    /// When both the chain, which holds during `valid`, and a path to an authority hold.
    fn pkix(&self, case: &Case<'_>, valid: Window, scope: Scope) -> Result<Window, Cause> {
        let when = overlap(valid, self.time(case.clock).window(scope));
        let path = dane::pkix(case.peer, &case.service.name, &self.policy.authorities, when);
        path.map(|path| overlap(valid, path)).map_err(Cause::Pkix)
    }

    fn update_pin(&mut self, case: &Case<'_>, action: PinAction, valid: Window, time: Time) {
        let (pins, service) = (&mut self.state.pins, &case.service);
        if pins.outranks(service, valid, time) {
            return;
        }
        self.changes.extend(match (action, case.lifetime_hours) {
            (PinAction::Set, Some(hours)) => {
                let promised = HOUR * hours.into();
                let lifetime = self.policy.max_pin.map_or(promised, |most| promised.min(most));
                pins.set(service, lifetime, valid, time)
            }
            (PinAction::Clear, _) => pins.clear(service, "DNSSEC proves it has no secure TLSA set"),
            (PinAction::Set, None) | (PinAction::Keep, _) => None,
        });
    }

    fn query(&self) -> Judgement {
        Judgement::Query(self.anchors.zones().cloned().collect())
    }

    fn refuse(&self, cause: Cause, findings: Findings, clock: Clock) -> Judgement {
        let fault = refusal::fault(&cause, self.time(clock));
        Judgement::Refuse(Refusal { cause, fault, findings })
    }
}

fn listed_key(case: &Case<'_>) -> Result<(), Cause> {
    match key_digest(case.peer) {
        Some(digest) if case.rule.keys.contains(&digest) => Ok(()),
        digest => Err(Cause::UnlistedKey(digest)),
    }
}

/// Of windows that meet. If they did not, the result would contain no instant.
fn overlap(one: Window, other: Window) -> Window {
    Window { from: one.from.max(other.from), until: one.until.min(other.until) }
}
