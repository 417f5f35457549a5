//! One handshake, from its evidence to the table and on to a judgement.

use std::borrow::Cow;
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use super::memo::Digest;
use super::rollover::dnskey_anchor;
use super::table::{self, Action, PinAction, Shown};
use super::{
    Acceptance, Auth, Cause, ChainSource, Clock, ClockMode, Evidence, Fault, Findings, Judgement,
    Method, RELEASE_DATE, Refusal, Service, Time, Trust,
};
use crate::proof::dane::{self, Mismatch, Outcome, Peer, TlsaSet};
use crate::proof::dnssec::{self, Bogus, Chain, Reason, Sha1, Sighting, Validation, Verdict};
use crate::values::time::{HOUR, Window};

struct Case<'a> {
    service: Service,
    auth: Auth,
    peer: &'a Peer,
    chain: Option<Cow<'a, Chain>>,
    /// `None` unless the chain was stapled.
    lifetime_hours: Option<u16>,
    clock: Clock,
}

/// The instants that a proof may be valid at. They follow the floor, which the proof may move.
type Instants = fn(Time) -> Window;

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
    pub fn judge(
        &mut self,
        service: &Service,
        auth: Auth,
        evidence: &Evidence,
        clock: Clock,
    ) -> Judgement {
        self.settle(clock);
        if self.floor_may_end_pin(service, auth, clock) {
            match (&evidence.chain, service.tlsa_name()) {
                (ChainSource::Missing, _) => return self.query(),
                (ChainSource::Queried(chain), Some(name)) => {
                    self.validate_and_learn(chain, &name, clock, Time::window);
                }
                _ => {}
            }
        }
        let (lifetime_hours, chain) = match &evidence.chain {
            ChainSource::Stapled(data) => match Chain::from_extension(data) {
                Ok((hours, chain)) => (Some(hours), Some(Cow::Owned(chain))),
                Err(why) => return self.refuse(Cause::Malformed(why), Findings::default(), clock),
            },
            ChainSource::Queried(chain) if self.may_query(service, auth, clock) => {
                (None, Some(Cow::Borrowed(chain)))
            }
            ChainSource::Queried(_) | ChainSource::Missing => (None, None),
        };
        let (service, peer) = (service.canonical(), &evidence.peer);
        let case = Case { service, auth, peer, chain, lifetime_hours, clock };

        let judgement = self.judge_at(&case, Time::window);
        if matches!(&judgement, Judgement::Refuse(refusal) if may_hide_a_clock_ahead(&refusal.cause))
            && self.time(clock).window_if_ahead().is_some()
            && let accepted @ Judgement::Accept(_) =
                self.judge_at(&case, |time| time.window_if_ahead().unwrap_or(time.window()))
        {
            return accepted;
        }
        judgement
    }

    /// With the clock behind, only the floor can end a pin, and no connection may be left to bring
    /// a newer one. A chain is then fetched for its date alone.
    fn floor_may_end_pin(&self, service: &Service, auth: Auth, clock: Clock) -> bool {
        let time = self.time(clock);
        auth != Auth::Chain
            && time.is_behind()
            && self.state.pins.live(&service.canonical(), time).is_some()
    }

    fn query(&self) -> Judgement {
        Judgement::Query(self.anchors.zones().cloned().collect())
    }

    /// Asked again for a queried chain, since another connection may have set a pin meanwhile.
    fn may_query(&self, service: &Service, auth: Auth, clock: Clock) -> bool {
        let nothing = self.examine_nothing(&service.canonical(), clock);
        table::decide(nothing.shown, auth).0 == Action::Query
    }

    fn judge_at(&mut self, case: &Case<'_>, instants: Instants) -> Judgement {
        let Examined { shown, valid, cause, findings } = match &case.chain {
            Some(chain) => self.examine_chain(case, chain, instants),
            None => self.examine_nothing(&case.service, case.clock),
        };
        let time = self.time(case.clock);
        let (action, pin_action) = table::decide(shown, case.auth);
        self.update_pin(case, pin_action, valid, time);
        match action {
            Action::Accept if case.lifetime_hours.is_some() => {
                accept(Method::StapledChain, valid, findings, time)
            }
            Action::Accept => accept(Method::QueriedChain, valid, findings, time),
            Action::Pkix => {
                let when = overlap(valid, instants(time));
                match dane::pkix(case.peer, &case.service.name, &self.policy.authorities, when) {
                    Ok(path) => accept(Method::Pkix, overlap(valid, path), findings, time),
                    Err(why) => self.refuse(Cause::Pkix(why), findings, case.clock),
                }
            }
            Action::Query => self.query(),
            Action::Refuse => self.refuse(cause, findings, case.clock),
        }
    }

    fn examine_nothing(&self, service: &Service, clock: Clock) -> Examined {
        let (shown, cause) = match self.state.pins.live(service, self.time(clock)) {
            Some(pin) => {
                let (service, until) = (service.clone(), pin.until());
                (Shown::NothingThoughPinned, Cause::Pinned { service, until })
            }
            None => (Shown::Nothing, Cause::NoChain),
        };
        Examined { shown, valid: Window::ALWAYS, cause, findings: Findings::default() }
    }

    fn examine_chain(&mut self, case: &Case<'_>, chain: &Chain, instants: Instants) -> Examined {
        let service = case.service.clone();
        let mut findings = Findings { lifetime_hours: case.lifetime_hours, ..Findings::default() };
        let Some(name) = service.tlsa_name() else {
            let cause = Cause::NameTooLong(service);
            return Examined { shown: Shown::Bogus, valid: Window::ALWAYS, cause, findings };
        };
        let validation = self.validate_and_learn(chain, &name, case.clock, instants);
        let (time, mut valid) = (self.time(case.clock), validation.window());
        let (shown, cause) = match validation.verdict() {
            Verdict::Bogus(bogus) => (Shown::Bogus, explain(bogus, time)),
            Verdict::Absent(_) => (Shown::Denial, Cause::Absent(service)),
            Verdict::Insecure(_) => (Shown::Denial, Cause::Insecure(service)),
            Verdict::Secure(set) => {
                let (records, when) = (TlsaSet::from(set), overlap(valid, instants(time)));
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

        // A proof that may be a replay from before the pin must not open the way to PKIX.
        let without_chain = self.examine_nothing(&case.service, case.clock);
        if matches!(shown, Shown::Denial | Shown::NoneUsable)
            && without_chain.shown == Shown::NothingThoughPinned
            && self.state.pins.outranks(&case.service, valid, time)
        {
            return Examined { findings, ..without_chain };
        }
        Examined { shown, valid, cause, findings }
    }

    /// What the chain's key sets teach applies to that same chain: a key that it revokes does not
    /// vouch for it, and a part that expired before its root signature began is too old.
    fn validate_and_learn(
        &mut self,
        chain: &Chain,
        name: &Name,
        clock: Clock,
        instants: Instants,
    ) -> Arc<Validation> {
        let anchors = self.anchors.clone();
        let validation = self.validate(chain, name, instants(self.time(clock)));
        self.learn(validation.sightings(), validation.path().signed_by_root(), clock);
        let when = instants(self.time(clock));
        if anchors == self.anchors && validation.window().intersect(when).is_some() {
            return validation;
        }
        self.validate(chain, name, when)
    }

    fn validate(&mut self, chain: &Chain, name: &Name, when: Window) -> Arc<Validation> {
        let digest = Digest::of(chain, name);
        if let Some(known) = self.memo.get(&digest, when)
            && !known.sightings().iter().any(|sighting| self.may_revoke_later(sighting))
        {
            return known;
        }
        let (kind, sha1) = (RecordType::TLSA, Sha1::Unsupported);
        let validation = Arc::new(dnssec::validate(chain, name, kind, &self.anchors, when, sha1));
        if !matches!(validation.verdict(), Verdict::Bogus(_)) {
            self.memo.put(digest, when, validation.clone());
        }
        validation
    }

    /// Whether a key has the REVOKE bit, but no signature for it that has counted so far.
    fn may_revoke_later(&self, sighting: &Sighting) -> bool {
        let Some(zone) = self.state.zones.get(sighting.zone()) else { return false };
        let mut flagged = sighting.keys().iter().filter(|key| key.is_revoked());
        flagged.any(|key| zone.trusted().any(|own| own.is(&dnskey_anchor(sighting.zone(), key))))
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

    fn refuse(&self, cause: Cause, findings: Findings, clock: Clock) -> Judgement {
        let fault = fault(&cause, self.time(clock));
        Judgement::Refuse(Refusal { cause, fault, findings })
    }
}

fn accept(method: Method, valid: Window, findings: Findings, time: Time) -> Judgement {
    Judgement::Accept(Acceptance {
        method,
        timing: time.timing(valid),
        ttl: findings.validation.as_ref().map(|validation| validation.ttl()),
        valid_from: valid.from,
        expires: valid.until,
        findings,
    })
}

/// Of windows that meet. If they did not, the result would contain no instant.
fn overlap(one: Window, other: Window) -> Window {
    Window { from: one.from.max(other.from), until: one.until.min(other.until) }
}

fn explain(bogus: &Bogus, time: Time) -> Cause {
    match bogus.reason {
        Reason::NoUsableAnchor => Cause::NoAnchor(bogus.owner.clone()),
        Reason::Expired { at, .. }
            if time.mode == ClockMode::Auto && at >= time.clock.now.max(RELEASE_DATE) =>
        {
            Cause::BeforeFloor(bogus.clone())
        }
        _ => Cause::Bogus(bogus.clone()),
    }
}

/// Any bogus chain may, since an expired set that only revokes a key reads as merely unsigned.
fn may_hide_a_clock_ahead(cause: &Cause) -> bool {
    match cause {
        Cause::Bogus(_) => true,
        Cause::Mismatch(why) | Cause::Pkix(why) => why.is_about_dates(),
        _ => false,
    }
}

fn fault(cause: &Cause, time: Time) -> Fault {
    let by_dates = |could_hold_now| match time.clock.synchronised {
        Some(false) | None if could_hold_now => Fault::Clock,
        _ => Fault::Proof,
    };
    match cause {
        Cause::Bogus(bogus) => match bogus.reason {
            Reason::Expired { at, .. } => by_dates(at >= time.floor),
            Reason::NotYetValid { .. } => by_dates(true),
            Reason::NoAnchor => Fault::Config,
            _ => Fault::Proof,
        },
        Cause::Mismatch(why) | Cause::Pkix(why) => match *why {
            Mismatch::Expired { until, .. } => by_dates(until >= time.floor),
            Mismatch::NotYetValid { .. } => by_dates(time.is_set()),
            Mismatch::NoAuthorities(_) => Fault::Config,
            _ => Fault::Proof,
        },
        Cause::NoChain | Cause::NoAnchor(_) | Cause::NameTooLong(_) => Fault::Config,
        _ => Fault::Proof,
    }
}
