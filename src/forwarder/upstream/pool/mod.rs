//! Decides which upstream gets a query, when to try another, and when to connect.
//!
//! There is no I/O and no clock here. Events come in as calls; attempts to make, bytes to send
//! and finished queries go out through queues. `docs/forwarding.md` gives the rules.
//!
//! `state` holds the [`Pool`], and six files hold its behaviour: `placing` sends queries, `demand`
//! asks for connections, `lifecycle` accepts and replaces them, `answers` takes in what comes back,
//! `losses` deals with connections that end or stall, and `ready` keeps one open between queries.
//! The other files are its parts.

mod addresses;
mod answers;
mod attempts;
mod connection;
mod demand;
mod health;
mod latency;
mod lifecycle;
mod losses;
mod placing;
mod ready;
mod request;
mod server;
mod state;
mod streak;
#[cfg(test)]
mod tests;

pub use attempts::Attempt;
pub use connection::{ConnectionId, ConnectionInfo};
pub use state::Pool;
