//! How long clients wait, and what is remembered of failures.

use std::time::Duration;

/// A client is told of failure after this long, which is before the 5 s at which most give up.
/// The query goes on upstream, for the cache and for the client's next try (RFC 8767 section 5).
pub const CLIENT_DEADLINE: Duration = Duration::from_millis(3500);
/// A stale answer is given when a fresh one takes this long (RFC 8767 section 5).
pub const STALE_AFTER: Duration = Duration::from_millis(1700);
/// When the upstreams are known to be down, a fresh one gets the time of one handshake.
pub const STALE_AFTER_WHEN_DOWN: Duration = Duration::from_millis(300);
/// RFC 8767 section 4.
pub const STALE_TTL: u32 = 30;

/// How often waiting queries are looked at. One timer serves them all, and stops with the last.
pub const TICK: Duration = Duration::from_millis(100);

/// A failure is remembered for this long at first, and twice as long each time that it comes again
/// (RFC 9520 section 3.2).
pub const SHORTEST_FAILURE_LIFE: Duration = Duration::from_secs(1);
/// A server's own trouble may end at any moment, and it remembers failures too.
pub const LONGEST_FAILURE_LIFE: Duration = Duration::from_secs(4);
/// A bogus or filtered name seldom mends soon, and costs far more to find out again.
pub const LONGEST_VERDICT_LIFE: Duration = Duration::from_secs(30);
/// The most failures remembered, each under 1 KiB. The oldest goes first.
pub const FAILURES: usize = 256;

/// The log names at most this many refused clients in a period, since addresses can be forged.
pub const NAMED_STRANGERS: usize = 4;
pub const STRANGER_PERIOD: Duration = Duration::from_secs(300);
