//! Caps on what servers and zone owners can make this machine remember.

/// Pins exist only for configured upstreams, so only years of config changes could reach this.
pub const MAX_PINS: usize = 256;

/// Keys learnt or waiting for one zone. RFC 5011 section 2.4.3 asks for five at least.
pub const MAX_LEARNT_KEYS: usize = 16;

/// Revocations kept for one zone: decades of yearly rollovers. Those of configured keys are never
/// dropped, and any other key could only come back through a new hold-down.
pub const MAX_REVOKED_KEYS: usize = 64;

/// Validated chains kept, at a few kB each: one for each upstream of a usual config.
pub const MAX_MEMO_CHAINS: usize = 4;
