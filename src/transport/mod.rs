//! How DNS messages travel to an upstream, and how it is authenticated on the way.

pub mod tls;
