//! Why a handshake failed.

use std::io;

/// A handshake's failure, at either end.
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
    Bridge(#[from] Fault),
    #[error("the server does not seem to offer a raw public key over TLS 1.3: {0}")]
    NoRawKey(rustls::Error),
    #[error("the server does not offer DNS over TLS on this port; for HTTPS, set https_path")]
    NoDot,
    #[error("the server does not offer HTTP/2 on this port, which https_path needs")]
    NoHttp2,
    #[error("this danestub was built without DNS over HTTPS (the cargo feature `https`)")]
    BuiltWithoutHttps,
    #[error("{0} cannot be the name of a TLS server")]
    Name(String),
}

impl Error {
    /// Whether the path to the peer failed, rather than the peer misbehaving.
    pub fn is_network(&self) -> bool {
        matches!(self, Self::Network(_) | Self::Closed)
    }
}

/// What is wrong in the parts of the handshake that the bridge reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the peer sent a malformed {0}")]
    Malformed(&'static str),
    #[error("the peer sent a handshake message that is too long")]
    TooLong,
    #[error("the peer sent extension {0} twice")]
    Duplicate(u16),
    #[error("the server sent its DNSSEC chain in {0}")]
    Misplaced(&'static str),
    #[error("the server sent an OCSP status that was not asked for")]
    UnsolicitedStatus,
    #[error("the server's dnssec_chain extension has {0} bytes, too few to hold a chain")]
    ShortChain(usize),
    #[error("the client's dnssec_chain extension has {0} bytes instead of a port number")]
    BadRequest(usize),
    #[error("the client's second hello asks for something else than its first")]
    ChangedRequest,
    /// No peer's doing: rustls has not behaved as the bridge needs it to.
    #[error("{0}; this danestub was built with a rustls that it cannot work with")]
    Assumption(&'static str),
}
