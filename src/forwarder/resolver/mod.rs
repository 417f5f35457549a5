//! Answers a client's query: from the cache, locally, or through the route for its name.

mod access;
mod cache;
mod client;
mod engine;
mod local;
mod pending;
mod portal;
mod quota;
mod routes;

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use cache::Report as CacheReport;
pub use client::{Client, Replies};
pub use engine::Counters;
use engine::Engine;
use ipnet::IpNet;
#[cfg(fuzzing)]
pub use local::LocalZone;
pub use portal::Report as PortalReport;
pub use routes::{NetworkRoute, Reach};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::dns::wire::name;
use crate::dns::wire::question::{Envelope, Question};
use crate::forwarder::upstream::{self, Mailbox, Upstreams};
use crate::state::trust_store::TrustStore;
use crate::sys;
use crate::values::time::Uptime;

/// How often waiting queries are looked at. One timer serves them all, and stops with the last.
const TICK: Duration = Duration::from_millis(100);

pub struct Resolver {
    engine: RefCell<Engine>,
    trust_store: Arc<TrustStore>,
    mailbox: Rc<Mailbox>,
    room: Notify,
    portal_changed: Notify,
}

pub struct Report {
    pub upstreams: Vec<upstream::Report>,
    pub cache: CacheReport,
    pub queries: Counters,
    pub pending: usize,
    pub portal: Option<PortalReport>,
    pub portal_suspected: bool,
}

impl Resolver {
    /// Starts to connect. Nothing is forwarded unless [`Resolver::run`] runs.
    pub fn new(config: &Config, trust_store: Arc<TrustStore>) -> Rc<Self> {
        let mailbox = Rc::<Mailbox>::default();
        let upstreams = Upstreams::start(config, trust_store.clone(), mailbox.clone());
        let engine = RefCell::new(Engine::new(config, upstreams, mailbox.clone()));
        Rc::new(Self {
            engine,
            trust_store,
            mailbox,
            room: Notify::new(),
            portal_changed: Notify::new(),
        })
    }

    /// Returns whether the client gets a reply: pushed now, or pushed and flushed later.
    pub fn resolve(&self, message: &[u8], client: Client<'_>, now: Uptime) -> bool {
        self.engine.borrow_mut().resolve(message, client, now)
    }

    /// Hands answers to those who wait for them. Never returns.
    pub async fn run(self: Rc<Self>) {
        let (mut tick, mut finished) = (std::pin::pin!(sleep(Duration::ZERO)), Vec::new());
        loop {
            let ticking = self.engine.borrow().ticking;
            let is_tick = tokio::select! {
                biased;
                () = &mut tick, if ticking => true,
                () = self.mailbox.has_finished.notified() => false,
            };
            let (mut engine, now) = (self.engine.borrow_mut(), sys::uptime());
            if is_tick {
                engine.tick(now);
            }
            std::mem::swap(&mut finished, &mut self.mailbox.finished.borrow_mut());
            engine.deliver(finished.drain(..), now);
            if is_tick || !ticking {
                engine.ticking = engine.is_busy();
                if engine.ticking {
                    tick.as_mut().reset(Instant::now() + TICK);
                }
            }
            self.room.notify_waiters();
        }
    }

    /// Resolves a question of the daemon's own, past the cache, and returns the reply.
    pub async fn look_up(&self, question: &Question) -> Vec<u8> {
        let mut query = Vec::new();
        question.key().write_query(0, Envelope::Plain, &mut query);
        self.engine.borrow_mut().forget(question.key());
        client::capture(|client| {
            self.engine.borrow_mut().resolve_unchecked(&query, client, sys::uptime())
        })
        .await
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.engine.borrow().access.allows(client)
    }

    /// Whether one more query of this client could wait for an upstream.
    pub fn has_room_for(&self, client: SocketAddr) -> bool {
        self.engine.borrow().flights.has_room_for(client)
    }

    /// Completes when [`Resolver::has_room_for`] may have changed.
    pub async fn room(&self) {
        self.room.notified().await;
    }

    /// Completes when an upstream is next authenticated.
    pub async fn authenticated(&self) {
        self.mailbox.authenticated.notified().await;
    }

    /// Queries under way finish on the old upstreams. `trust_changed` empties the cache.
    pub fn reconfigure(&self, config: &Config, trust_changed: bool) {
        let upstreams = Upstreams::start(config, self.trust_store.clone(), self.mailbox.clone());
        self.engine.borrow_mut().reconfigure(config, upstreams, trust_changed);
    }

    pub fn set_attached(&self, networks: Vec<IpNet>) {
        self.engine.borrow_mut().access.attached = networks;
    }

    /// Replaces the routes that come from the network, and forgets what was learnt under the
    /// suffixes that change hands. Of two that claim one suffix, the first has it.
    pub fn set_network_routes(&self, routes: Vec<NetworkRoute>) {
        let mut engine = self.engine.borrow_mut();
        let changed = engine.routes.set_network(routes);
        if !changed.is_empty() {
            engine
                .cache
                .forget_names(|name| changed.iter().any(|zone| name::is_within(name, zone)));
            engine.flights.disown_all();
        }
    }

    /// What [`Resolver::set_network_routes`] was last given, less the routes without a server.
    pub fn network_routes(&self) -> Vec<NetworkRoute> {
        self.engine.borrow().routes.network()
    }

    pub fn network_changed(&self) {
        self.forget_local_answers();
        self.engine.borrow().upstreams.network_changed();
    }

    /// Forgets what held only on the last network.
    pub fn forget_local_answers(&self) {
        let mut engine = self.engine.borrow_mut();
        engine.cache.forget_local();
        engine.flights.disown_all();
    }

    /// Drops the connections whose way through the network has changed.
    pub fn follow_routes(&self) {
        self.engine.borrow().upstreams.follow_routes();
    }

    /// Drops all connections, and what came through them.
    pub fn distrust_connections(&self) {
        let mut engine = self.engine.borrow_mut();
        engine.upstreams.distrust();
        engine.flush();
    }

    pub fn renew_chains(&self) {
        self.engine.borrow().upstreams.renew_chains();
    }

    /// Empties the cache, and returns how many answers it held.
    pub fn flush(&self) -> usize {
        self.engine.borrow_mut().flush()
    }

    pub fn report(&self) -> Report {
        let engine = self.engine.borrow();
        Report {
            upstreams: engine.upstreams.report(),
            cache: engine.cache.report(),
            queries: engine.counters,
            pending: engine.flights.waiting(),
            portal: engine.portal.as_ref().map(|portal| portal.report(sys::uptime())),
            portal_suspected: engine.portal.is_none()
                && engine.upstreams.look_captive(engine.routes.general),
        }
    }
}
