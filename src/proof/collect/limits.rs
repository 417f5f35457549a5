//! What a resolver can make the collector spend.

/// No validator here would follow more.
pub use crate::proof::dnssec::MAX_ALIASES;

/// One name takes about 8, and the most aliases, each to a zone of its own, about 55.
pub const MAX_QUESTIONS: usize = 96;

/// Past this many questions, only those that are surely needed are sent.
pub const MAX_GUESSED_QUESTIONS: usize = 32;

/// Ancestors of one name whose DS and DNSKEY sets are asked for before it is known which are zones.
pub const MAX_GUESSED_ZONES: usize = 5;

/// What an extension holds after its lifetime.
pub const MAX_CHAIN_BYTES: usize = crate::proof::dnssec::MAX_EXTENSION_BYTES - 2;

/// The records of all the replies that are read, decompressed. Few of them are left out of a chain.
pub const MAX_READ_BYTES: usize = 4 * MAX_CHAIN_BYTES;
