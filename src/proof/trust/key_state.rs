//! The life of one trust anchor key: the state table of RFC 5011 section 4.

use std::time::Duration;

use crate::values::time::{DAY, WallTime};

/// RFC 5011 sections 2.4.1 and 2.4.2.
pub(super) const HOLD_DOWN: Duration = Duration::from_secs(30 * DAY.as_secs());

/// SHA-256 of a DNSKEY's RDATA. Key tags collide too easily to name a key.
pub type Fingerprint = [u8; 32];

/// The table's Start state is `None`: a key that is not tracked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyState {
    AddPend {
        until: WallTime,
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

/// The RFC's NewKey, AddTime and RemTime are `Present` and `Absent` with a clock that can be used.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event<'a> {
    /// In a validated key set, without the REVOKE bit.
    Present(Option<Timer<'a>>),
    /// In a validated key set with the REVOKE bit, whether or not it signed for that.
    Flagged,
    /// Not in a validated key set.
    Absent(Option<Timer<'a>>),
    /// Revoked under its own signature.
    RevBit,
    /// None of the keys that vouched for it is trusted any more (RFC 5011 section 2.2).
    Orphaned,
}

/// What comes with a key set that is valid at the system clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timer<'a> {
    pub now: WallTime,
    pub ttl: Duration,
    pub signers: &'a [Fingerprint],
}

pub(super) fn next(state: Option<KeyState>, event: Event<'_>) -> Option<KeyState> {
    use Event::{Absent, Flagged, Orphaned, Present, RevBit};
    use KeyState::{AddPend, Missing, Removed, Revoked, Valid};

    match (state, event) {
        (None, Present(Some(Timer { now, ttl, signers }))) => {
            Some(AddPend { until: now + HOLD_DOWN.max(ttl), vouchers: signers.to_vec() })
        }
        (None, _) => None,

        (Some(AddPend { until, .. }), Present(Some(timer))) if timer.now >= until => Some(Valid),
        (pending @ Some(AddPend { .. }), Present(_)) => pending,
        (Some(AddPend { .. }), Absent(_) | Flagged | Orphaned) => None,

        (Some(AddPend { .. } | Valid | Missing), RevBit) => Some(Revoked { remove_at: None }),
        (Some(Valid | Missing), Present(_)) => Some(Valid),
        (Some(Valid | Missing), Absent(_) | Flagged) => Some(Missing),
        (trusted @ Some(Valid | Missing), Orphaned) => trusted,

        (Some(Revoked { .. }), Present(_) | Flagged) => Some(Revoked { remove_at: None }),
        (Some(Revoked { remove_at: None }), Absent(Some(timer))) => {
            Some(Revoked { remove_at: Some(timer.now + HOLD_DOWN) })
        }
        (Some(Revoked { remove_at: Some(at) }), Absent(Some(timer))) if timer.now >= at => {
            Some(Removed)
        }
        (revoked @ Some(Revoked { .. }), Absent(_) | RevBit | Orphaned) => revoked,

        (Some(Removed), _) => Some(Removed),
    }
}

impl KeyState {
    pub(super) fn is_trusted(&self) -> bool {
        matches!(self, Self::Valid | Self::Missing)
    }

    pub(super) fn is_revoked(&self) -> bool {
        matches!(self, Self::Revoked { .. } | Self::Removed)
    }
}
