//! What is known of each zone, within a bound on memory.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::ask::Now;
use super::limits::{MAX_ZONE_TTL, MIN_AGE_FOR_DOUBT};
use crate::proof::dnssec::{Proved, ZoneKeys};
use crate::values::time::Uptime;

/// How full the zone cache is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub zones: usize,
    pub bytes: usize,
}

/// What is proved of the names at and below a zone cut.
#[derive(Clone)]
pub enum Status {
    Signed(ZoneKeys),
    Unsigned,
}

/// One zone in the cache.
pub struct Entry {
    pub proved: Proved<Status>,
    learnt: Uptime,
    /// Cuts found directly below it.
    pub delegations: u8,
    /// Whether it has given data of its own, as registries seldom do.
    pub has_hosts: bool,
    /// Whether it was looked up since eviction last passed it.
    used: bool,
}

impl Entry {
    /// Ends its life early, unless it is very young. Says whether it did.
    pub fn doubt(&mut self, now: Uptime) -> bool {
        let is_old = now.since(self.learnt) >= MIN_AGE_FOR_DOUBT;
        if is_old {
            self.proved.ttl = Default::default();
        }
        is_old
    }

    /// With its slots in the table and the queue, which may be half empty.
    fn size(&self, name: &[u8]) -> usize {
        let keys = match &self.proved.fact {
            Status::Signed(keys) => keys.heap_size(),
            Status::Unsigned => 0,
        };
        2 * size_of::<(Arc<[u8]>, Self)>() + 48 + name.len() + keys
    }
}

/// Entries by lower-case wire name. The oldest goes first, unless it has been used meanwhile.
pub struct Cache {
    entries: HashMap<Arc<[u8]>, Entry>,
    queue: VecDeque<Arc<[u8]>>,
    bytes: usize,
    max_bytes: usize,
}

impl Cache {
    /// An empty cache, which allocates nothing yet.
    pub fn new(max_bytes: usize) -> Self {
        Self { entries: HashMap::new(), queue: VecDeque::new(), bytes: 0, max_bytes }
    }

    /// Expired entries count until they are evicted.
    pub fn usage(&self) -> Usage {
        Usage { zones: self.entries.len(), bytes: self.bytes }
    }

    /// The entry for `name`, if its TTL has not run out and its signatures hold.
    pub fn live(&mut self, name: &[u8], now: Now) -> Option<&mut Entry> {
        let entry = self.entries.get_mut(name)?;
        let is_live = now.uptime.since(entry.learnt) < entry.proved.ttl
            && entry.proved.valid.intersect(now.when).is_some();
        entry.used |= is_live;
        is_live.then_some(entry)
    }

    /// Adds or renews the entry for `name`. One zone may not take over a sixteenth of the room.
    pub fn insert(&mut self, name: &[u8], mut proved: Proved<Status>, now: Uptime) {
        proved.ttl = proved.ttl.min(MAX_ZONE_TTL);
        let mut entry =
            Entry { proved, learnt: now, delegations: 0, has_hosts: false, used: false };
        let size = entry.size(name);
        if size > self.max_bytes / 16 {
            return;
        }
        self.bytes += size;
        if let Some(old) = self.entries.get_mut(name) {
            (entry.delegations, entry.has_hosts, entry.used) =
                (old.delegations, old.has_hosts, true);
            self.bytes -= std::mem::replace(old, entry).size(name);
            self.make_room();
        } else {
            self.make_room();
            let name = Arc::<[u8]>::from(name);
            self.queue.push_back(name.clone());
            self.entries.insert(name, entry);
        }
    }

    fn make_room(&mut self) {
        while self.bytes > self.max_bytes
            && let Some(name) = self.queue.pop_front()
        {
            if self.entries.get_mut(&name).is_some_and(|entry| std::mem::take(&mut entry.used)) {
                self.queue.push_back(name);
            } else if let Some(entry) = self.entries.remove(&name) {
                self.bytes -= entry.size(&name);
            }
        }
    }
}
