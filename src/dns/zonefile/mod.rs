//! Zone text (RFC 1035 section 5) as people and tools save it.
//!
//! Until a `$ORIGIN` line says otherwise the origin is the root, so a final dot is optional.

mod error;
mod lexer;
mod name;
mod rdata;
mod reader;
mod service;
mod show;
#[cfg(test)]
mod tests;
mod types;
mod words;

pub use self::error::{Cause, Error};
pub use self::lexer::{Line, lines};
pub use self::name::{NameText, parse_name};
pub use self::reader::{Reader, parse};
pub use self::show::RdataText;
pub use self::types::{AlgorithmText, TypeText};
pub use self::words::parse_type;
