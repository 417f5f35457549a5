//! What `status` shows of an upstream. The field names are part of `status --json`.

use std::net::SocketAddr;

use serde::Serialize;

use super::{FailureKind, UpstreamSet, Upstreams};
use crate::proof::trust::{Auth, Method, PinReport};
use crate::sys;
use crate::values::time::WallTime;

#[derive(Debug, Serialize)]
pub struct Report {
    pub name: String,
    pub port: u16,
    pub auth: Auth,
    pub state: State,
    pub protocol: &'static str,
    /// This and the next four are of the newest accepted handshake.
    pub address: Option<SocketAddr>,
    pub authenticated_by: Option<Method>,
    pub chain_expires: Option<WallTime>,
    pub key_exchange: Option<&'static str>,
    pub round_trip_ms: Option<f64>,
    /// Filled in by whoever has the pins.
    pub pin: Option<PinReport>,
    pub latency_ms: Option<f64>,
    pub last_error: Option<LastError>,
    pub queries: u64,
    pub connections: u64,
    pub failures: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Connected,
    Connecting,
    /// Healthy, and not needed just now.
    Idle,
    Down,
}

#[derive(Debug, Serialize)]
pub struct LastError {
    pub kind: FailureKind,
    pub text: String,
    pub seconds_ago: u64,
}

impl Upstreams {
    pub fn report(&self) -> Vec<Report> {
        let now = sys::uptime();
        self.review(now);
        let pool = self.0.pool.borrow();
        let configs = self.0.servers.iter().map(|server| &server.config);
        let reports =
            configs.zip(pool.servers()).enumerate().map(|(index, (config, server))| Report {
                name: config.service.host(),
                port: config.service.port,
                auth: config.auth,
                state: match server.health.failure() {
                    Some(_) => State::Down,
                    None if pool.is_connected(index) => State::Connected,
                    None if server.health.is_connecting() => State::Connecting,
                    None => State::Idle,
                },
                address: server.info.map(|info| info.address),
                authenticated_by: server.info.map(|info| info.method),
                chain_expires: server
                    .info
                    .filter(|info| info.method != Method::Pkix)
                    .map(|info| info.expires),
                protocol: if config.https_path.is_some() { "https" } else { "tls" },
                key_exchange: server.info.and_then(|info| info.key_exchange),
                round_trip_ms: server.info.map(|info| info.round_trip.as_micros() as f64 / 1000.0),
                pin: None,
                latency_ms: server
                    .health
                    .latency()
                    .map(|latency| latency.as_micros() as f64 / 1000.0),
                last_error: server.last_failure.as_ref().map(|(failure, at)| LastError {
                    kind: failure.kind,
                    text: failure.to_string(),
                    seconds_ago: now.since(*at).as_secs(),
                }),
                queries: server.queries,
                connections: server.connections,
                failures: server.failures,
            });
        reports.collect()
    }

    /// Whether each of `set` fails as it would behind a login page.
    pub fn look_captive(&self, set: UpstreamSet) -> bool {
        let pool = self.0.pool.borrow();
        set.iter().all(|server| {
            pool.servers()[server].health.failure().is_some_and(|failure| failure.like_a_portal)
        })
    }
}
