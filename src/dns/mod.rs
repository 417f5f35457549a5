//! DNS messages as bytes, and zones as text.

pub mod wire;
pub mod zonefile;
