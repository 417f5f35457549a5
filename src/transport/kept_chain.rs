//! A fetched chain, kept so that the next connection need not wait for it.

use std::cell::RefCell;
use std::time::Duration;

use super::limits::LONGEST_KEPT_CHAIN;
use crate::proof::dnssec::Chain;
use crate::values::time::Uptime;

/// The chain that one upstream was last accepted on, if queries fetched it. It saves the queries
/// and nothing else: each handshake is judged against it anew.
#[derive(Default)]
pub struct KeptChain(RefCell<Option<(Chain, Uptime)>>);

impl KeptChain {
    /// The chain and what is left of its TTL, if anything is.
    pub(super) fn get(&self, now: Uptime) -> Option<(Chain, Duration)> {
        let mut kept = self.0.borrow_mut();
        kept.take_if(|(_, expires)| *expires <= now);
        kept.as_ref().map(|(chain, expires)| (chain.clone(), expires.since(now)))
    }

    /// Holds `chain` for its TTL from when it was `fetched`, up to [`LONGEST_KEPT_CHAIN`].
    pub(super) fn keep(&self, chain: Chain, ttl: Duration, fetched: Uptime) {
        self.0.replace(Some((chain, fetched + ttl.min(LONGEST_KEPT_CHAIN))));
    }

    /// Drops the chain, so that the next handshake fetches one.
    pub(super) fn forget(&self) {
        self.0.take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::time::{DAY, HOUR};

    #[test]
    fn a_chain_is_kept_for_its_ttl_and_a_day_at_most() {
        let (kept, start) = (KeptChain::default(), Uptime::default());
        let left = |after| kept.get(start + after).map(|(_, left)| left);
        kept.keep(Chain::default(), 3 * HOUR, start);
        assert_eq!([left(HOUR), left(3 * HOUR)], [Some(2 * HOUR), None]);
        kept.keep(Chain::default(), 7 * DAY, start);
        assert_eq!([left(23 * HOUR), left(DAY)], [Some(HOUR), None]);
    }
}
