//! All that the pool remembers of one upstream.

use std::fmt::Display;
use std::time::Duration;

use super::addresses::Addresses;
use super::attempts::Attempts;
use super::connection::ConnectionInfo;
use super::health::Health;
use super::latency::Latency;
use super::streak::Streak;
use crate::config;
use crate::dns::wire::question::Question;
use crate::forwarder::upstream::failure::{Failure, FailureKind};
use crate::forwarder::upstream::limits::SUBNET_REFUSAL_MEMORY;
use crate::forwarder::upstream::set::UpstreamSet;
use crate::proof::trust::Service;
use crate::values::time::Uptime;

/// One `[[upstream]]` of the config.
pub struct Server {
    pub(super) service: Service,
    pub addresses: Addresses,
    pub health: Health,
    pub latency: Latency,
    pub attempts: Attempts,
    pub(super) subnet_option: SubnetOption,
    /// For a fallback, those in whose place it was last asked.
    pub(super) stands_in_for: UpstreamSet,
    /// After how long it closed an idle connection, and when.
    pub(super) idle_timeout: Option<(Duration, Uptime)>,
    /// The connections in a row that were opened ahead of need, and closed unused.
    pub(super) wasted_connections: u32,
    /// Of the newest connection, which may have closed.
    pub info: Option<ConnectionInfo>,
    pub last_failure: Option<(Failure, Uptime)>,
    pub queries: u64,
    pub connections: u64,
    pub failures: u64,
}

impl Server {
    pub(super) fn new(config: &config::Upstream, hide_subnet: bool) -> Self {
        Self {
            service: config.service.clone(),
            addresses: Addresses::new(&config.addresses),
            health: Health::default(),
            latency: Latency::default(),
            attempts: Attempts::default(),
            subnet_option: SubnetOption { is_wanted: hide_subnet, ..SubnetOption::default() },
            stands_in_for: UpstreamSet::default(),
            idle_timeout: None,
            wasted_connections: 0,
            info: None,
            last_failure: None,
            queries: 0,
            connections: 0,
            failures: 0,
        }
    }

    /// Notes a failure for the log and for `status`.
    pub(super) fn record(&mut self, failure: Failure, now: Uptime) {
        tracing::warn!("{failure}");
        self.failures += 1;
        self.last_failure = Some((failure, now));
    }

    /// A query got no DNS message back on a connection that was accepted, so no portal is to blame.
    pub(super) fn left_unanswered(
        &mut self,
        question: &Question,
        kind: FailureKind,
        why: &dyn Display,
        now: Uptime,
    ) -> Failure {
        let mut failure =
            Failure::new(kind, format_args!("{} does not answer: {why}", self.service));
        failure.like_a_portal = false;
        if self.health.left_unanswered(question, &failure) {
            self.record(failure.clone(), now);
        }
        failure
    }

    /// On another network, or with another clock, past failures say nothing.
    pub(super) fn start_afresh(&mut self) {
        self.health = Health::default();
        self.attempts.start_afresh();
    }
}

/// Whether queries carry the client-subnet option that hides our address. It protects privacy,
/// so an upstream goes without it only after a streak of names that it answered only without it.
#[derive(Default)]
pub struct SubnetOption {
    is_wanted: bool,
    refusals: Streak,
    omitted_until: Uptime,
}

impl SubnetOption {
    /// Whether a query that is sent at `now` carries the option.
    pub fn is_sent(&self, now: Uptime) -> bool {
        self.is_wanted && now >= self.omitted_until
    }

    /// The upstream took a query with the option, which ends its streak of refusals.
    pub fn accepted(&mut self) {
        self.refusals.end();
    }

    /// The question was refused with the option, and answered without it.
    pub fn refused(&mut self, service: &Service, question: &Question, now: Uptime) {
        self.refusals.add(question);
        if self.refusals.is_long() && self.is_sent(now) {
            tracing::warn!("{service} refuses `hide_client_subnet`, so it is asked without that");
            self.omitted_until = now + SUBNET_REFUSAL_MEMORY;
        }
    }
}
