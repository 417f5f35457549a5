//! A tree of zones that answers as a recursive resolver would.

use hickory_proto::op::Message;
use hickory_proto::rr::Name;
use hickory_proto::rr::RecordType::{self, CNAME, DNAME, DS, NS, SOA};
use hickory_proto::serialize::binary::BinDecodable;

use super::{Denial, Key, Rr, Zone, name, name_bytes, wire};

/// Enough to outlast the validator's patience.
const MAX_HOPS: usize = 20;

/// Delegations, with their DS records, follow from which zones there are.
#[derive(Clone)]
pub struct World {
    zones: Vec<Zone>,
}

/// A response's contents, which a test may edit before it is sent.
#[derive(Clone, Default)]
pub struct Reply {
    pub rcode: u8,
    pub answer: Vec<Rr>,
    pub authority: Vec<Rr>,
    /// The zones that the records came from.
    zones: Vec<Name>,
}

impl World {
    /// The zones `.`, `example.` and `resolver.example.`, with NSEC, signed for the times `valid`.
    pub fn new(valid: (i64, i64)) -> Self {
        let apexes = [".", "example.", "resolver.example."];
        Self { zones: apexes.map(|apex| Zone::new(apex, Denial::Nsec, valid)).into() }
    }

    /// The zone at `apex`, which is first made, with the root's times, if it is new.
    pub fn zone(&mut self, apex: &str) -> &mut Zone {
        if !self.zones.iter().any(|zone| zone.apex == apex) {
            self.zones.push(Zone::new(apex, Denial::Nsec, self.zones[0].signer.valid));
        }
        self.zones.iter_mut().find(|zone| zone.apex == apex).unwrap()
    }

    /// Adds a record to the deepest zone above its owner.
    pub fn add(&mut self, record: Rr) -> &mut Self {
        let apex = self.holder(&record.owner, record.kind).apex.clone();
        self.zone(&apex).records.push(record);
        self
    }

    /// The root's first key-signing key, whose DS is the trust anchor.
    pub fn root_key(&self) -> &Key {
        &self.zones[0].published[0]
    }

    /// The answer or denial for a question, with all the keys that it needs.
    pub fn chain(&self, owner: &str, kind: RecordType) -> Vec<Rr> {
        let reply = self.resolve(&name(owner), kind);
        let keys = reply.zones.iter().flat_map(|apex| self.keys_from(apex));
        let mut chain = Vec::new();
        for record in reply.answer.into_iter().chain(reply.authority).chain(keys) {
            if (record.subject() != SOA || kind == SOA) && !chain.contains(&record) {
                chain.push(record);
            }
        }
        chain
    }

    /// The key sets from `apex` up to the root, with the DS sets or denials between them.
    pub fn keys(&self, apex: &str) -> Vec<Rr> {
        self.keys_from(&name(apex))
    }

    fn keys_from(&self, apex: &Name) -> Vec<Rr> {
        let own = self.holder(apex, SOA).key_set();
        if apex.is_root() {
            return own;
        }
        let mut link = self.resolve(apex, DS);
        link.authority.retain(|record| record.subject() != SOA);
        [own, link.answer, link.authority, self.keys_from(&link.zones[0])].concat()
    }

    /// The response to a DNS query, with DNSSEC records whether or not it asked for them.
    pub fn respond(&self, query: &[u8]) -> Vec<u8> {
        let message = Message::from_vec(query).unwrap();
        let question = &message.queries[0];
        [&query[..2], &self.response(question.name(), question.query_type())[2..]].concat()
    }

    /// The response to a question, with ID 0.
    pub fn response(&self, name: &Name, kind: RecordType) -> Vec<u8> {
        self.resolve(&name.to_lowercase(), kind).to_bytes(name, kind)
    }

    /// What a resolver that follows aliases has for a question in lower case.
    pub fn resolve(&self, name: &Name, kind: RecordType) -> Reply {
        let (mut reply, mut name) = (Reply::default(), name.clone());
        for _ in 0..MAX_HOPS {
            let zone = self.with_delegations(self.holder(&name, kind));
            reply.zones.push(zone.signer.zone.clone());
            let Some(target) = reply.look_up(&zone, &name, kind) else { break };
            name = target;
        }
        reply
    }

    fn holder(&self, name: &Name, kind: RecordType) -> &Zone {
        let name = if kind == DS { name.base_name() } else { name.clone() };
        let above = self.zones.iter().filter(|zone| zone.signer.zone.zone_of(&name));
        above.max_by_key(|zone| zone.apex.len()).unwrap()
    }

    /// `zone` with its NS and DS records for the zones below. A DS set added by hand stands.
    pub fn with_delegations(&self, zone: &Zone) -> Zone {
        let mut full = zone.clone();
        for child in &self.zones[1..] {
            let apex = &child.signer.zone;
            if self.holder(apex, DS).apex == zone.apex {
                if child.denial != Denial::Unsigned && !zone.has_name(apex) {
                    full.records.extend(child.published.iter().map(|key| key.ds(&child.apex)));
                }
                full.records.push(Rr::pointing(&child.apex, NS, "ns."));
            }
        }
        full
    }
}

impl Reply {
    /// As the response to a question, with ID 0.
    pub fn to_bytes(&self, name: &Name, kind: RecordType) -> Vec<u8> {
        let Self { rcode, answer, authority, .. } = self;
        let flags = 0x8190 | u16::from(*rcode);
        let header = [0, flags, 1, answer.len() as u16, authority.len() as u16, 0];
        let header = header.map(u16::to_be_bytes).concat();
        let kind_and_class = [kind.into(), 1].map(u16::to_be_bytes).concat();
        [header, name_bytes(name), kind_and_class, wire(answer), wire(authority)].concat()
    }

    /// Adds what `zone` says of `name`, and returns the target if that is an alias.
    fn look_up(&mut self, zone: &Zone, name: &Name, kind: RecordType) -> Option<Name> {
        let target_of = |set: &[Rr]| Name::from_bytes(&set[0].rdata).unwrap();
        let depth = name.iter().len();
        let mut ancestors = (0..=depth).rev().map(|labels| name.trim_to(labels));
        let encloser = ancestors.find(|ancestor| zone.has_name(ancestor)).unwrap();
        let labels = encloser.iter().len();

        let dname = zone.set(&encloser, DNAME);
        if labels < depth && !dname.is_empty() {
            let suffix = target_of(&dname);
            let target = Name::from_labels(name.iter().take(depth - labels).chain(&suffix)).ok()?;
            let (owner, rdata) = (name.clone(), name_bytes(&target));
            let cname = Rr { owner, kind: CNAME, ttl: dname[0].ttl, rdata };
            self.answer.extend(dname.into_iter().chain([cname]));
            return Some(target);
        }

        let source =
            if labels == depth { name.clone() } else { encloser.prepend_label("*").unwrap() };
        let Some(set) = [kind, CNAME]
            .map(|kind| zone.set(&source, kind))
            .into_iter()
            .find(|set| !set.is_empty())
        else {
            self.rcode = if zone.has_name(&source) { 0 } else { 3 };
            self.deny(zone, name, &source);
            return None;
        };
        if labels < depth {
            self.authority.extend(zone.denial_of(&name.trim_to(labels + 1)));
        }
        self.answer.extend(set.iter().map(|record| Rr { owner: name.clone(), ..record.clone() }));
        (set[0].kind != kind).then(|| target_of(&set))
    }

    fn deny(&mut self, zone: &Zone, name: &Name, source: &Name) {
        let mut needed = vec![name.clone(), source.clone()];
        let (names, depth) = (zone.names(), name.iter().len());
        if zone.denial != Denial::Nsec && !names.contains_key(name) {
            let labels =
                (0..depth).rfind(|&labels| names.contains_key(&name.trim_to(labels))).unwrap();
            needed = vec![name.trim_to(labels), name.trim_to(labels + 1), source.clone()];
        }
        self.authority.extend(zone.set(&zone.signer.zone, SOA));
        for denial in needed.iter().map(|name| zone.denial_of(name)) {
            if denial.first().is_some_and(|record| !self.authority.contains(record)) {
                self.authority.extend(denial);
            }
        }
    }
}
