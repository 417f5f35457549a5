//! What a handshake showed, and what was decided about it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE64;
use hickory_proto::rr::Name;
use serde::Serialize;

use super::clock::{Time, Timing};
use super::service::{KeyDigest, Service};
use crate::proof::dane::{Match, Mismatch, Peer};
use crate::proof::dnssec::{BadChain, Bogus, Chain, Validation};
use crate::values::time::WallTime;

/// From a completed handshake, so that TLS vouches for the lifetime and the server holds the key.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub peer: Peer,
    pub chain: ChainSource,
}

/// Where a server's chain came from.
#[derive(Clone, Debug)]
pub enum ChainSource {
    /// The extension's data, lifetime included.
    Stapled(Vec<u8>),
    /// Fetched after [`Judgement::Query`].
    Queried(Chain),
    /// Fetched for an earlier handshake, and still within its TTL.
    Kept(Chain),
    Missing,
}

/// What was decided about a handshake.
#[derive(Debug)]
pub enum Judgement {
    Accept(Acceptance),
    /// Fetch the chain, up to one of these anchor zones, and ask again.
    Query(Vec<Name>),
    Refuse(Refusal),
}

/// Permission to use a connection. Only `trust` can make one.
#[derive(Clone, Debug)]
pub struct Acceptance {
    pub method: Method,
    /// What the connection is good for, given the clock.
    pub timing: Timing,
    /// The chain's smallest TTL, if there is a chain.
    pub ttl: Option<Duration>,
    /// When the first signature or certificate relied on expires.
    pub expires: WallTime,
    /// Whether the server promised to go on stapling, and a live pin holds it to that.
    pub is_pinned: bool,
    pub findings: Findings,
    /// The clock that it was judged by.
    pub(super) judged: Time,
}

/// What a server was authenticated by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    StapledChain,
    QueriedChain,
    Pkix,
    ListedKey,
}

impl Method {
    /// Whether the server was authenticated by a DNSSEC chain.
    pub fn shows_chain(self) -> bool {
        matches!(self, Self::StapledChain | Self::QueriedChain)
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::StapledChain => "DANE with a stapled chain",
            Self::QueriedChain => "DANE with a queried chain",
            Self::Pkix => "a certificate authority",
            Self::ListedKey => "a key listed in spki_sha256",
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

/// Why a connection may not be used.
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

/// What a refusal says, with the way out where there is one.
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
    #[error("the server's key, {}, is not listed in spki_sha256", .0.map_or_else(
        || "which cannot be read".into(), |digest| BASE64.encode(&digest)))]
    UnlistedKey(Option<KeyDigest>),
    /// An anchor zone's key set is signed only by keys that this machine does not trust.
    #[error("{}. Unless that is a forgery, this machine has missed a key rollover: {}",
        .0, WayOut(&.0.owner))]
    UnknownKeys(Bogus),
    #[error("every trust anchor for {} has been revoked or is out of date: {}", .0, WayOut(.0))]
    NoAnchor(Box<Name>),
    #[error("the name of {0} is too long to have a TLSA record")]
    NameTooLong(Service),
}

/// How to get current anchors for a zone onto a machine that has no DNS.
struct WayOut<'a>(&'a Name);

impl fmt::Display for WayOut<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_root() {
            "copy https://data.iana.org/root-anchors/root-anchors.xml here from another machine, \
             name it as trust_anchor_file and reload, or install a newer danestub"
        } else {
            "put the zone's current DS record in trust_anchor_file and reload"
        })
    }
}

/// The end of a pin, in words.
struct Promise(Option<WallTime>);

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(until) => write!(f, "until {until}"),
            None => f.write_str("before the clock was set"),
        }
    }
}
