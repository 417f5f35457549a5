//! Extension 59 on stock rustls; `docs/bridge.md` has the argument.
//!
//! A message has two forms: the *wire*'s, with `dnssec_chain`, and the *view* that rustls has of
//! it, with `status_request` or nothing in its place. The transcript hashes the wire's.

mod client;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod hooks;
mod message;
mod records;
mod server;
mod session;
#[cfg(test)]
mod tests;

pub use hooks::provider;
pub use session::{Greeting, Session};

/// What a peer did wrong in the parts of the handshake that the bridge reads.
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
}

/// Both forms of a message that was received.
struct Swap {
    view: Vec<u8>,
    wire: Vec<u8>,
}

/// The edits of one handshake.
enum Side {
    Client(client::Client),
    Server(server::Server),
}

impl Side {
    fn view_of_hello(&mut self, wire: Vec<u8>) -> Result<Vec<u8>, Fault> {
        match self {
            Self::Client(client) => client.view_of_hello(wire),
            Self::Server(server) => server.view_of_hello(wire),
        }
    }

    fn wire_form(&mut self, view: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        match self {
            Self::Client(client) => client.wire_form(view),
            Self::Server(server) => server.wire_form(view),
        }
    }

    /// Whether a TLS 1.3 Certificate that needs editing may still come.
    fn edits_flight(&self) -> bool {
        match self {
            Self::Client(client) => !client.flight.is_over(),
            Self::Server(server) => server.stand_in().is_some() && !server.flight.is_over(),
        }
    }

    fn edit_flight(&mut self, fragment: &mut [u8]) -> Result<(), Fault> {
        match self {
            Self::Client(client) => client.decrypted(fragment),
            Self::Server(server) => server.encrypting(fragment),
        }
    }
}
