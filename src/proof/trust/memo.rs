//! Validations that need not be done again, because the chain has not changed by a byte.

use std::sync::Arc;

use hickory_proto::rr::Name;
use ring::digest::{SHA256, digest};

use super::limits::MAX_MEMO_CHAINS;
use crate::dns::wire::name;
use crate::proof::dnssec::{Anchor, Chain, Validation};
use crate::values::time::Window;

/// Oldest first. Its owner empties it whenever the anchors change.
#[derive(Default)]
pub(super) struct Memo(Vec<Entry>);

struct Entry {
    digest: Digest,
    asked: Window,
    validation: Arc<Validation>,
}

/// Of a chain, the name that it was validated for, and the anchors that were in force.
#[derive(PartialEq)]
pub(super) struct Digest(Vec<u8>, Vec<u16>);

impl Digest {
    /// Identifies the validation of `chain` for `name` under these anchors.
    pub fn of<'a>(chain: &Chain, name: &Name, anchors: impl Iterator<Item = &'a Anchor>) -> Self {
        let mut bytes = name::to_wire(name);
        chain.records().iter().for_each(|record| record.encode(&mut bytes));
        Self(digest(&SHA256, &bytes).as_ref().into(), anchors.map(Anchor::tag).collect())
    }
}

impl Memo {
    /// Only if the proof holds during `when`, and no other proof in the chain could hold sooner.
    pub fn get(&self, digest: &Digest, when: Window) -> Option<Arc<Validation>> {
        let Entry { asked, validation, .. } =
            self.0.iter().find(|entry| entry.digest == *digest)?;
        let first = validation.window().intersect(when)?.from;
        (first == when.from || asked.from <= when.from).then(|| validation.clone())
    }

    /// Keeps a validation that was made for `asked`, dropping the oldest if there is no room.
    pub fn put(&mut self, digest: Digest, asked: Window, validation: Arc<Validation>) {
        self.0.retain(|entry| entry.digest != digest);
        if self.0.len() == MAX_MEMO_CHAINS {
            self.0.remove(0);
        }
        self.0.push(Entry { digest, asked, validation });
    }

    /// Forgets every validation.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}
