//! DANE (RFC 6698, RFC 7671): whether a server's certificates match a TLSA set.
//!
//! The caller gives the time, and the means to load a CA store.

mod authorities;
mod certificate;
mod identity;
mod key_kind;
mod limits;
mod mismatch;
mod parameters;
mod path;
mod record;
#[cfg(test)]
mod tests;

use std::fmt;

use hickory_proto::rr::Name;
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer};

pub use self::authorities::Authorities;
use self::certificate::{Certificate, Selectable};
pub use self::certificate::{public_key, validity};
pub use self::identity::Identity;
pub use self::key_kind::KeyKind;
use self::limits::MAX_ISSUERS_IN_DNS;
pub use self::mismatch::Mismatch;
pub use self::parameters::{Matching, Parameter, Selector, Usage};
use self::path::{Anchor, Path, Search};
pub use self::record::{Tlsa, TlsaSet};
use crate::values::time::Window;

/// What a server presented in its handshake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    /// The server's own certificate first, then any others.
    Certificates(Vec<CertificateDer<'static>>),
    /// RFC 7250.
    RawPublicKey(SubjectPublicKeyInfoDer<'static>),
}

/// What a TLSA set says of a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Match(Match),
    /// No record can be used, which is as if there were none (RFC 6698 section 4.1).
    NoneUsable,
    Mismatch(Mismatch),
}

/// The record that a server fits, and how.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Match {
    pub record: Tlsa,
    /// What the record matched: 0 is the server's own certificate or key, 1 its issuer, and so on.
    pub depth: usize,
    /// When the whole certificate path is valid. DANE-EE has no dates.
    #[serde(skip)]
    pub valid: Window,
}

impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { record, depth, valid } = self;
        let what = if record.selector == Selector::Spki { "key" } else { "certificate" };
        write!(f, "{} ({}) names the {what} of ", record.abridged(), record.usage)?;
        match depth {
            0 => f.write_str("the server")?,
            1 => f.write_str("the server's issuer")?,
            _ => write!(f, "the issuer {depth} steps above the server")?,
        }
        if *valid != Window::ALWAYS {
            write!(f, ", on a path valid until {}", valid.until)?;
        }
        Ok(())
    }
}

/// Judges `peer` by `records`. A certificate path must be wholly valid at one instant of `when`.
pub fn authenticate(
    records: &TlsaSet,
    peer: &Peer,
    name: &Name,
    authorities: &Authorities,
    when: Window,
) -> Outcome {
    if records.usable().is_empty() {
        return Outcome::NoneUsable;
    }
    let found = match peer {
        Peer::RawPublicKey(key) => {
            dane_ee(records, &Selectable::key(key)).ok_or(Mismatch::RawPublicKey)
        }
        Peer::Certificates(sent) => Search::new(sent, name, when)
            .and_then(|search| match_certificates(records, &search, authorities)),
    };
    found.map_or_else(Outcome::Mismatch, Outcome::Match)
}

/// Judges `peer` by the CA store alone, and returns when its path is valid.
pub fn pkix(
    peer: &Peer,
    name: &Name,
    authorities: &Authorities,
    when: Window,
) -> Result<Window, Mismatch> {
    let Peer::Certificates(sent) = peer else { return Err(Mismatch::RawPublicKey) };
    let search = Search::new(sent, name, when)?;
    authorities.find_path(&search, &[], &|path| Some(path.valid))
}

/// The certificate of `chain` that a record of `usage` should name: the server's own, or its
/// issuer, which is the narrowest anchor and is on every path. A CA given alone stands for itself.
pub fn named_by<'a>(
    usage: Usage,
    chain: &'a [CertificateDer<'static>],
    name: &Name,
) -> Option<&'a CertificateDer<'static>> {
    let search = Search::new(chain, name, Window::ALWAYS).ok()?;
    let leaf = &search.leaf;
    let is_ca_alone = leaf.path_length().is_some() && search.check_name().is_err();
    if is_ca_alone || matches!(usage, Usage::PkixEe | Usage::DaneEe) {
        return chain.first();
    }
    let mut issuers = search.issuers.iter().filter(|issuer| issuer.key() != leaf.key());
    let issuer = issuers.find(|issuer| issuer.subject == leaf.issuer)?;
    chain.iter().find(|der| der.as_ref() == issuer.der)
}

/// Whether the first certificate issued a later one, as in a bundle that is the wrong way round.
pub fn starts_with_issuer(chain: &[CertificateDer<'static>], name: &Name) -> bool {
    Search::new(chain, name, Window::ALWAYS).is_ok_and(|Search { leaf, issuers, .. }| {
        issuers.iter().any(|later| later.issuer == leaf.subject && later.subject != leaf.subject)
    })
}

/// Tries the usages that need least first, so that the CA store is read as a last resort.
fn match_certificates(
    records: &TlsaSet,
    search: &Search<'_>,
    authorities: &Authorities,
) -> Result<Match, Mismatch> {
    if let Some(found) = dane_ee(records, &search.leaf.selectable) {
        return Ok(found);
    }
    dane_ta(records, search).or_else(|first| {
        pkix_ee_or_ta(records, search, authorities).map_err(|second| first.or_closer(second))
    })
}

/// RFC 7671 section 5.1: names and dates play no part.
fn dane_ee(records: &TlsaSet, leaf: &Selectable<'_>) -> Option<Match> {
    let record = records.find(Usage::DaneEe, leaf)?.clone();
    Some(Match { record, depth: 0, valid: Window::ALWAYS })
}

/// RFC 7671 section 5.2: the anchor is an issuer that the server sent, or one held whole in DNS.
fn dane_ta(records: &TlsaSet, search: &Search<'_>) -> Result<Match, Mismatch> {
    let in_dns = certificates_in_dns(records, Usage::DaneTa);
    // A key that comes in a certificate is held to that certificate's limits.
    let bare_keys: Vec<_> = (records.whole(Usage::DaneTa, Selector::Spki))
        .filter(|key| search.issuers.iter().all(|issuer| issuer.key() != *key))
        .take(MAX_ISSUERS_IN_DNS)
        .map(Selectable::key)
        .collect();
    let named =
        |issuer: &&Certificate<'_>| records.find(Usage::DaneTa, &issuer.selectable).is_some();
    let mut anchors: Vec<_> =
        search.issuers.iter().chain(&in_dns).filter(named).map(Anchor::Certificate).collect();
    anchors.extend(bare_keys.iter().map(Anchor::Key));
    anchors.retain(|anchor| anchor.selectable().key != search.leaf.key());
    if anchors.is_empty() {
        return Err(Mismatch::NoRecordMatches);
    }
    search.find(&anchors, &[], &|path| {
        let record = records.find(Usage::DaneTa, path.anchor.selectable())?;
        Some(matched(record, path.intermediates.len() + 1, path))
    })
}

/// RFC 7671 sections 5.3 and 5.4: a path to the CA store, with the record's certificate on it.
fn pkix_ee_or_ta(
    records: &TlsaSet,
    search: &Search<'_>,
    authorities: &Authorities,
) -> Result<Match, Mismatch> {
    let for_leaf = records.find(Usage::PkixEe, &search.leaf.selectable);
    if for_leaf.is_none() && records.with(Usage::PkixTa).next().is_none() {
        return Err(Mismatch::NoRecordMatches);
    }
    authorities.find_path(search, &certificates_in_dns(records, Usage::PkixTa), &|path| {
        if let Some(record) = for_leaf {
            return Some(matched(record, 0, path));
        }
        let issuers = path.intermediates.iter().map(|issuer| &issuer.selectable);
        (issuers.chain([path.anchor.selectable()]).zip(1..))
            .filter(|(issuer, _)| issuer.key != search.leaf.key())
            .find_map(|(issuer, depth)| {
                Some(matched(records.find(Usage::PkixTa, issuer)?, depth, path))
            })
    })
}

fn certificates_in_dns(records: &TlsaSet, usage: Usage) -> Vec<Certificate<'_>> {
    let whole = records.whole(usage, Selector::Cert);
    whole.filter_map(Certificate::parse).take(MAX_ISSUERS_IN_DNS).collect()
}

fn matched(record: &Tlsa, depth: usize, path: &Path<'_>) -> Match {
    Match { record: record.clone(), depth, valid: path.valid }
}
