//! Whom a refusal blames, and which way out it names.

use hickory_proto::rr::RecordType;

use super::clock::{ClockMode, RELEASE_DATE, Time};
use super::judgement::{Cause, Fault};
use crate::proof::dane::Mismatch;
use crate::proof::dnssec::{Anchors, Bogus, Reason};

/// The cause to give for `bogus`.
pub(super) fn explain(bogus: &Bogus, anchors: &Anchors, time: Time) -> Cause {
    let is_anchors_key_set =
        || bogus.kind == RecordType::DNSKEY && anchors.zones().any(|zone| *zone == *bogus.owner);
    match bogus.reason {
        Reason::NoUsableAnchor => Cause::NoAnchor(bogus.owner.clone()),
        Reason::NotSignedByAnchor | Reason::UnfitKey { .. } if is_anchors_key_set() => {
            Cause::UnknownKeys(bogus.clone())
        }
        Reason::Expired { at, .. }
            if time.mode == ClockMode::Auto && at >= time.clock.now.max(RELEASE_DATE) =>
        {
            Cause::BeforeFloor(bogus.clone())
        }
        _ => Cause::Bogus(bogus.clone()),
    }
}

/// Whether `bogus` is a genuine signature from the future, under a clock that is taken as set.
pub(super) fn hints_at_a_slow_clock(bogus: &Bogus, time: Time) -> bool {
    time.mode == ClockMode::Auto && matches!(bogus.reason, Reason::NotYetValid { .. })
}

/// Any bogus chain may, since an expired set that only revokes a key reads as merely unsigned.
pub(super) fn may_come_from_the_clock(cause: &Cause) -> bool {
    match cause {
        Cause::Bogus(_) | Cause::UnknownKeys(_) | Cause::NoAnchor(_) => true,
        Cause::Mismatch(why) | Cause::Pkix(why) => why.is_about_dates(),
        _ => false,
    }
}

/// Where the remedy for `cause` lies.
pub(super) fn fault(cause: &Cause, time: Time) -> Fault {
    let by_dates = |could_hold_now| match time.clock.synchronised {
        Some(false) | None if could_hold_now => Fault::Clock,
        _ => Fault::Proof,
    };
    match cause {
        Cause::Bogus(bogus) => match bogus.reason {
            Reason::Expired { at, .. } => by_dates(at >= time.floor),
            Reason::NotYetValid { .. } => by_dates(true),
            Reason::NoAnchor => Fault::Config,
            _ => Fault::Proof,
        },
        Cause::Mismatch(why) | Cause::Pkix(why) => match *why {
            Mismatch::Expired { until, .. } => by_dates(until >= time.floor),
            Mismatch::NotYetValid { .. } => by_dates(time.is_set()),
            Mismatch::NoAuthorities(_) => Fault::Config,
            _ => Fault::Proof,
        },
        Cause::NoChain | Cause::NoAnchor(_) | Cause::NameTooLong(_) => Fault::Config,
        _ => Fault::Proof,
    }
}
