//! The daemon: a query goes from `listen` through `resolver` to `upstream`.

pub mod control;
pub mod daemon;
pub mod listen;
pub mod lookup;
pub mod resolver;
pub mod system;
pub mod upstream;
pub mod validation;
