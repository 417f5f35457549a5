//! Trust joined to the clocks and the disk.

pub mod anchor_file;
pub mod certificates;
pub mod disk;
pub mod trust_store;
