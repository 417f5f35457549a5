//! Signed test data: keys, signatures, zones and a small DNS to ask.
//!
//! It shares no code with the rest of the crate, so it checks the validator from outside, and
//! integration tests can include it with `#[path]`. Times are seconds since 1970.

mod key;
mod world;
mod zone;

use hickory_proto::rr::{Name, RecordType};

pub use self::key::{Key, Signer};
#[allow(unused_imports, reason = "each test crate uses a part")]
pub use self::world::{Reply, World};
pub use self::zone::{Denial, Zone, bitmap};

pub const TTL: u32 = 3600;

/// A record of class IN.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rr {
    pub owner: Name,
    pub kind: RecordType,
    pub ttl: u32,
    pub rdata: Vec<u8>,
}

impl Rr {
    pub fn new(owner: &str, kind: RecordType, rdata: impl Into<Vec<u8>>) -> Self {
        Self { owner: name(owner), kind, ttl: TTL, rdata: rdata.into() }
    }

    /// A record whose RDATA is one name, such as CNAME or DNAME.
    pub fn pointing(owner: &str, kind: RecordType, target: &str) -> Self {
        Self::new(owner, kind, name_bytes(&name(target)))
    }

    /// The record's type or, for a signature, the type that it covers.
    pub fn subject(&self) -> RecordType {
        match self.kind {
            RecordType::RRSIG => u16::from_be_bytes([self.rdata[0], self.rdata[1]]).into(),
            kind => kind,
        }
    }
}

/// An absolute name, with or without its final dot.
pub fn name(text: &str) -> Name {
    let labels = text.split('.').filter(|label| !label.is_empty());
    Name::from_labels(labels.map(str::as_bytes)).unwrap()
}

pub fn name_bytes(name: &Name) -> Vec<u8> {
    name.iter().flat_map(counted).chain([0]).collect()
}

/// Bare uncompressed records.
pub fn wire(records: &[Rr]) -> Vec<u8> {
    let encode = |record: &Rr| {
        let fixed = [record.kind.into(), 1].map(u16::to_be_bytes).concat();
        let length = u16::try_from(record.rdata.len()).unwrap().to_be_bytes();
        let owner = name_bytes(&record.owner);
        [&owner[..], &fixed, &record.ttl.to_be_bytes(), &length, &record.rdata].concat()
    };
    records.iter().flat_map(encode).collect()
}

/// The data of a `dnssec_chain` extension.
pub fn extension(hours: u16, records: &[Rr]) -> Vec<u8> {
    [&hours.to_be_bytes()[..], &wire(records)].concat()
}

/// `records` less the set of type `kind` at `owner` and its signatures.
pub fn without(records: &[Rr], owner: &str, kind: RecordType) -> Vec<Rr> {
    let owner = name(owner);
    let kept = records.iter().filter(|record| (&record.owner, record.subject()) != (&owner, kind));
    let kept: Vec<Rr> = kept.cloned().collect();
    assert!(kept.len() < records.len(), "there is no {kind} at {owner} to remove");
    kept
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&[u8::try_from(bytes.len()).unwrap()], bytes].concat()
}
