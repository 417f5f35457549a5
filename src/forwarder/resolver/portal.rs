//! Portal mode: for a few minutes, at an operator's word, the network's own resolver is asked.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use serde::Serialize;

use super::Resolver;
use crate::forwarder::upstream::PlainServers;
use crate::sys;
use crate::values::time::Uptime;

/// The most that clients may keep a portal's answers, which are often lies.
pub const TTL: u32 = 5;
/// How often the upstreams are tried meanwhile.
const RETRY: Duration = Duration::from_secs(1);

pub struct Portal {
    pub servers: Rc<PlainServers>,
    since: Uptime,
    until: Uptime,
}

/// The names are part of `status --json`.
#[derive(Debug, Serialize)]
pub struct Report {
    pub servers: Vec<SocketAddr>,
    pub seconds_left: u64,
}

impl Portal {
    pub fn report(&self, now: Uptime) -> Report {
        Report {
            servers: self.servers.addresses().iter().map(|address| address.socket).collect(),
            seconds_left: self.until.since(now).as_secs(),
        }
    }
}

impl Resolver {
    pub fn open_portal(&self, servers: Vec<SocketAddr>, duration: Duration) {
        tracing::warn!(target: crate::sys::log::UNFOLDED, "portal mode: queries go unprotected to {servers:?} for up to {} s", duration.as_secs());
        let (mut engine, since) = (self.engine.borrow_mut(), sys::uptime());
        let servers = PlainServers::new(servers.into_iter().map(Into::into).collect());
        engine.portal = Some(Portal { servers, since, until: since + duration });
        engine.flights.disown_all();
        self.portal_changed.notify_one();
    }

    /// Returns whether it was open.
    pub fn close_portal(&self, why: &str) -> bool {
        self.engine.borrow_mut().close_portal(why)
    }

    /// Ends portal mode at its time limit, or when an upstream works again. Never returns.
    pub async fn watch_portal(self: Rc<Self>) {
        loop {
            self.portal_changed.notified().await;
            while self.try_upstreams() {
                tokio::select! {
                    () = self.authenticated() => {}
                    () = tokio::time::sleep(RETRY) => {}
                }
            }
        }
    }

    /// Returns whether portal mode goes on.
    fn try_upstreams(&self) -> bool {
        let mut engine = self.engine.borrow_mut();
        engine.review_portal(sys::uptime());
        if engine.portal.is_some() {
            engine.upstreams.connect_to(engine.routes.general);
        }
        engine.portal.is_some()
    }
}

impl super::Engine {
    /// Also called for each query, since the timer stands still while the machine sleeps.
    pub fn review_portal(&mut self, now: Uptime) {
        let Some(portal) = &self.portal else { return };
        if now >= portal.until {
            self.close_portal("its time is up");
        } else if self.upstreams.authenticated_since(self.routes.general, portal.since) {
            self.close_portal("an upstream is authenticated");
        }
    }

    fn close_portal(&mut self, why: &str) -> bool {
        let was_open = self.portal.take().is_some();
        if was_open {
            tracing::info!(target: crate::sys::log::UNFOLDED, "portal mode has ended: {why}");
            self.flights.disown_all();
        }
        was_open
    }
}
