//! The life of one trust anchor key: the state table of RFC 5011 section 4.

use super::hold_down::{HOLD_DOWN, HoldDown, Seen};
use crate::values::time::WallTime;

/// SHA-256 of a DNSKEY's RDATA. Key tags collide too easily to name a key.
pub type Fingerprint = [u8; 32];

/// The table's Start state is `None`: a key that is not tracked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyState {
    AddPend {
        hold_down: HoldDown,
        /// The keys that signed the set in which this one first appeared.
        vouchers: Vec<Fingerprint>,
    },
    Valid,
    /// Trusted, but not in the last key set.
    Missing,
    Revoked {
        /// Set while the zone no longer publishes the key.
        remove_at: Option<WallTime>,
    },
    /// Still remembered, since a revocation outranks the config for good.
    Removed,
}

/// The RFC's NewKey and AddTime are `Present`, and its RemTime is `Absent`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event<'a> {
    /// In a validated key set that these keys signed, without the REVOKE bit.
    Present(Seen, &'a [Fingerprint]),
    /// In a validated key set with the REVOKE bit, whether or not it signed for that.
    Flagged,
    /// Not in a validated key set. With the time, if the clock agrees with that set.
    Absent(Option<WallTime>),
    /// Revoked under its own signature.
    RevBit,
    /// None of the keys that vouched for it is trusted any more (RFC 5011 section 2.2).
    Orphaned,
}

/// The state that `event` leads to.
pub(super) fn next(state: Option<KeyState>, event: Event<'_>) -> Option<KeyState> {
    use Event::{Absent, Flagged, Orphaned, Present, RevBit};
    use KeyState::{AddPend, Missing, Removed, Revoked, Valid};

    match (state, event) {
        (None, Present(seen, signers)) => {
            Some(AddPend { hold_down: HoldDown::start(seen), vouchers: signers.to_vec() })
        }
        (None, _) => None,

        (Some(AddPend { hold_down, .. }), Present(seen, _)) if hold_down.is_ended_by(seen) => {
            Some(Valid)
        }
        (pending @ Some(AddPend { .. }), Present(..)) => pending,
        (Some(AddPend { .. }), Absent(_) | Flagged | Orphaned) => None,

        (Some(AddPend { .. } | Valid | Missing), RevBit) => Some(Revoked { remove_at: None }),
        (Some(Valid | Missing), Present(..)) => Some(Valid),
        (Some(Valid | Missing), Absent(_) | Flagged) => Some(Missing),
        (trusted @ Some(Valid | Missing), Orphaned) => trusted,

        (Some(Revoked { .. }), Present(..) | Flagged) => Some(Revoked { remove_at: None }),
        (Some(Revoked { remove_at: None }), Absent(Some(now))) => {
            Some(Revoked { remove_at: Some(now + HOLD_DOWN) })
        }
        (Some(Revoked { remove_at: Some(at) }), Absent(Some(now))) if now >= at => Some(Removed),
        (revoked @ Some(Revoked { .. }), Absent(_) | RevBit | Orphaned) => revoked,

        (Some(Removed), _) => Some(Removed),
    }
}

impl KeyState {
    /// Whether a key in this state serves as a trust anchor.
    pub(super) fn is_trusted(&self) -> bool {
        matches!(self, Self::Valid | Self::Missing)
    }

    /// Whether the key has been revoked, which is for good.
    pub(super) fn is_revoked(&self) -> bool {
        matches!(self, Self::Revoked { .. } | Self::Removed)
    }

    /// The wait of a pending key.
    pub(super) fn hold_down(&mut self) -> Option<&mut HoldDown> {
        match self {
            Self::AddPend { hold_down, .. } => Some(hold_down),
            _ => None,
        }
    }
}
