//! The known zones: anchors, negative anchors, and what earlier answers have proved.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hickory_proto::rr::{Name, RecordType};

use super::ask::{Ask, Now};
use super::cache::{Cache, Entry, Status, Usage};
use super::limits::MAX_QUESTIONS_BESIDE;
use super::outcome::Security;
use crate::dns::wire::name;
use crate::dns::wire::question::Key;
use crate::proof::dnssec::{Anchors, GoodSignatures, Proved, ZoneKeys, depth, is_provable};
use crate::values::time::Window;

/// The zone cache with the anchors that it rests on. Threads share it, and its lock is held for a
/// look-up only. When the anchors or the clock change, make a new one: checks that are under way
/// then teach the old one alone.
pub struct Zones {
    anchors: Anchors,
    /// Each zone with an anchor or a negative one, in wire form. The longest comes first, and of
    /// two alike the negative one (RFC 7646 section 1.1).
    governors: Vec<(Vec<u8>, Governor)>,
    cache: Mutex<Cache>,
    pub(super) signatures: Arc<GoodSignatures>,
}

enum Governor {
    Exempt,
    Anchor(Name),
}

/// The closest that is known to a name, from above.
pub(super) enum Known<'a> {
    /// No anchor covers it, or a negative one does.
    Exempt,
    /// Only the anchor of this zone.
    Anchor(&'a Name),
    Signed(Proved<ZoneKeys>, Habit),
    /// It is in an unsigned zone, by a proof that holds at these times.
    Unsigned(Window),
}

/// An unsigned zone or a negative trust anchor, with all that is below it.
pub(super) struct UnprovedTree<'a> {
    /// In lower-case wire form. It is the root for names under no anchor.
    pub top: &'a [u8],
    pub security: Security,
}

/// What the names below a signed zone tend to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Habit {
    /// Zones of their own, as under `com` or `co.uk`.
    Delegates,
    /// The zone's own hosts.
    Hosts,
}

impl Zones {
    /// Nothing is known yet. `insecure_zones` are the negative trust anchors.
    pub fn new(anchors: Anchors, insecure_zones: &[Name], max_bytes: usize) -> Self {
        let exempt = insecure_zones.iter().map(|zone| (zone, Governor::Exempt));
        let anchored = anchors.zones().map(|zone| (zone, Governor::Anchor(zone.to_lowercase())));
        let mut governors = Vec::<(Vec<u8>, _)>::new();
        for (zone, governor) in exempt.chain(anchored) {
            let wire = name::to_wire(zone);
            let place = governors.partition_point(|(other, _)| other.len() >= wire.len());
            governors.insert(place, (wire, governor));
        }
        let cache = Mutex::new(Cache::new(max_bytes));
        Self { anchors, governors, cache, signatures: Arc::default() }
    }

    /// The anchors that all it knows rests on.
    pub fn anchors(&self) -> &Anchors {
        &self.anchors
    }

    /// How full the cache is.
    pub fn usage(&self) -> Usage {
        self.cache().usage()
    }

    /// The DS and DNSKEY questions to send beside the query for `key`, so that a first visit takes
    /// one round trip. They are guesses, and a known zone needs none.
    pub fn questions_beside(&self, key: Key<'_>, now: Now) -> Vec<Ask> {
        if !is_validated(key.section()) {
            return Vec::new();
        }
        let (mut asks, known) = match self.closest(key.name(), now) {
            Known::Anchor(apex) => (vec![Ask::new(apex, RecordType::DNSKEY)], depth(apex)),
            Known::Signed(keys, Habit::Delegates) => (Vec::new(), depth(keys.fact.apex())),
            _ => return Vec::new(),
        };
        let name = name::from_wire(key.name()).unwrap_or_default();
        let is_apex = key.kind() != RecordType::DS && looks_like_an_apex(&name, known);
        let deepest = depth(&name).saturating_sub(usize::from(!is_apex));
        let ancestors = (known + 1..=deepest).map(|labels| name.trim_to(labels));
        let zones = ancestors.take_while(|zone| !is_service_label(zone));
        let pairs = zones.flat_map(|zone| {
            [RecordType::DS, RecordType::DNSKEY].map(|kind| Ask::new(&zone, kind))
        });
        asks.extend(pairs.take(MAX_QUESTIONS_BESIDE - asks.len()));
        asks
    }

    /// The part of the tree around `name`, a lower-case wire name, that is known to need no proof.
    pub(super) fn unproved_tree<'n>(&self, name: &'n [u8], now: Now) -> Option<UnprovedTree<'n>> {
        let (top, security) = match self.governor(name) {
            None => (1, Security::Unchecked),
            Some((zone, Governor::Exempt)) => (zone.len(), Security::Unchecked),
            Some((zone, Governor::Anchor(_))) => {
                let is_unsigned = |entry: &Entry| matches!(entry.proved.fact, Status::Unsigned);
                let (top, is_unsigned) = self.cached(name, zone, now, is_unsigned)?;
                is_unsigned.then_some((top, Security::Insecure))?
            }
        };
        Some(UnprovedTree { top: &name[name.len() - top..], security })
    }

    /// Whether `name` is in `tree`, and not under an anchor further down.
    pub(super) fn is_in(&self, tree: &UnprovedTree<'_>, name: &[u8]) -> bool {
        name::is_within(name, tree.top)
            && !matches!(self.governor(name), Some((zone, Governor::Anchor(_))) if zone.len() > tree.top.len())
    }

    /// The zone whose anchor governs `name`, a lower-case wire name, if it is validated at all.
    pub(super) fn anchor_of(&self, name: &[u8]) -> Option<&Name> {
        match self.governor(name)? {
            (_, Governor::Anchor(apex)) => Some(apex),
            (_, Governor::Exempt) => None,
        }
    }

    /// Whether a negative trust anchor governs `name`.
    pub(super) fn is_exempt(&self, name: &[u8]) -> bool {
        matches!(self.governor(name), Some((_, Governor::Exempt)))
    }

    /// What is known of the zone that holds `name`. Nothing above the closest anchor counts.
    pub(super) fn closest(&self, name: &[u8], now: Now) -> Known<'_> {
        let Some((top, Governor::Anchor(apex))) = self.governor(name) else { return Known::Exempt };
        self.cached(name, top, now, known).map_or(Known::Anchor(apex), |(_, known)| known)
    }

    /// Reads the closest live entry from `name` up to `top`, and gives the length of its name too.
    fn cached<T>(
        &self,
        name: &[u8],
        top: &[u8],
        now: Now,
        read: fn(&Entry) -> T,
    ) -> Option<(usize, T)> {
        let mut cache = self.cache();
        let mut below_top = name::suffixes(name).take_while(|zone| zone.len() >= top.len());
        below_top.find_map(|zone| Some((zone.len(), read(cache.live(zone, now)?))))
    }

    /// Remembers what is proved of the zone at `apex`, which the zone `parent` delegates.
    pub(super) fn learn(
        &self,
        apex: &Name,
        parent: Option<&Name>,
        proved: Proved<Status>,
        now: Now,
    ) {
        let (apex, parent) = (name::to_wire(apex), parent.map(name::to_wire));
        let mut cache = self.cache();
        if cache.live(&apex, now).is_none()
            && let Some(parent) = parent.and_then(|parent| cache.live(&parent, now))
        {
            parent.delegations = parent.delegations.saturating_add(1);
        }
        cache.insert(&apex, proved, now.uptime);
    }

    /// Notes that the zone at `apex` has given data of its own.
    pub(super) fn note_host(&self, apex: &Name, now: Now) {
        if let Some(entry) = self.cache().live(&name::to_wire(apex), now) {
            entry.has_hosts = true;
        }
    }

    /// Forgets the keys of `apex`, which may have changed before their TTL ran out, unless they
    /// were fetched just now. Says whether it did.
    pub(super) fn doubt(&self, apex: &Name, now: Now) -> bool {
        self.cache().live(&name::to_wire(apex), now).is_some_and(|entry| entry.doubt(now.uptime))
    }

    fn governor(&self, name: &[u8]) -> Option<&(Vec<u8>, Governor)> {
        self.governors.iter().find(|(zone, _)| {
            name.ends_with(zone) && name::suffixes(name).any(|suffix| suffix.len() == zone.len())
        })
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn known(entry: &Entry) -> Known<'static> {
    let Status::Signed(keys) = &entry.proved.fact else {
        return Known::Unsigned(entry.proved.valid);
    };
    let delegates = match depth(keys.apex()) {
        0 | 1 => entry.delegations > 0 || !entry.has_hosts,
        _ => entry.delegations > 1 && !entry.has_hosts,
    };
    let habit = if delegates { Habit::Delegates } else { Habit::Hosts };
    Known::Signed(entry.proved.with(keys.clone()), habit)
}

/// Whether replies to this question section are validated. RRSIG sets are not signed (RFC 4035
/// section 2.2), and meta types have no sets.
pub(super) fn is_validated(question: &[u8]) -> bool {
    let Some(&[high, low, _, _]) = question.last_chunk() else { return false };
    let kind = RecordType::from(u16::from_be_bytes([high, low]));
    is_about_the_internet(question) && (is_provable(kind) || kind == RecordType::ANY)
}

/// Whether a question section has class IN, or class ANY, which brings the same records.
pub(super) fn is_about_the_internet(question: &[u8]) -> bool {
    matches!(question, [.., 0, 1 | 255])
}

/// Whether `name` is likely to be a zone and not a host in one, given a registry of `known` labels
/// above it: `example.com`, or `example.co.uk`.
fn looks_like_an_apex(name: &Name, known: usize) -> bool {
    let mut lengths = name.iter().rev().map(<[u8]>::len);
    match depth(name) {
        0 | 1 => false,
        2 => true,
        3 if (lengths.next(), lengths.next().map(|length| length <= 3))
            == (Some(2), Some(true)) =>
        {
            true
        }
        labels => labels == known + 1,
    }
}

/// Names such as `_tcp.example` are hardly ever zones.
pub fn is_service_label(name: &Name) -> bool {
    name.iter().next().is_some_and(|label| label.starts_with(b"_"))
}
