//! What is kept about a query whose answer needs keys or signature checks.

use std::sync::Arc;

use hickory_proto::rr::RecordType;

use super::candidates::Candidates;
use super::fetches::{FetchId, Fetches, State, Urgency};
use super::limits::DEADLINE;
use crate::dns::wire::answer::Answer;
use crate::dns::wire::question::{Key, Question};
use crate::forwarder::upstream::{QueryToken, Reply};
use crate::proof::answer::{Ask, Check, Zones};
use crate::proof::trust::Scope;
use crate::values::time::Uptime;

/// One pending query, through all the upstreams that it is put to.
pub struct Job {
    pub query: QueryToken,
    /// As the clients asked it.
    pub question: Question,
    /// Those whose answer has not been found bogus.
    pub candidates: Candidates,
    pub deadline: Uptime,
    /// What the clients are told unless a later try does better. `None` on the first try.
    pub refusal: Option<Answer>,
    pub fetches: Vec<Held>,
    /// The check, while it waits for a fetch.
    pub blocked: Option<Check>,
    /// What it has taken from the budget for its reply and its check.
    pub charged: usize,
    /// `None` while an upstream has the question.
    pub verification: Option<Verification>,
}

/// A fetch that a job holds.
pub struct Held {
    pub id: FetchId,
    /// Whether the check has been given its outcome.
    pub is_supplied: bool,
}

/// One upstream's reply, while it is judged.
pub struct Verification {
    pub reply: Reply,
    pub zones: Arc<Zones>,
    pub scope: Scope,
    /// The fetch that the check last waited for.
    pub needed: Option<FetchId>,
}

impl Job {
    pub fn new(query: QueryToken, key: Key<'_>, candidates: Candidates, now: Uptime) -> Box<Self> {
        Box::new(Self {
            query,
            question: key.into(),
            candidates,
            deadline: now + DEADLINE,
            refusal: None,
            fetches: Vec::new(),
            blocked: None,
            charged: 0,
            verification: None,
        })
    }

    /// Holds the fetch for `ask`. The first try takes keys from whichever upstream is quickest.
    /// Later ones take them from the upstream that replied, so that the blame is certain.
    pub fn fetch(
        &mut self,
        ask: Ask,
        urgency: Urgency,
        all: &mut Fetches,
        now: Uptime,
    ) -> Option<FetchId> {
        if let Some(held) = self.fetches.iter().find(|held| *all.question(held.id) == ask) {
            return Some(held.id);
        }
        let replier =
            self.verification.as_ref().and_then(|verification| verification.reply.upstream);
        let sole = replier.filter(|_| self.refusal.is_some()).map(|it| self.candidates.only(it));
        let id = all.hold(ask, sole.as_ref().unwrap_or(&self.candidates), urgency, now)?;
        self.fetches.push(Held { id, is_supplied: false });
        Some(id)
    }

    /// Gives `check` the outcomes that have arrived since it was last given any.
    pub fn supply(&mut self, check: &mut Check, all: &Fetches) {
        for held in self.fetches.iter_mut().filter(|held| !held.is_supplied) {
            let response = match all.state(held.id) {
                State::UnderWay(_) => continue,
                State::Answered { response, .. } => Some(response.clone()),
                State::Failed(_) | State::Dropped => None,
            };
            check.supply(all.question(held.id).clone(), response);
            held.is_supplied = true;
        }
    }

    /// Whether all that the check was given came from `upstream`.
    pub fn heard_only(&self, upstream: usize, all: &Fetches) -> bool {
        self.sources(all).all(|(_, source)| source == upstream)
    }

    /// The upstream that gave the key set nearest the root.
    pub fn source_of_anchor_keys(&self, all: &Fetches) -> Option<usize> {
        let key_sets = self.sources(all).filter(|(ask, _)| ask.kind == RecordType::DNSKEY);
        key_sets.min_by_key(|(ask, _)| ask.name.num_labels()).map(|(_, source)| source)
    }

    fn sources<'a>(&self, all: &'a Fetches) -> impl Iterator<Item = (&'a Ask, usize)> {
        self.fetches.iter().filter(|held| held.is_supplied).filter_map(|held| {
            let State::Answered { upstream, .. } = all.state(held.id) else { return None };
            Some((all.question(held.id), (*upstream)?))
        })
    }
}
