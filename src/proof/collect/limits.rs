//! What a resolver can make the collector spend.

/// No validator here would follow more.
pub use crate::proof::dnssec::MAX_ALIASES;

/// One name takes about 6, and the most aliases, each to a zone of its own, about 55.
pub const MAX_QUESTIONS: usize = 64;

/// What an extension holds after its lifetime.
pub const MAX_CHAIN_BYTES: usize = crate::proof::dnssec::MAX_EXTENSION_BYTES - 2;

/// The records of one response once decompressed, which can otherwise multiply its size by 50.
pub const MAX_RESPONSE_BYTES: usize = 2 * MAX_CHAIN_BYTES;
