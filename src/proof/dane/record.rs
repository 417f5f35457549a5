//! TLSA records (RFC 6698 section 2), and which of a set count.

use std::fmt;

use data_encoding::HEXLOWER;
use hickory_proto::rr::RecordType;

use super::certificate::{Certificate, Selectable, is_public_key};
use super::parameters::{Matching, Parameter, Selector, Usage};
use crate::proof::dnssec::SecureSet;

/// A usable record. It is shown as in a zone file: `3 1 1 8755cd…`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tlsa {
    pub usage: Usage,
    pub selector: Selector,
    pub matching: Matching,
    data: Vec<u8>,
}

/// Why a record is ignored (RFC 6698 section 4.1).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("the record is cut short")]
    CutShort,
    #[error("{0} {1} is unknown")]
    Unknown(&'static str, u8),
    #[error("the digest has {found} bytes instead of {expected}")]
    DigestLength { found: usize, expected: usize },
    #[error("the data is not a certificate")]
    NotCertificate,
    #[error("the data is not a public key")]
    NotPublicKey,
}

impl Tlsa {
    /// The record that names `certificate`; `None` if its key cannot be read.
    pub fn of(
        certificate: &[u8],
        usage: Usage,
        selector: Selector,
        matching: Matching,
    ) -> Option<Self> {
        let certificate = Certificate::parse(certificate)?;
        let data = certificate.selectable.association(selector, matching)?.to_vec();
        Some(Self { usage, selector, matching, data })
    }

    /// Reads a record's data as DNS carries it.
    pub fn from_rdata(rdata: &[u8]) -> Result<Self, Unusable> {
        fn known<P: Parameter>(code: u8) -> Result<P, Unusable> {
            P::from_code(code).ok_or(Unusable::Unknown(P::TITLE, code))
        }
        let &[usage, selector, matching, ref data @ ..] = rdata else {
            return Err(Unusable::CutShort);
        };
        let (usage, selector, matching) = (known(usage)?, known(selector)?, known(matching)?);
        let found = data.len();
        match (matching, selector) {
            (Matching::Sha256, _) if found != 32 => {
                Err(Unusable::DigestLength { found, expected: 32 })
            }
            (Matching::Sha512, _) if found != 64 => {
                Err(Unusable::DigestLength { found, expected: 64 })
            }
            (Matching::Full, Selector::Cert) if Certificate::parse(data).is_none() => {
                Err(Unusable::NotCertificate)
            }
            (Matching::Full, Selector::Spki) if !is_public_key(data) => Err(Unusable::NotPublicKey),
            _ => Ok(Self { usage, selector, matching, data: data.to_vec() }),
        }
    }

    /// As it is displayed, but with no more data than tells records apart.
    pub(super) fn abridged(&self) -> String {
        let whole = self.to_string();
        format!("{}...", whole.get(.."3 1 1 0123456789abcdef".len()).unwrap_or(&whole))
    }

    /// The record's data as DNS carries it.
    #[cfg(any(test, feature = "demo"))]
    pub fn rdata(&self) -> Vec<u8> {
        [&[self.usage as u8, self.selector as u8, self.matching as u8], &self.data[..]].concat()
    }
}

impl fmt::Display for Tlsa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { usage, selector, matching, data } = self;
        let data = HEXLOWER.encode(data);
        write!(f, "{} {} {} {data}", *usage as u8, *selector as u8, *matching as u8)
    }
}

impl serde::Serialize for Tlsa {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The records of a set that count.
#[derive(Clone, Debug)]
pub struct TlsaSet(Vec<Tlsa>);

impl From<&SecureSet> for TlsaSet {
    fn from(set: &SecureSet) -> Self {
        let rdata = set.rdata().iter().filter(|_| set.kind() == RecordType::TLSA);
        Self::strongest(rdata.filter_map(|rdata| Tlsa::from_rdata(rdata).ok()).collect())
    }
}

impl TlsaSet {
    /// A set that DNSSEC has not vouched for, which must never decide on a connection.
    pub fn unproved(records: impl IntoIterator<Item = Tlsa>) -> Self {
        Self::strongest(records.into_iter().collect())
    }

    /// RFC 7671 section 9: of each usage and selector, only the strongest digest present counts.
    fn strongest(mut records: Vec<Tlsa>) -> Self {
        let group = |record: &Tlsa| record.usage as usize * 2 + record.selector as usize;
        let mut best = [Matching::Full; 8];
        for record in &records {
            best[group(record)] = best[group(record)].max(record.matching);
        }
        records.retain(|record| [Matching::Full, best[group(record)]].contains(&record.matching));
        Self(records)
    }

    /// The records that can be read, less those that a stronger digest hides.
    pub fn usable(&self) -> &[Tlsa] {
        &self.0
    }

    /// The records of one usage.
    pub(super) fn with(&self, usage: Usage) -> impl Iterator<Item = &Tlsa> {
        self.0.iter().filter(move |record| record.usage == usage)
    }

    /// The first record of `usage` that names `candidate`.
    pub(super) fn find(&self, usage: Usage, candidate: &Selectable<'_>) -> Option<&Tlsa> {
        self.with(usage).find(|record| {
            candidate.association(record.selector, record.matching) == Some(&record.data)
        })
    }

    /// The certificates or keys that records of this kind hold in full.
    pub(super) fn whole(&self, usage: Usage, selector: Selector) -> impl Iterator<Item = &[u8]> {
        self.with(usage)
            .filter(move |record| record.selector == selector && record.matching == Matching::Full)
            .map(|record| &record.data[..])
    }
}
