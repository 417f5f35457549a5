//! TLS with the `dnssec_chain` extension (RFC 9102), at both ends.
//!
//! Nothing here times out; callers set the deadline.

mod bridge;
mod client;
mod error;
mod key_exchange;
mod limits;
mod possession;
mod server;

#[cfg(fuzzing)]
pub use bridge::fuzz;
pub(super) use client::{Alpn, connect};
pub use client::{Handshake, Stream};
pub use error::Error;
pub use limits::MAX_EXTENSION;
#[cfg(test)]
pub use server::accept;
pub use server::{Identity, IdentityError, accept_as};

/// The ALPN name of DNS over TLS.
const ALPN_DOT: &[u8] = b"dot";
