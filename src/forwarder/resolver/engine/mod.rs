//! The resolver's state, and what changes it as a whole. `intake` takes a query from its client to
//! a reply or an upstream, and `delivery` takes the outcome back.

mod delivery;
mod intake;

use std::hash::RandomState;
use std::rc::Rc;
use std::sync::Arc;

use super::access::Access;
use super::cache::{Cache, Hashed};
use super::client::Unflushed;
use super::failures::Failures;
use super::pending::PendingQueries;
use super::portal::Portal;
use super::response::Counters;
use super::routes::{NetworkRoute, Routes};
use crate::config::{self, Config};
use crate::dns::wire::name;
use crate::dns::wire::question::Key;
use crate::forwarder::upstream::{CompletionQueue, Upstreams};
use crate::forwarder::validation::Validator;
use crate::state::trust_store::TrustStore;
use crate::sys::log::UNFOLDED;
use crate::values::time::Uptime;

/// Everything that answering a query reads or changes.
pub struct Engine {
    pub access: Access,
    pub cache: Cache,
    pub pending: PendingQueries,
    pub routes: Routes,
    pub upstreams: Rc<Upstreams>,
    pub validator: Validator,
    pub portal: Option<Portal>,
    pub counters: Counters,
    /// Whether the timer for [`Engine::tick`] runs.
    pub ticking: bool,
    failures: Failures,
    /// Upstreams of earlier configs that still have queries.
    outgoing: Vec<Rc<Upstreams>>,
    /// What the cached answers came through.
    sources: (Vec<config::Upstream>, Vec<config::Route>),
    log_queries: bool,
    hasher: RandomState,
    completions: Rc<CompletionQueue>,
    unflushed: Unflushed,
}

impl Engine {
    pub fn new(
        config: &Config,
        upstreams: Upstreams,
        trust_store: Arc<TrustStore>,
        completions: Rc<CompletionQueue>,
    ) -> Self {
        Self {
            access: Access::new(config.allow.clone()),
            cache: Cache::new(config.cache),
            pending: PendingQueries::new(config.limits.pending_queries),
            routes: Routes::new(config),
            upstreams: Rc::new(upstreams),
            validator: Validator::new(config, trust_store, completions.clone()),
            portal: None,
            counters: Counters::default(),
            ticking: false,
            failures: Failures::default(),
            outgoing: Vec::new(),
            sources: (config.upstreams.clone(), config.routes.clone()),
            log_queries: config.log_queries,
            hasher: RandomState::new(),
            completions,
            unflushed: Unflushed::default(),
        }
    }

    /// Takes up a new config. The cache stays if its answers would be the same.
    pub fn reconfigure(&mut self, config: &Config, upstreams: Upstreams, trust_changed: bool) {
        let old = std::mem::replace(&mut self.upstreams, Rc::new(upstreams));
        self.outgoing.extend(is_in_use(&old).then_some(old));
        let sources = (config.upstreams.clone(), config.routes.clone());
        let sources_changed = std::mem::replace(&mut self.sources, sources) != self.sources;
        if self.validator.reconfigure(config) || sources_changed || trust_changed {
            self.flush();
        }
        self.failures.clear();
        self.access.listed.clone_from(&config.allow);
        self.cache.reconfigure(config.cache);
        self.pending.set_capacity(config.limits.pending_queries);
        self.routes.reconfigure(config);
        self.log_queries = config.log_queries;
    }

    /// Forgets all answers, failures and zones, and returns how many answers there were.
    pub fn flush(&mut self) -> usize {
        self.ask_afresh();
        self.validator.flush();
        self.cache.clear()
    }

    /// Forgets the answer or the failure for one question.
    pub fn forget(&mut self, key: Key<'_>) {
        let key = Hashed::new(key, &self.hasher);
        self.cache.forget(key);
        self.failures.forget(key);
    }

    /// Forgets what held only on the last network.
    pub fn forget_local_answers(&mut self) {
        self.cache.forget_local();
        self.ask_afresh();
        self.validator.network_changed();
    }

    /// Replaces the network's routes, and forgets the answers under suffixes that change hands.
    pub fn set_network_routes(&mut self, routes: Vec<NetworkRoute>) {
        let changed = self.routes.set_network(routes);
        if !changed.is_empty() {
            self.cache.forget_names(|name| changed.iter().any(|zone| name::is_within(name, zone)));
            self.ask_afresh();
        }
    }

    /// Starts portal mode.
    pub fn open_portal(&mut self, portal: Portal) {
        self.portal = Some(portal);
        self.ask_afresh();
    }

    /// Ends portal mode if it is due to. Also called for each query, since the timer stands still
    /// while the machine sleeps.
    pub fn review_portal(&mut self, now: Uptime) {
        let Some(portal) = &self.portal else { return };
        if now >= portal.until {
            self.close_portal("its time is up");
        } else if self.upstreams.authenticated_since(self.routes.general, portal.since) {
            self.close_portal("an upstream is authenticated");
        }
    }

    /// Ends portal mode, and returns whether it was on.
    pub fn close_portal(&mut self, why: &str) -> bool {
        let was_open = self.portal.take().is_some();
        if was_open {
            tracing::info!(target: UNFOLDED, "portal mode has ended: {why}");
            self.ask_afresh();
        }
        was_open
    }

    /// Whether it needs [`Engine::tick`].
    pub fn is_busy(&self) -> bool {
        !self.pending.is_empty() || self.upstreams.is_busy() || !self.outgoing.is_empty()
    }

    /// The next query for a name that is not cached goes upstream, whatever has gone before.
    fn ask_afresh(&mut self) {
        self.pending.outdate_all();
        self.failures.clear();
    }

    /// Drops what was judged by a clock or by anchors that have since changed.
    fn review_verdicts(&mut self, now: Uptime) {
        if self.validator.verdicts_are_outdated(now) {
            self.cache.clear();
            self.failures.clear();
        }
    }
}

/// Whether they have a query, or a pending query may still give them one.
fn is_in_use(upstreams: &Rc<Upstreams>) -> bool {
    upstreams.is_busy() || Rc::strong_count(upstreams) > 1
}
