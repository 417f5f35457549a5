//! Collects a chain by asking DNS questions (RFC 9102 section 3, RFC 8310 section 8.2.1).
//!
//! No signature is checked here, and expired ones are kept: judging is the validator's job. The
//! resolver that answers may be hostile, so the questions and the bytes are bounded.

mod limits;
mod response;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::{fmt, io};

use futures_util::future::try_join_all;
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};

use self::limits::{MAX_ALIASES, MAX_CHAIN_BYTES, MAX_QUESTIONS};
use self::response::{Proof, Response};
use crate::dns::wire::record::Record;
use crate::dns::zonefile::{NameText, TypeText};
use crate::proof::dnssec::Chain;

/// The question at which collecting stopped, and why.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    name: Box<Name>,
    kind: RecordType,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Network(#[from] io::Error),
    #[error("the response is malformed: {0}")]
    Malformed(#[from] crate::dns::wire::Malformed),
    #[error("the response is truncated, or is for another question")]
    NotAnAnswer,
    #[error("the resolver answered \"{0}\"")]
    Failed(ResponseCode),
    #[error("the response lacks the signed records that prove it; does the resolver do DNSSEC?")]
    Unproved,
    #[error("no trust anchor covers the name")]
    NoAnchor,
    #[error("an alias does not lead to a valid name")]
    BadAlias,
    #[error("more than {MAX_ALIASES} aliases")]
    TooManyAliases,
    #[error("more than {MAX_QUESTIONS} questions")]
    TooManyQuestions,
    #[error("the chain is larger than {MAX_CHAIN_BYTES} bytes")]
    TooLarge,
}

impl Cause {
    fn at(self, name: &Name, kind: RecordType) -> Error {
        Error { name: name.clone().into(), kind, cause: self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot collect {} {}: {}", NameText(&self.name), TypeText(self.kind), self.cause)
    }
}

/// Collects the records of type `kind` at `name`, or the proof that they are absent or unsigned,
/// with every key up to the closest of `anchor_zones`. The chain always fits an extension.
///
/// `ask` returns the raw response to a query with the DO and CD bits. It is called for several
/// questions at once, and any time limit is its own or the caller's.
pub async fn collect(
    ask: impl AsyncFn(Name, RecordType) -> io::Result<Vec<u8>>,
    name: &Name,
    kind: RecordType,
    anchor_zones: &[Name],
) -> Result<Chain, Error> {
    let collector = Collector {
        ask,
        anchor_zones,
        questions: Cell::new(0),
        bytes: Cell::new(0),
        records: RefCell::default(),
    };
    let mut name = name.to_lowercase();
    name.set_fqdn(true);
    let mut needs = collector.follow(name, kind).await?;
    let mut met = BTreeSet::new();
    while !needs.is_empty() {
        needs.retain(|need| met.insert(need.clone()));
        needs = try_join_all(needs.iter().map(|need| collector.meet(need))).await?.concat();
    }
    Ok(collector.records.into_inner().into_iter().collect())
}

/// A question that the records so far make necessary. Each leads only to names further up.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    /// The key set of a zone that signed something.
    Keys(Name),
    /// The DS set of such a zone, or the proof that it has none.
    Link(Name),
    /// The unsigned delegation at or above a name whose records came without signatures.
    UnsignedCut(Name),
}

struct Collector<'a, A> {
    ask: A,
    anchor_zones: &'a [Name],
    questions: Cell<usize>,
    bytes: Cell<usize>,
    records: RefCell<BTreeSet<Record>>,
}

impl<A: AsyncFn(Name, RecordType) -> io::Result<Vec<u8>>> Collector<'_, A> {
    /// Asks anew for each alias's target, as not every server follows aliases to their end.
    async fn follow(&self, mut name: Name, kind: RecordType) -> Result<Vec<Need>, Error> {
        let mut needs = Vec::new();
        for _ in 0..=MAX_ALIASES {
            let response = self.ask(&name, kind).await?;
            let fail = |cause: Cause| cause.at(&name, kind);
            let Some(mut proof) = response.proof().map_err(fail)? else {
                needs.push(self.unsigned(&response)?);
                return Ok(needs);
            };
            let target = proof.target.take();
            // Asked for again, a key set may have changed, and the two would merge into neither.
            let is_key_set = kind == RecordType::DNSKEY && !proof.is_denial && target.is_none();
            needs.extend(self.keep(proof).map_err(fail)?);
            needs.retain(|need| !is_key_set || *need != Need::Keys(name.clone()));
            let Some(target) = target else { return Ok(needs) };
            name = target;
        }
        Err(Cause::TooManyAliases.at(&name, kind))
    }

    async fn meet(&self, need: &Need) -> Result<Vec<Need>, Error> {
        let (name, kind) = match need {
            Need::Keys(zone) => (zone, RecordType::DNSKEY),
            Need::Link(name) | Need::UnsignedCut(name) => (name, RecordType::DS),
        };
        let response = self.ask(name, kind).await?;
        let fail = |cause: Cause| cause.at(name, kind);
        let proof = response.proof().map_err(fail)?.filter(|proof| proof.target.is_none());
        match (need, proof) {
            (Need::Keys(zone), Some(proof)) if !proof.is_denial && proof.signer == *zone => {
                self.keep(proof)
            }
            (Need::UnsignedCut(_), Some(proof)) if proof.names_no_usable_key() => self.keep(proof),
            (Need::Link(_), Some(proof)) => self.keep(proof),
            (Need::Link(_) | Need::UnsignedCut(_), None) => Ok(vec![self.unsigned(&response)?]),
            (Need::Keys(_), _) | (Need::UnsignedCut(_), Some(_)) => Err(Cause::Unproved),
        }
        .map_err(fail)
    }

    /// Where to look next after a response without signatures.
    fn unsigned(&self, response: &Response) -> Result<Need, Error> {
        let zone = response.apparent_zone();
        if self.anchor_zones.contains(&zone) {
            return Err(Cause::Unproved.at(&response.name, response.kind));
        }
        Ok(Need::UnsignedCut(zone))
    }

    async fn ask(&self, name: &Name, kind: RecordType) -> Result<Response, Error> {
        let fail = |cause: Cause| cause.at(name, kind);
        let home = response::home(name, kind);
        let anchor = self.anchor_zones.iter().filter(|zone| zone.zone_of(&home)).max();
        let anchor = anchor.ok_or_else(|| fail(Cause::NoAnchor))?;
        if self.questions.replace(self.questions.get() + 1) >= MAX_QUESTIONS {
            return Err(fail(Cause::TooManyQuestions));
        }
        let bytes = (self.ask)(name.clone(), kind).await.map_err(|error| fail(error.into()))?;
        Response::parse(&bytes, name, kind, anchor).map_err(fail)
    }

    /// Adds a proof to the chain, and says what is needed to check it.
    fn keep(&self, proof: Proof) -> Result<Vec<Need>, Cause> {
        for record in proof.records {
            let mut encoded = Vec::new();
            record.encode(&mut encoded);
            if self.records.borrow_mut().insert(record) {
                self.bytes.set(self.bytes.get() + encoded.len());
            }
            if self.bytes.get() > MAX_CHAIN_BYTES {
                return Err(Cause::TooLarge);
            }
        }
        let link =
            (!self.anchor_zones.contains(&proof.signer)).then(|| Need::Link(proof.signer.clone()));
        Ok([Need::Keys(proof.signer)].into_iter().chain(link).collect())
    }
}
