//! What a handshake showed, and what was decided about it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::Name;
use serde::Serialize;

use super::{Service, Timing};
use crate::proof::dane::{Match, Mismatch, Peer};
use crate::proof::dnssec::{BadChain, Bogus, Chain, Validation};
use crate::values::time::WallTime;

/// From a completed handshake, so that TLS vouches for the lifetime and the server holds the key.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub peer: Peer,
    pub chain: ChainSource,
}

#[derive(Clone, Debug)]
pub enum ChainSource {
    /// The extension's data, lifetime included.
    Stapled(Vec<u8>),
    /// Fetched after [`Judgement::Query`].
    Queried(Chain),
    Missing,
}

#[derive(Debug)]
pub enum Judgement {
    Accept(Acceptance),
    /// Fetch the chain, up to one of these anchor zones, and ask again.
    Query(Vec<Name>),
    Refuse(Refusal),
}

/// Leave to use a connection. Only `trust` can make one.
#[derive(Clone, Debug)]
pub struct Acceptance {
    pub method: Method,
    /// What the connection is good for, given the clock.
    pub timing: Timing,
    /// The chain's smallest TTL, if there is a chain.
    pub ttl: Option<Duration>,
    /// When the first signature or certificate relied on expires.
    pub expires: WallTime,
    pub findings: Findings,
    pub(super) valid_from: WallTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    StapledChain,
    QueriedChain,
    Pkix,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::StapledChain => "DANE with a stapled chain",
            Self::QueriedChain => "DANE with a queried chain",
            Self::Pkix => "a certificate authority",
        })
    }
}

/// How far the checks got, for those who explain them.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// The extension's `ExtSupportLifetime`.
    pub lifetime_hours: Option<u16>,
    pub validation: Option<Arc<Validation>>,
    pub matched: Option<Match>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Refusal {
    pub cause: Cause,
    pub fault: Fault,
    pub findings: Findings,
}

/// Where to look for the remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// The proof fails on its dates alone, and this machine's clock may be why.
    Clock,
    /// The server, its zone, or someone in between.
    Proof,
    /// This machine's anchors, CA store or `auth` setting.
    Config,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Cause {
    #[error("the server stapled no DNSSEC chain; `danestub probe` shows which auth would work")]
    NoChain,
    #[error("the server stapled no current DNSSEC chain, but promised one {}; if it has really \
             stopped, run `danestub pins clear {}`", Promise(*.until), .service.host())]
    Pinned { service: Service, until: Option<WallTime> },
    #[error("the stapled DNSSEC chain is malformed: {0}")]
    Malformed(BadChain),
    #[error("{0}")]
    Bogus(Bogus),
    #[error(
        "{0} at least, going by the newest root signature seen; if that cannot be, run \
             `danestub anchors reset --floor`"
    )]
    BeforeFloor(Bogus),
    #[error("DNSSEC proves that {0} has no TLSA record")]
    Absent(Service),
    #[error("the TLSA record of {0} would be in a zone that is not securely signed")]
    Insecure(Service),
    #[error("none of the TLSA records of {0} is usable")]
    NoneUsable(Service),
    #[error("DANE failed: {0}")]
    Mismatch(Mismatch),
    #[error("no certificate authority vouches for the server: {0}")]
    Pkix(Mismatch),
    #[error(
        "every trust anchor for {0} has been revoked; upgrade danestub, or put the zone's \
             current DS record in trust_anchor_file, and reload"
    )]
    NoAnchor(Box<Name>),
    #[error("the name of {0} is too long to have a TLSA record")]
    NameTooLong(Service),
}

struct Promise(Option<WallTime>);

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(until) => write!(f, "until {until}"),
            None => f.write_str("before the clock was set"),
        }
    }
}
