//! One trust anchor key, as `status` and the log show it.

use std::fmt;

use serde::Serialize;

use super::key_state::KeyState;
use super::rollover::TrackedKey;
use crate::values::time::WallTime;

/// An entry of `anchors` in `status --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct AnchorReport {
    pub zone: String,
    /// As it was before any revocation.
    pub key_tag: u16,
    pub algorithm: u8,
    pub state: AnchorState,
    /// Named by the config or built in, rather than only learnt.
    pub configured: bool,
    /// When a pending key can become valid, or a revoked one removed.
    pub next_date: Option<WallTime>,
}

/// The states of RFC 5011, and one for the dates of root-anchors.xml.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum AnchorState {
    /// AddPend in RFC 5011.
    Pending,
    Valid,
    Missing,
    Revoked,
    Removed,
    /// Not in force by the dates in its file.
    Inactive,
}

impl From<&TrackedKey> for AnchorReport {
    fn from(key: &TrackedKey) -> Self {
        let (state, next_date) = match key.state {
            KeyState::AddPend { hold_down, .. } => {
                (AnchorState::Pending, Some(hold_down.ends.until))
            }
            KeyState::Valid => (AnchorState::Valid, None),
            KeyState::Missing => (AnchorState::Missing, None),
            KeyState::Revoked { remove_at } => (AnchorState::Revoked, remove_at),
            KeyState::Removed => (AnchorState::Removed, None),
        };
        Self {
            zone: key.anchor.zone.to_ascii(),
            key_tag: key.anchor.tag(),
            algorithm: key.anchor.algorithm(),
            state,
            configured: key.configured,
            next_date,
        }
    }
}

impl fmt::Display for AnchorReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { zone, key_tag, algorithm, state, configured, next_date } = self;
        let origin = if *configured { "configured" } else { "learnt" };
        write!(f, "{zone} key {key_tag} (algorithm {algorithm}, {origin}): {state}")?;
        match (state, next_date) {
            (AnchorState::Pending, Some(date)) => write!(f, ", valid once seen after {date}"),
            (AnchorState::Inactive, _) => f.write_str(", by its dates in trust_anchor_file"),
            (_, Some(date)) => write!(f, ", removed after {date}"),
            (_, None) => Ok(()),
        }
    }
}

impl fmt::Display for AnchorState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Valid => "valid",
            Self::Missing => "missing",
            Self::Revoked => "revoked",
            Self::Removed => "removed",
            Self::Inactive => "inactive",
        })
    }
}
