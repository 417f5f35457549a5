//! The DNSSEC validator: a bag of records, anchors and a time in, a verdict out.
//!
//! `walk` goes from the anchor down to the name, `prover` checks the signatures on the way,
//! and `denial` decides what NSEC and NSEC3 records prove. `docs/validation.md` has the rules.

mod anchors;
mod bag;
mod bogus;
mod chain;
mod denial;
mod key;
mod limits;
mod nsec;
mod path;
mod prover;
mod rrsig;
mod sighting;
#[cfg(test)]
mod tests;
mod verdict;
mod walk;
mod windows;
mod zone;

use hickory_proto::rr::{Name, RecordType};

pub use self::anchors::{Anchor, AnchorKey, Anchors};
use self::bag::Bag;
pub use self::bogus::{Bogus, Reason};
pub use self::chain::{BadChain, Chain};
pub use self::key::{Ds, Key, Sha1};
pub use self::limits::{MAX_ALIASES, MAX_EXTENSION_BYTES};
pub use self::path::Path;
use self::prover::Prover;
pub use self::rrsig::Rrsig;
pub use self::sighting::{KeySignature, Sighting};
pub use self::verdict::{Absent, SecureSet, Validation, Verdict};
use crate::dns::wire::record::take_name;
use crate::values::time::Window;

/// Judges what `chain` proves about the records of type `kind` at `name`.
///
/// The whole proof must be valid at one instant in `when`.
pub fn validate(
    chain: &Chain,
    name: &Name,
    kind: RecordType,
    anchors: &Anchors,
    when: Window,
    sha1: Sha1,
) -> Validation {
    let bag = Bag::new(chain, when.from);
    let mut prover = Prover::new(&bag, when, sha1);
    let verdict = walk::resolve(&mut prover, anchors, name, kind).unwrap_or_else(Verdict::Bogus);
    let (window, path) = prover.finish();
    let sightings = sighting::all(&bag, anchors, when, sha1);
    Validation { verdict, window, path, sightings }
}

/// What `chain` shows of each anchor zone's key set, for RFC 5011.
pub fn sightings(chain: &Chain, anchors: &Anchors, when: Window, sha1: Sha1) -> Vec<Sighting> {
    sighting::all(&Bag::new(chain, when.from), anchors, when, sha1)
}

/// Whether `kind` is a type that zones hold and sign, unlike RRSIG, OPT, ANY or AXFR.
pub fn is_provable(kind: RecordType) -> bool {
    !matches!(u16::from(kind), 0 | 41 | 46 | 128..=255)
}

/// Where a CNAME at `name`, or a DNAME above it, leads (RFC 6672 section 2.2).
pub fn redirect(name: &Name, owner: &Name, mut rdata: &[u8]) -> Option<Name> {
    let suffix = take_name(&mut rdata).ok().filter(|_| rdata.is_empty())?;
    let kept = depth(name).checked_sub(depth(owner))?;
    Name::from_labels(name.iter().take(kept).chain(&suffix)).ok()
}

/// The number of labels, counting a leading `*`, which `Name::num_labels` does not.
fn depth(name: &Name) -> usize {
    name.iter().len()
}

/// The wildcard that would stand in for `name` below its ancestor of `labels` labels.
fn wildcard(name: &Name, labels: usize) -> Name {
    name.trim_to(labels + 1).into_wildcard()
}
