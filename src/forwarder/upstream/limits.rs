//! How long upstreams are waited for, and how often they are tried.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A query is given up after this long. Its first client has had a reply well before, but the
/// answer still serves the retry (the query resolution timer of RFC 8767 section 5).
pub const RESOLUTION_TIMEOUT: Duration = Duration::from_secs(10);
/// A server may lose a query, so it is asked again after this long, before a client's retry at 5 s.
pub const RESEND_AFTER: Duration = millis(4000);
/// No server can make one query travel more often than this.
pub const SENDS_PER_QUERY: u8 = 64;
/// A server that still hands a query back unprocessed after this many sendings has failed it.
pub const REFUSALS_PER_QUERY: u8 = 8;

/// An answer is late after three times the upstream's usual latency, within these bounds, unless
/// the line itself needs longer. The query then goes to another upstream too.
pub const LEAST_PATIENCE: Duration = millis(400);
pub const MOST_PATIENCE: Duration = millis(1000);
/// A connection that owes an answer and is silent for this long is asked for a sign of life.
pub const PROBE_AFTER: Duration = millis(400);
/// Trouble with this many names in a row is the upstream's fault, and not one name's.
pub const LONG_STREAK: u32 = 4;

/// The queries of a lost connection are split into this many batches, to find the one to blame.
pub const BATCHES_PER_LOSS: usize = 4;
/// The most connections and attempts of one upstream, and again the most stalled connections.
/// There is more than one only after a loss.
pub const CONNECTIONS_PER_UPSTREAM: usize = 8;
/// Handshakes that lead to no answer may come in a burst of this many, and then one in each
/// [`HANDSHAKE_REFILL`]. Batches leave the last [`HANDSHAKE_RESERVE`] to new queries.
pub const HANDSHAKE_BURST: u32 = 32;
pub const HANDSHAKE_REFILL: Duration = millis(500);
pub const HANDSHAKE_RESERVE: u32 = 8;

/// The least time between two attempts on an upstream that could not be reached.
pub const RECONNECT_GAP: Duration = millis(250);
/// The same for one that was reached and refused, which costs a handshake.
pub const RETRY_GAP: Duration = millis(1000);
/// Queries wait for this long after a working upstream has gone, since it may be restarting.
pub const RESTART_GRACE: Duration = millis(1000);
/// While another upstream works, the time between attempts doubles with each, up to this.
pub const LONGEST_BACK_OFF: Duration = Duration::from_secs(120);
/// The same while a fallback stands in for an upstream that cannot be reached.
pub const LONGEST_BACK_OFF_FOR_FALLBACK: Duration = Duration::from_secs(15);
/// An attempt is slow if it has no TCP connection after the first of these, or no handshake after
/// the second, unless the line is known to need longer. Other upstreams are then tried too.
pub const SLOW_CONNECT: Duration = millis(500);
pub const SLOW_HANDSHAKE: Duration = millis(900);
/// The head start of one address over the next (RFC 8305 section 5).
pub const ADDRESS_STAGGER: Duration = millis(250);
pub const CONNECT_TIMEOUT: Duration = millis(3000);
/// Long, for a slow router on a slow line. Clients do not wait that long.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For saying goodbye to a peer that may not be reading.
pub const CLOSE_TIMEOUT: Duration = millis(500);

/// A connection that is kept ready is probed this often, which is within the 30 s after which the
/// hastiest NATs forget it; or more often, if its server is seen to close it sooner.
pub const LONGEST_KEEPALIVE_GAP: Duration = Duration::from_secs(25);
/// A server that closes sooner than this is not worth the probes. dnsdist closes after 2 s.
pub const SHORTEST_IDLE_TIMEOUT: Duration = millis(1800);
/// What looked like a server's idle timeout may have been a restart, so it is learnt afresh.
pub const IDLE_TIMEOUT_MEMORY: Duration = Duration::from_secs(600);
/// An upstream that refuses the client-subnet option is offered it again after this long.
pub const SUBNET_REFUSAL_MEMORY: Duration = Duration::from_secs(3600);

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
/// The first wait for a datagram. Each further one is a quarter longer.
pub const PLAIN_RETRANSMIT: Duration = millis(700);
