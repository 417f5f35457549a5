//! Decides which upstream gets a query, when to try another, and when to connect.
//!
//! There is no I/O and no clock here. Events come in as calls; attempts to make, bytes to send
//! and finished queries go out through queues. `docs/forwarding.md` gives the rules.
//!
//! `state` holds the [`Pool`], and four files hold its behaviour: `placing` sends queries,
//! `answers` takes in what comes back, `lifecycle` follows each connection from its attempt to
//! its end, and `ready` keeps one open between queries. The rest are its parts.

mod addresses;
mod answers;
mod attempts;
mod connection;
mod health;
mod latency;
mod lifecycle;
mod placing;
mod ready;
mod request;
mod run;
mod server;
mod state;
#[cfg(test)]
mod tests;

pub use attempts::Attempt;
pub use connection::{ConnectionId, ConnectionInfo};
pub use state::Pool;
