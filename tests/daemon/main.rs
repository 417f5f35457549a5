//! `danestub run` as a process, between real sockets and scripted upstreams.

mod bounds;
mod cache;
mod clients;
mod control;
mod harness;
#[cfg(feature = "https")]
mod https;
#[cfg(target_os = "linux")]
mod listening;
mod lookup;
#[cfg(target_os = "linux")]
mod namespaces;
mod routes;
mod service;
mod system;
#[allow(dead_code, unused_imports, reason = "shared with the unit tests, which use more of it")]
#[path = "../../src/testkit/mod.rs"]
mod testkit;
mod trust;
mod upstreams;
mod validation;
