//! Upstream servers: connections, health and retry. `pool` decides; the other files do the I/O.

mod connection;
mod dial;
mod failure;
mod limits;
mod plain;
mod pool;
mod report;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use failure::{Failure, FailureKind};
pub use plain::PlainServers;
use pool::Pool;
pub use pool::UpstreamSet;
pub use report::{Report, State};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::config::{self, Config};
use crate::dns::wire::answer::Answer;
use crate::dns::wire::question::{Envelope, Question};
use crate::proof::trust::Acceptance;
use crate::state::trust_store::TrustStore;
use crate::sys::{self, SleepDetector};
use crate::transport::KeptChain;
use crate::values::compact;
use crate::values::time::Uptime;

/// Sleep and the wall clock are looked at when a query comes, at most this often, so that no
/// timer runs while nothing is asked.
const REVIEW_GAP: Duration = Duration::from_millis(250);

/// The asker's own number for a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub usize);

pub struct UpstreamQuery {
    pub ticket: Ticket,
    pub question: Question,
    /// Who may be asked.
    pub upstreams: UpstreamSet,
    /// Whether a connection will do that is good only for setting the clock.
    pub for_time_server: bool,
}

pub type Outcome = Result<Reply, Failure>;

#[derive(Debug)]
pub struct Reply {
    pub answer: Answer,
    pub cacheable: bool,
    /// The place in the config of the upstream that gave it. A plain server has none.
    pub upstream: Option<usize>,
}

/// Where upstreams leave their news. Every ticket ends up here exactly once.
#[derive(Default)]
pub struct Mailbox {
    pub finished: RefCell<Vec<(Ticket, Outcome)>>,
    pub has_finished: Notify,
    /// Wakes those who wait for it whenever a handshake is accepted.
    pub authenticated: Notify,
}

/// The DoT upstreams of one config. Dropping this closes their connections.
pub struct Upstreams(Rc<Shared>);

struct Shared {
    pool: RefCell<Pool>,
    servers: Vec<Server>,
    trust_store: Arc<TrustStore>,
    mailbox: Rc<Mailbox>,
    tasks: RefCell<JoinSet<()>>,
    next_review: Cell<Uptime>,
    sleep: RefCell<SleepDetector>,
}

struct Server {
    config: config::Upstream,
    /// What the newest connection was accepted on, if that took the clock to be wrong.
    accepted_on_wrong_clock: RefCell<Option<Acceptance>>,
    /// Ends the attempts that still run when one has succeeded.
    connected: Notify,
    kept_chain: KeptChain,
}

impl Upstreams {
    /// Starts to connect to every upstream.
    pub fn start(config: &Config, trust_store: Arc<TrustStore>, mailbox: Rc<Mailbox>) -> Self {
        let services = config
            .upstreams
            .iter()
            .map(|upstream| (upstream.service.clone(), &upstream.addresses[..]));
        let envelope = Envelope::Padded { hide_subnet: config.hide_client_subnet };
        let server = |config: &config::Upstream| Server {
            config: config.clone(),
            accepted_on_wrong_clock: RefCell::default(),
            connected: Notify::new(),
            kept_chain: KeptChain::default(),
        };
        let upstreams = Self(Rc::new(Shared {
            pool: RefCell::new(Pool::new(services, envelope)),
            servers: config.upstreams.iter().map(server).collect(),
            trust_store,
            mailbox,
            tasks: RefCell::default(),
            next_review: Cell::default(),
            sleep: RefCell::new(SleepDetector::new(sys::uptime(), Instant::now())),
        }));
        upstreams.connect_to((0..config.upstreams.len()).collect());
        upstreams
    }

    pub fn ask(&self, order: UpstreamQuery, now: Uptime) {
        if now >= self.0.next_review.get() {
            self.review(now);
        }
        self.0.update(|pool| pool.ask(order, now));
    }

    /// A client has asked something, if only of the cache. Cheap enough for every query.
    #[inline]
    pub fn note_client_query(&self, now: Uptime) {
        if now >= self.0.next_review.get() {
            self.review(now);
        }
    }

    /// What to tell a client that can wait no longer for a query to `set`.
    pub fn overdue(&self, set: UpstreamSet) -> Failure {
        self.0.pool.borrow().overdue(set)
    }

    pub fn tick(&self, now: Uptime) {
        self.0.update(|pool| pool.tick(now));
    }

    /// Whether it needs [`Upstreams::tick`].
    pub fn is_busy(&self) -> bool {
        self.0.pool.borrow().is_busy()
    }

    pub fn all_are_down(&self, set: UpstreamSet) -> bool {
        self.0.pool.borrow().all_are_down(set)
    }

    pub fn authenticated_since(&self, set: UpstreamSet, since: Uptime) -> bool {
        let pool = self.0.pool.borrow();
        set.iter()
            .any(|server| pool.servers()[server].info.is_some_and(|info| info.accepted >= since))
    }

    pub fn connect_to(&self, set: UpstreamSet) {
        self.0.update(|pool| pool.connect_to(set, sys::uptime()));
    }

    pub fn renew_chains(&self) {
        self.0.update(|pool| pool.renew_chains(sys::uptime()));
    }

    pub fn network_changed(&self) {
        self.0.update(|pool| pool.start_afresh(sys::uptime()));
    }

    pub fn distrust(&self) {
        self.0.update(|pool| pool.distrust(sys::uptime()));
    }

    fn review(&self, now: Uptime) {
        self.0.next_review.set(now + REVIEW_GAP);
        if self.0.sleep.borrow_mut().has_slept(now, Instant::now()) {
            tracing::info!("the machine has slept, so connections are made afresh");
            self.network_changed();
        }
        let clock_is_put_right = |server: usize| {
            let accepted_on_wrong_clock = self.0.servers[server].accepted_on_wrong_clock.borrow();
            accepted_on_wrong_clock
                .as_ref()
                .is_some_and(|acceptance| self.0.trust_store.is_overtaken(acceptance))
        };
        self.0.update(|pool| pool.review(sys::wall_time(), clock_is_put_right, now));
    }
}

impl Drop for Upstreams {
    fn drop(&mut self) {
        self.0.tasks.borrow_mut().abort_all();
    }
}

impl Shared {
    /// Gives the pool an event, and carries out what it decides.
    fn update<T>(self: &Rc<Self>, event: impl FnOnce(&mut Pool) -> T) -> T {
        let mut pool = self.pool.borrow_mut();
        let result = event(&mut pool);
        while let Some(attempt) = pool.attempts.pop() {
            let mut tasks = self.tasks.borrow_mut();
            while tasks.try_join_next().is_some() {}
            tasks.spawn_local(compact::task(connection::run(self.clone(), attempt)));
        }
        if !pool.finished.is_empty() {
            self.mailbox.finished.borrow_mut().append(&mut pool.finished);
            self.mailbox.has_finished.notify_one();
        }
        result
    }
}

/// Calls the trust store, which may block, on another thread.
pub async fn off_thread<T: Send + 'static>(
    trust_store: &Arc<TrustStore>,
    call: impl FnOnce(&TrustStore) -> T + Send + 'static,
) -> T {
    let (trust_store, (sender, result)) = (trust_store.clone(), tokio::sync::oneshot::channel());
    let job: Box<dyn FnOnce() + Send> = Box::new(move || drop(sender.send(call(&trust_store))));
    tokio::task::spawn_blocking(job);
    match result.await {
        Ok(result) => result,
        // The runtime is shutting down, and takes the caller with it.
        Err(_) => std::future::pending().await,
    }
}
