//! Picks out of one response the records that prove it.

use std::collections::BTreeSet;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};

use super::Cause;
use super::limits::MAX_RESPONSE_BYTES;
use crate::dns::wire::message::{Message, Section, flag};
use crate::dns::wire::name;
use crate::dns::wire::question::{Question, Variant};
use crate::dns::wire::record::{CLASS_IN, Record};
use crate::proof::dnssec::{Ds, Rrsig, Sha1, redirect};
use crate::values::compact;
use crate::values::time::WallTime;

pub struct Response {
    pub name: Name,
    pub kind: RecordType,
    /// No zone above this one has a say.
    anchor: Name,
    answer: Vec<Record>,
    authority: Vec<Record>,
}

/// One zone's signed word on a question: an answer, an alias or a denial.
pub struct Proof {
    pub signer: Name,
    pub records: Vec<Record>,
    pub is_denial: bool,
    pub target: Option<Name>,
}

impl Proof {
    /// Whether this answer to a DS question lets the zone below go unsigned (RFC 4035 section 5.2).
    pub fn names_no_usable_key(&self) -> bool {
        let set = self.records.iter().filter(|record| record.kind == RecordType::DS);
        !set.filter_map(|record| Ds::from_rdata(&record.rdata))
            .any(|ds| ds.is_supported(Sha1::Unsupported))
    }
}

/// The name whose zone holds the records: for DS, that is the parent.
pub fn home(name: &Name, kind: RecordType) -> Name {
    if kind == RecordType::DS { name.base_name() } else { name.clone() }
}

impl Response {
    pub fn parse(
        bytes: &[u8],
        name: &Name,
        kind: RecordType,
        anchor: &Name,
    ) -> Result<Self, Cause> {
        let message = Message::parse(bytes)?;
        let question = Question::new(name, kind, Variant::FOR_VALIDATION);
        if !question.key().is_answered_by(&message) || message.header.has(flag::TRUNCATED) {
            return Err(Cause::NotAnAnswer);
        }
        if ![ResponseCode::NoError, ResponseCode::NXDomain].contains(&message.rcode()) {
            return Err(Cause::Failed(message.rcode()));
        }
        let (mut answer, mut authority, mut size) = (Vec::new(), Vec::new(), 0);
        for at in message.records().filter(|at| at.class == CLASS_IN) {
            let section = match at.section {
                Section::Answer => &mut answer,
                Section::Authority => &mut authority,
                Section::Additional => break,
            };
            let (mut owner, rdata) = (Vec::new(), message.expanded_rdata(&at)?);
            name::expand(bytes, at.start, &mut owner)?;
            size += owner.len() + rdata.len();
            if size > MAX_RESPONSE_BYTES {
                return Err(Cause::TooLarge);
            }
            let owner = name::from_wire(&owner)?.to_lowercase();
            section.push(Record { owner, kind: at.kind, class: at.class, ttl: at.ttl, rdata });
        }
        Ok(Self { name: name.clone(), kind, anchor: anchor.clone(), answer, authority })
    }

    /// The first step of the answer, or `None` if that has no signature.
    pub fn proof(&self) -> Result<Option<Proof>, Cause> {
        let Some(first) = self.first_step() else { return Ok(self.denial()) };
        let in_set = |owner: &Name, kind| *owner == first.owner && kind == first.kind;
        let Some(signer) = self.signer(&self.answer, in_set) else { return Ok(None) };
        let mut records = signed(&self.answer, &signer, in_set);

        let is_expanded = |signature: Rrsig| signature.labels < first.owner.num_labels().into();
        if records.iter().filter_map(signature).any(is_expanded) {
            let closer_names = signed(&self.authority, &signer, is_denial);
            closer_names.first().ok_or(Cause::Unproved)?;
            records.extend(closer_names);
        }
        let is_alias = first.kind != self.kind || first.owner != self.name;
        let target = is_alias
            .then(|| redirect(&self.name, &first.owner, &first.rdata).ok_or(Cause::BadAlias));
        Ok(Some(Proof { signer, records, is_denial: false, target: target.transpose()? }))
    }

    /// The closest name above that may be the apex of the zone that gave an unsigned response.
    pub fn apparent_zone(&self) -> Name {
        let closest = match self.first_step() {
            Some(first) => Some(first).filter(|first| first.kind == RecordType::DNAME),
            None => self.authority.iter().find(|record| record.kind == RecordType::SOA),
        };
        let owner = closest.map(|record| record.owner.clone()).filter(|owner| self.may_hold(owner));
        owner.unwrap_or_else(|| home(&self.name, self.kind))
    }

    /// A record of the DNAME, answer or CNAME that applies to the name itself.
    fn first_step(&self) -> Option<&Record> {
        let of_type = |kind| self.answer.iter().filter(move |record| record.kind == kind);
        let above = |dname: &&Record| dname.owner != self.name && self.may_hold(&dname.owner);
        let dname = of_type(RecordType::DNAME).filter(above).min();
        let mut own = of_type(self.kind).chain(of_type(RecordType::CNAME));
        dname.or_else(|| own.find(|record| record.owner == self.name))
    }

    fn denial(&self) -> Option<Proof> {
        let signer = self.signer(&self.authority, is_denial)?;
        let records = signed(&self.authority, &signer, is_denial);
        records.first()?;
        Some(Proof { signer, records, is_denial: true, target: None })
    }

    /// The deepest zone that may hold the name and has signed a `wanted` set.
    fn signer(
        &self,
        section: &[Record],
        wanted: impl Fn(&Name, RecordType) -> bool,
    ) -> Option<Name> {
        let signers = section.iter().filter_map(|record| {
            let Rrsig { signer, covered, .. } = signature(record)?;
            (wanted(&record.owner, covered) && signer.zone_of(&record.owner)).then_some(signer)
        });
        signers.filter(|signer| self.may_hold(signer)).max()
    }

    fn may_hold(&self, zone: &Name) -> bool {
        self.anchor.zone_of(zone) && zone.zone_of(&home(&self.name, self.kind))
    }
}

fn is_denial(_: &Name, kind: RecordType) -> bool {
    matches!(kind, RecordType::NSEC | RecordType::NSEC3)
}

/// The `wanted` sets that `signer` has signed, with its signatures.
fn signed(
    section: &[Record],
    signer: &Name,
    wanted: impl Fn(&Name, RecordType) -> bool,
) -> Vec<Record> {
    let set_of = |record: &Record| {
        let signature = signature(record).filter(|signature| signature.signer == *signer)?;
        wanted(&record.owner, signature.covered).then(|| (record.owner.clone(), signature.covered))
    };
    let claimed: BTreeSet<_> = compact::tree(section.iter().filter_map(set_of));
    let present: BTreeSet<_> =
        compact::tree(section.iter().map(|record| (record.owner.clone(), record.kind)));
    let whole = |record: &&Record| {
        let set = set_of(record).unwrap_or_else(|| (record.owner.clone(), record.kind));
        claimed.contains(&set) && present.contains(&set)
    };
    section.iter().filter(whole).cloned().collect()
}

fn signature(record: &Record) -> Option<Rrsig> {
    // Its times are not looked at, so any clock will do.
    Rrsig::parse(&record.rdata, WallTime::MIN).filter(|_| record.kind == RecordType::RRSIG)
}
