//! What is to be believed. Time is an argument here, and there are no sockets.

pub mod answer;
pub mod collect;
pub mod dane;
pub mod dnssec;
pub mod trust;
