//! TLS with the `dnssec_chain` extension (RFC 9102), at both ends.
//!
//! Nothing here times out; callers set the deadline.

mod authenticate;
mod bridge;
mod client;
mod limits;
mod pipeline;
mod server;

use std::io;

#[cfg(test)]
pub use authenticate::Outcome;
pub use authenticate::authenticate;
#[cfg(fuzzing)]
pub use bridge::fuzz;
pub use client::{Handshake, Stream, Untrusted, connect};
pub use limits::MAX_EXTENSION;
pub use pipeline::Pipeline;
pub use server::{Identity, accept};

/// The ALPN name of DNS over TLS.
const ALPN: &[u8] = b"dot";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Network(#[from] io::Error),
    #[error("the connection was closed during the TLS handshake")]
    Closed,
    #[error("what answered does not speak TLS; a captive portal or a proxy may be in the way")]
    NotTls,
    #[error("TLS failed: {0}")]
    Protocol(#[from] rustls::Error),
    #[error("TLS failed: {0}")]
    Bridge(#[from] bridge::Fault),
    #[error("the server does not seem to offer a raw public key over TLS 1.3: {0}")]
    NoRawKey(rustls::Error),
    #[error("{0} cannot be the name of a TLS server")]
    Name(String),
    #[error("the server stapled no DNSSEC chain, and queries for one failed: {0}")]
    Query(crate::proof::collect::Error),
}

impl Error {
    /// Whether the path to the peer failed, rather than the peer misbehaving.
    pub fn is_network(&self) -> bool {
        matches!(self, Self::Network(_) | Self::Closed)
    }
}
