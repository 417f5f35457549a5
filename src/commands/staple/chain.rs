//! Builds each name's chain, checks it as a client would, and keeps it fresh (RFC 9102
//! sections 3 to 5).

use std::rc::{Rc, Weak};
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::limits::{CHAIN_WAIT, MAX_REFRESH, MAX_RETRY, MAX_STALE, MIN_REBUILD, MIN_REFRESH};
use super::{Credentials, Shared};
use crate::dns::wire::question::{Envelope, Question, Variant};
use crate::proof::collect::{self, collect};
use crate::proof::dane::{self, Matching, Outcome, Peer, Selector, Tlsa, TlsaSet, Usage};
use crate::proof::dnssec::{self, Bogus, Chain, Sha1, Validation, Verdict};
use crate::proof::trust::Service;
use crate::state::certificates;
use crate::sys;
use crate::transport::tls;
use crate::values::time::{WallTime, Window};

/// The chain of one name and port.
pub struct Slot {
    service: Service,
    host: String,
    /// Marked as changed after every build, good or not.
    latest: watch::Sender<Option<Staple>>,
    wanted: Notify,
}

struct Staple {
    extension: Rc<[u8]>,
    usable_until: Instant,
}

/// A complete chain.
pub(super) struct Built {
    extension: Rc<[u8]>,
    ttl: Duration,
    pub refresh: Duration,
    pub concern: Option<Concern>,
}

/// Why there is no chain to send.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("the name is too long to have a TLSA record")]
    NameTooLong,
    #[error(transparent)]
    Collect(#[from] collect::Error),
    #[error("{0}; check the zone, and --anchor if it is not under the public root")]
    Bogus(Bogus),
    #[error("the chain is too large for a handshake")]
    TooLarge,
}

/// Why clients will refuse a chain that is sent all the same.
#[derive(Debug, thiserror::Error)]
pub(super) enum Concern {
    #[error("{0}; sign the zone again, or check this machine's clock")]
    Untimely(Bogus),
    #[error("the chain relies on SHA-1 (RFC 9905); sign the zone with a newer algorithm")]
    Sha1,
    #[error("{problem}. Publish in a signed zone: {owner} IN TLSA {record}")]
    Unmatched { problem: String, owner: String, record: Tlsa },
}

impl Slot {
    pub fn new(service: Service) -> Self {
        Self {
            host: service.host(),
            service,
            latest: watch::Sender::new(None),
            wanted: Notify::new(),
        }
    }

    pub fn is_for(&self, host: &str, port: u16) -> bool {
        port == self.service.port && host.eq_ignore_ascii_case(&self.host)
    }

    pub fn rebuild(&self) {
        self.wanted.notify_one();
    }

    /// From memory. When there is none, it waits briefly for one build.
    pub async fn extension(&self) -> Option<Rc<[u8]>> {
        if let Some(extension) = self.usable() {
            return Some(extension);
        }
        let mut builds = self.latest.subscribe();
        // Unlike `rebuild`, this is content with a build that is under way.
        self.wanted.notify_waiters();
        let _ = timeout(CHAIN_WAIT, builds.changed()).await;
        self.usable()
    }

    fn usable(&self) -> Option<Rc<[u8]>> {
        let latest = self.latest.borrow();
        let staple = latest.as_ref().filter(|staple| Instant::now() < staple.usable_until)?;
        Some(staple.extension.clone())
    }

    pub async fn maintain(self: Rc<Self>, shared: Rc<Shared>) {
        let (mut retry, mut sound_for) = (MIN_REBUILD, Weak::new());
        loop {
            let credentials = Rc::downgrade(&shared.credentials());
            let outcome = build(&shared, &self.service).await;
            let is_sound = self.report(&outcome, sound_for.ptr_eq(&credentials));
            sound_for = if is_sound { credentials } else { Weak::new() };
            let pause = match outcome {
                Ok(Built { extension, ttl, refresh, .. }) => {
                    let usable_until = Instant::now() + ttl + MAX_STALE;
                    self.latest.send_replace(Some(Staple { extension, usable_until }));
                    retry = MIN_REBUILD;
                    refresh
                }
                Err(_) => {
                    self.latest.send_modify(|_| {});
                    retry = MAX_RETRY.min(2 * retry);
                    retry
                }
            };
            let wanted = self.wanted.notified();
            sleep(MIN_REBUILD).await;
            let _ = timeout(pause.saturating_sub(MIN_REBUILD), wanted).await;
        }
    }

    /// Logs every fault, and good news after a fault or a reload. Returns whether all is well.
    fn report(&self, outcome: &Result<Built, Failure>, was_sound: bool) -> bool {
        let service = &self.service;
        match outcome {
            Ok(Built { concern: None, .. }) if was_sound => {}
            Ok(Built { concern: None, extension, .. }) => {
                tracing::info!( target: crate::sys::log::UNFOLDED, "{service}: stapling a chain of {} bytes that matches the certificate",
                    extension.len()
                )
            }
            Ok(Built { concern: Some(concern), .. }) => {
                tracing::warn!(
                    "{service}: stapling a chain that DANE clients will refuse: {concern}"
                );
            }
            Err(failure) if self.usable().is_some() => {
                tracing::warn!("{service}: still stapling the last chain: {failure}");
            }
            Err(failure) => tracing::error!("{service}: no chain to staple: {failure}"),
        }
        matches!(outcome, Ok(Built { concern: None, .. }))
    }
}

async fn build(shared: &Shared, service: &Service) -> Result<Built, Failure> {
    // The name as clients send it, never with its aliases expanded (RFC 9102 section 3).
    let owner = service.tlsa_name().ok_or(Failure::NameTooLong)?;
    let credentials = shared.credentials();
    let zones: Vec<Name> = credentials.anchors.zones().cloned().collect();
    let ask = async |name: Name, kind| {
        let (question, mut query) =
            (Question::new(&name, kind, Variant::FOR_VALIDATION), Vec::new());
        question.key().write_query(0, Envelope::Plain, &mut query);
        shared.backend.ask(&query).await
    };
    let chain = collect(ask, &owner, RecordType::TLSA, &zones).await?;
    let check = Check {
        name: &service.name,
        owner: &owner,
        credentials: &credentials,
        now: sys::wall_time(),
    };
    check.judge(&chain, shared.lifetime_hours)
}

/// What a client would make of a chain and our certificate.
pub(super) struct Check<'a> {
    pub name: &'a Name,
    pub owner: &'a Name,
    pub credentials: &'a Credentials,
    pub now: WallTime,
}

impl Check<'_> {
    pub fn judge(&self, chain: &Chain, lifetime_hours: u16) -> Result<Built, Failure> {
        let extension = chain.to_extension(lifetime_hours).ok();
        let extension = extension.filter(|data| data.len() <= tls::MAX_EXTENSION);
        let extension = extension.ok_or(Failure::TooLarge)?.into();
        let validation = self.validate(chain, Window::at(self.now))?;
        let concern = match validation.verdict() {
            Verdict::Bogus(untimely) => {
                // Validation stopped at the dates, and another fault may lie below.
                self.validate(chain, Window::ALWAYS)?;
                Some(Concern::Untimely(untimely.clone()))
            }
            _ if validation.path().uses_sha1() => Some(Concern::Sha1),
            Verdict::Secure(set) => self.mismatch(&set.into()),
            denial => self.unmatched(denial.to_string()),
        };
        let ttl = validation.ttl();
        let good_for = ttl.min(validation.window().until.since(self.now));
        let longest = if concern.is_some() { MAX_RETRY } else { MAX_REFRESH };
        Ok(Built {
            extension,
            ttl,
            refresh: (good_for * 3 / 4).clamp(MIN_REFRESH, longest),
            concern,
        })
    }

    /// Dates alone never keep a chain from being sent (RFC 9102 section 5).
    fn validate(&self, chain: &Chain, when: Window) -> Result<Validation, Failure> {
        let anchors = &self.credentials.anchors;
        let validation =
            dnssec::validate(chain, self.owner, RecordType::TLSA, anchors, when, Sha1::Accept);
        match validation.verdict() {
            Verdict::Bogus(bogus) if !bogus.reason.is_time() => Err(Failure::Bogus(bogus.clone())),
            _ => Ok(validation),
        }
    }

    fn mismatch(&self, records: &TlsaSet) -> Option<Concern> {
        let (identity, authorities) = (&self.credentials.identity, certificates::authorities(None));
        let peers =
            [("certificate", Some(identity.as_certificates())), ("raw key", identity.as_raw_key())];
        let problem = peers.into_iter().find_map(|(shown, peer)| {
            match dane::authenticate(records, &peer?, self.name, &authorities, Window::at(self.now))
            {
                Outcome::Match(_) => None,
                Outcome::NoneUsable => Some("none of its TLSA records is usable".into()),
                Outcome::Mismatch(why) => Some(format!("the {shown} does not match: {why}")),
            }
        })?;
        self.unmatched(problem)
    }

    fn unmatched(&self, problem: String) -> Option<Concern> {
        let Peer::Certificates(sent) = self.credentials.identity.as_certificates() else {
            return None;
        };
        let record = Tlsa::of(sent.first()?, Usage::DaneEe, Selector::Spki, Matching::Sha256)?;
        Some(Concern::Unmatched { problem, owner: self.owner.to_ascii(), record })
    }
}
