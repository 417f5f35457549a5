//! What a TLS peer can make this side hold or do.

/// The body of a ClientHello. Post-quantum key shares and tickets together stay under a third.
pub const MAX_CLIENT_HELLO: usize = 16_384;

/// The body of a ServerHello: a full block of extensions and the fields before it.
pub const MAX_SERVER_HELLO: usize = 65_535 + 128;

/// The body of an encrypted handshake message. rustls takes no more.
pub const MAX_ENCRYPTED_MESSAGE: usize = 65_535;

/// Extension data that a server can send: a block of extensions has a 16-bit length, and a
/// TLS 1.2 ServerHello needs some of it for others.
pub const MAX_EXTENSION: usize = 65_535 - 64;

/// The shortest OCSP status that rustls reads. A lifetime and one record need more than this.
pub const MIN_EXTENSION: usize = 5;

/// Bytes read at a time during a handshake. Application data that arrives with the last handshake
/// message must fit the 16 kB that rustls holds for the reader.
pub const READ_SIZE: usize = 4096;
