//! The stored value as the store handles it: bytes, of which it knows only the generation.

use super::envelope::Unreadable;
use super::format::{seal, unseal};
use crate::proof::trust::State;

/// A sound value in any format that this version reads. The default stands for none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Value {
    /// Grows by one with each change; zero before the first.
    pub generation: u64,
    pub bytes: Vec<u8>,
}

impl Value {
    /// Fails unless both the checksum and the content are sound.
    pub fn check(bytes: Vec<u8>) -> Result<Self, Unreadable> {
        Ok(Self { generation: unseal(&bytes)?.0, bytes })
    }

    /// What it holds.
    pub fn state(&self) -> State {
        unseal(&self.bytes).map(|(_, state)| state).unwrap_or_default()
    }

    /// The next generation, unless `state` would be stored just as this is.
    pub fn followed_by(&self, state: &State) -> Option<Self> {
        let generation = self.generation.saturating_add(1);
        let bytes = seal(state, generation);
        (bytes != seal(&self.state(), generation)).then_some(Self { generation, bytes })
    }
}

/// Reads `bytes` as a stored value and as its body, and checks that what was read can be stored.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    let whole = unseal(bytes).map(|(_, state)| state);
    if let Ok(state) = whole.or_else(|_| super::format::decode(bytes)) {
        assert_eq!(through_format(&state), state);
    }
}

/// `state` as it would be after a restart.
#[cfg(any(test, fuzzing))]
pub fn through_format(state: &State) -> State {
    unseal(&seal(state, 1)).unwrap().1
}
