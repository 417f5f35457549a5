//! Caps on what servers and zone owners can make this machine remember and write.

use std::time::Duration;

use crate::values::time::{DAY, HOUR};

/// Pins exist only for configured upstreams, so only years of config changes could reach this.
pub const MAX_PINS: usize = 256;

/// Keys learnt or waiting for one zone. RFC 5011 section 2.4.3 asks for five at least.
pub const MAX_LEARNT_KEYS: usize = 16;

/// Revocations kept for one zone: decades of yearly rollovers. Those of configured keys are never
/// dropped, and any other key could only come back through a new hold-down.
pub const MAX_REVOKED_KEYS: usize = 64;

/// Validated chains kept, at a few kB each: one for each upstream of a usual config.
pub const MAX_MEMO_CHAINS: usize = 4;

/// A hold-down's count of uptime is written at most this often, to spare the flash.
pub const LEAST_SAVED_COUNT: Duration = HOUR;

/// A power cut draws a hold-down out by at most this: a tenth of it.
pub const MOST_UNSAVED_COUNT: Duration = Duration::from_secs(3 * DAY.as_secs());
