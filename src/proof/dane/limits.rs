//! Caps on the work that a server, or whoever signs its zone, can cause.
//!
//! The number of TLSA records needs none: a certificate is hashed once however many there are.

/// Certificates beyond these are ignored. Real chains have up to five, and the number of paths
/// through certificates that name each other grows with the factorial of their count.
pub const MAX_CERTIFICATES_SENT: usize = 8;

/// Whole certificates of one usage, or bare keys, that are taken from a TLSA set as issuers. Each
/// may cost a signature check on every path, and a rollover needs two.
pub const MAX_ISSUERS_IN_DNS: usize = 8;

/// Instants at which a path is sought: the start of the window, and then the days on which
/// certificates begin. webpki allows each search 100 signature checks.
pub const MAX_INSTANTS: usize = 4;
