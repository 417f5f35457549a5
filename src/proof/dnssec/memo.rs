//! Signatures that have been found good, so that a zone's SOA and denial records, which come
//! again with each of its negative answers, cost a digest and not a check.

use std::sync::{Mutex, MutexGuard, PoisonError};

use ring::digest::{Context, SHA256};

use super::key::Key;
use super::limits::REMEMBERED_SIGNATURES;

type Digest = [u8; 32];

/// A fixed table of digests, in which a new one displaces the one in its slot. It knows nothing
/// of time or trust: only that a key made a signature over some bytes.
#[derive(Default)]
pub struct GoodSignatures(Mutex<Vec<Option<Digest>>>);

impl GoodSignatures {
    /// Whether `key` made `signature` over `data`.
    pub(super) fn verify(&self, key: &Key, data: &[u8], signature: &[u8]) -> bool {
        let mut context = Context::new(&SHA256);
        for part in [&key.rdata(), signature, data] {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        let Ok(digest) = Digest::try_from(context.finish().as_ref()) else { return false };
        let slot = usize::from(u16::from_be_bytes([digest[0], digest[1]])) % REMEMBERED_SIGNATURES;
        if self.slots()[slot] == Some(digest) {
            return true;
        }
        let good = key.verifies(data, signature);
        if good {
            self.slots()[slot] = Some(digest);
        }
        good
    }

    fn slots(&self) -> MutexGuard<'_, Vec<Option<Digest>>> {
        let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        slots.resize(REMEMBERED_SIGNATURES, None);
        slots
    }
}
