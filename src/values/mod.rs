//! Values that every layer uses.

pub mod compact;
pub mod text;
pub mod time;
