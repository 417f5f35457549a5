//! Trust's state and its changes, for people. The field names are those of `status --json`.

use std::fmt;
use std::time::Duration;

use hickory_proto::rr::Name;
use serde::Serialize;

use super::{Clock, ClockMode, KeyState, Service, TrackedKey, Trust};
use crate::values::time::{HOUR, WallTime};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct PinReport {
    /// Without the final dot.
    pub name: String,
    pub port: u16,
    /// As promised, or the local maximum; rounded up.
    pub lifetime_hours: u64,
    /// `None` until the clock is set.
    pub until: Option<WallTime>,
}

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum AnchorState {
    /// AddPend in RFC 5011.
    Pending,
    Valid,
    Missing,
    Revoked,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ClockReport {
    pub mode: ClockMode,
    pub now: WallTime,
    pub floor: WallTime,
    /// The kernel's word, if it gives one.
    pub synchronised: Option<bool>,
    /// Whether proofs are judged strictly by `now`.
    pub set: bool,
}

impl Trust {
    /// The live pins.
    pub fn pins(&self, clock: Clock) -> Vec<PinReport> {
        let pins = &self.state.pins;
        let live = |service| Some((service, pins.live(service, self.time(clock))?));
        let report = |(service, pin): (&Service, super::Pin)| PinReport {
            name: service.host(),
            port: service.port,
            lifetime_hours: hours(pin.lifetime),
            until: pin.until(),
        };
        pins.0.keys().filter_map(live).map(report).collect()
    }

    pub fn anchors(&self) -> Vec<AnchorReport> {
        self.state.zones.values().flat_map(|zone| &zone.keys).map(AnchorReport::from).collect()
    }

    pub fn clock(&self, clock: Clock) -> ClockReport {
        let (time, Clock { now, synchronised, .. }) = (self.time(clock), clock);
        ClockReport { mode: time.mode, now, floor: time.floor, synchronised, set: time.is_set() }
    }
}

impl From<&TrackedKey> for AnchorReport {
    fn from(key: &TrackedKey) -> Self {
        let (state, next_date) = match key.state {
            KeyState::AddPend { until, .. } => (AnchorState::Pending, Some(until)),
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

impl fmt::Display for AnchorState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Valid => "valid",
            Self::Missing => "missing",
            Self::Revoked => "revoked",
            Self::Removed => "removed",
        })
    }
}

/// Something worth a line in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Pinned {
        service: Service,
        lifetime: Duration,
    },
    Unpinned {
        service: Service,
        why: &'static str,
    },
    /// A key's new state.
    Key(AnchorReport),
    /// A key that is tracked no longer, as it last was.
    KeyDropped(AnchorReport),
    ZoneReset {
        zone: Name,
        why: &'static str,
    },
    NoAnchorLeft(Name),
    Floor(WallTime),
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pinned { service, lifetime } => {
                write!(f, "pinned {service}: it must staple for the next {} h", hours(*lifetime))
            }
            Self::Unpinned { service, why } => write!(f, "cleared the pin of {service}: {why}"),
            Self::Key(AnchorReport { zone, key_tag, state, next_date, .. }) => {
                write!(f, "key {key_tag} of anchor zone {zone} is {state}")?;
                match (state, next_date) {
                    (AnchorState::Pending, Some(date)) => write!(f, " until {date}"),
                    (AnchorState::Missing, _) => {
                        f.write_str(" from its key set, but still trusted")
                    }
                    (AnchorState::Revoked, Some(_)) => f.write_str(" and no longer published"),
                    _ => Ok(()),
                }
            }
            Self::KeyDropped(AnchorReport { zone, key_tag, state, .. }) => {
                write!(f, "forgot {state} key {key_tag} of anchor zone {zone}")
            }
            Self::ZoneReset { zone, why } => {
                let zone = zone.to_ascii();
                write!(
                    f,
                    "forgot what was learnt of anchor zone {zone}, but for revocations: {why}"
                )
            }
            Self::NoAnchorLeft(zone) => super::Cause::NoAnchor(zone.clone().into()).fmt(f),
            Self::Floor(floor) => write!(f, "the time is known to be {floor} at least"),
        }
    }
}

fn hours(span: Duration) -> u64 {
    span.as_secs().div_ceil(HOUR.as_secs())
}
