//! How long upstreams are waited for, and how often they are tried.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A query fails after this long, which is before the 5 s at which most clients give up.
pub const QUERY_DEADLINE: Duration = millis(3500);

/// An answer is late after three times the upstream's usual latency, within these bounds. The
/// query then goes to another upstream too, and the connection is asked for a sign of life.
pub const LEAST_PATIENCE: Duration = millis(400);
pub const MOST_PATIENCE: Duration = millis(1000);
/// A connection is dead after it has been silent for this many times the patience.
pub const SILENCE_FACTOR: u32 = 3;
/// One connection that ends without an answer may have been idle; two in a row are a failure.
pub const FRUITLESS_CONNECTIONS: u8 = 2;
/// This many SERVFAIL or REFUSED answers in a row are the upstream's fault, and not one name's.
pub const RUN_OF_DECLINES: u32 = 4;

/// The least time between two attempts on an upstream that is down.
pub const RETRY_GAP: Duration = millis(1000);
/// While another upstream works, that time doubles with each failure, up to this.
pub const LONGEST_BACK_OFF: Duration = Duration::from_secs(120);
/// An attempt that has its TCP connection gets this long before a second starts beside it.
pub const HANDSHAKE_GRACE: Duration = millis(1500);
/// The head start of one address over the next (RFC 8305 section 5).
pub const ADDRESS_STAGGER: Duration = millis(250);
pub const CONNECT_TIMEOUT: Duration = millis(3000);
/// Long, for a slow router on a slow line. Queries do not wait that long.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For saying goodbye to a peer that may not be reading.
pub const CLOSE_TIMEOUT: Duration = millis(500);

/// A short TTL does not cause more handshakes than one in this time.
pub const SHORTEST_CONNECTION_LIFE: Duration = Duration::from_secs(300);
/// Without a chain there is no TTL, and the upstream may have started to staple.
pub const CHAINLESS_CONNECTION_LIFE: Duration = Duration::from_secs(3600);
/// A latency that is not measured again halves in this time, so that a slow spell is forgiven.
pub const LATENCY_HALF_LIFE: Duration = Duration::from_secs(300);

/// A connection takes no more queries while this much is unsent, or this many are unanswered.
pub const UNSENT_BYTES: usize = 512 << 10;
pub const UNANSWERED_QUERIES: usize = 32_768;

/// With more queries than this on a connection, another is sure to follow soon.
pub const FEW_QUERIES: usize = 16;

/// The UDP sockets of one plain route, beyond which its queries share them.
pub const PLAIN_SOCKETS: usize = 32;
/// Its TCP connections, for answers that are truncated. Others wait their turn.
pub const PLAIN_CONNECTIONS: usize = 8;
pub const PLAIN_RETRANSMIT: Duration = millis(700);
