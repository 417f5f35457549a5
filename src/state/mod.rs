//! Trust joined to the clocks and the disk.

pub mod certificates;
pub mod disk;
pub mod trust_store;
