//! Puts together the reply that clients get, from the records that each link has settled on.

use std::collections::BTreeSet;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};

use super::ask::Now;
use super::limits::MAX_UNCHECKED_SIGNATURES;
use super::outcome::{Checked, Security};
use super::outline::{Claim, Role};
use super::reply::{Reply, signature, subject};
use super::zones::Zones;
use crate::dns::wire::compose;
use crate::dns::wire::message::{Header, flag};
use crate::dns::wire::name::to_wire;
use crate::dns::wire::record::{CLASS_IN, Record};
use crate::proof::dnssec::{Bogus, Finding, Limit, Proved, ProvedSet, Reason, Statement, ZoneKeys};
use crate::values::time::Window;

/// One link's share of the reply.
pub struct Part {
    security: Security,
    valid: Window,
    answer: Vec<Record>,
    authority: Vec<Record>,
    /// What it makes of the response code, if it is the last.
    ending: Ending,
}

#[derive(Clone, Copy)]
enum Ending {
    /// Nothing is proved, so the upstream's code stands.
    Open,
    /// The upstream's code must be this one.
    Must(ResponseCode),
    /// The code is this one, whatever the upstream's.
    Is(ResponseCode),
}

/// The records that `zone` has proved, with no TTL above what its signatures allow (RFC 4035
/// section 5.3.3).
pub fn proved(
    claim: &Claim,
    reply: &Reply,
    zone: &ZoneKeys,
    statement: &Proved<Statement>,
    when: Window,
) -> Part {
    let Statement { finding, sets } = &statement.fact;
    let is_nsec = sets.iter().any(|set| set.kind == RecordType::NSEC);
    let (security, ending) = match finding {
        Finding::Insecure(_) => (Security::Insecure, Ending::Open),
        Finding::NoName => (Security::Secure, Ending::Must(ResponseCode::NXDomain)),
        // Some servers say NXDOMAIN of an empty non-terminal, beside the record that proves it one.
        Finding::NoData if is_nsec => (Security::Secure, Ending::Is(ResponseCode::NoError)),
        Finding::NoData | Finding::Exists => {
            (Security::Secure, Ending::Must(ResponseCode::NoError))
        }
    };
    let (mut answer, mut authority) = (Vec::new(), Vec::new());
    for set in sets {
        let is_claimed = (&set.owner, set.kind) == (&claim.owner, claim.kind)
            && !matches!(claim.role, Role::Denial);
        let section = if is_claimed { &mut answer } else { &mut authority };
        let place = if set.kind == RecordType::SOA { 0 } else { section.len() };
        section.splice(place..place, records_of(set, reply, zone));
    }
    let signed = statement.ttl.min(statement.valid.until.since(when.from)).as_secs();
    let received = answer.iter().chain(&authority).map(|record| record.ttl);
    let ttl = received.fold(signed.try_into().unwrap_or(u32::MAX), u32::min);
    answer.iter_mut().chain(&mut authority).for_each(|record| record.ttl = ttl);
    with_cname(claim, Part { security, valid: statement.valid, answer, authority, ending })
}

/// The set's records in the order that they came in, then the signatures that name the zone's keys.
fn records_of(set: &ProvedSet, reply: &Reply, zone: &ZoneKeys) -> Vec<Record> {
    let own = || {
        reply.records().filter(|record| subject(record) == set.kind && record.owner == set.owner)
    };
    let data = own().filter(|record| {
        record.kind == set.kind && set.rdata.binary_search(&record.canonical_rdata()).is_ok()
    });
    let signatures =
        own().filter(|record| signature(record).is_some_and(|it| zone.may_have_made(&it)));
    let is_checked = |record: &&Record| record.canonical_rdata() == set.signature;
    let (checked, others): (Vec<_>, Vec<_>) = signatures.partition(is_checked);
    let others = others.into_iter().take(MAX_UNCHECKED_SIGNATURES);
    data.chain(checked).chain(others).cloned().collect()
}

/// The records of a claim that needs no proof. Its signatures and its own zone's denial records
/// stay, for a client that validates by other anchors or algorithms.
pub fn unproved(
    claim: &Claim,
    reply: &Reply,
    (security, valid): (Security, Window),
    zones: &Zones,
    now: Now,
) -> Part {
    let answer = as_claimed(claim, reply);
    let is_expanded = |record: &Record| {
        signature(record).is_some_and(|it| it.labels < record.owner.num_labels().into())
    };
    let needs_denials = matches!(claim.role, Role::Denial) || answer.iter().any(is_expanded);
    let soa = reply.soa_above(&claim.owner).filter(|_| matches!(claim.role, Role::Denial));
    let home = to_wire(&claim.home);
    let tree = zones.unproved_tree(&home, now).filter(|_| needs_denials);
    let authority = reply.authority.iter().filter(|record| match subject(record) {
        RecordType::SOA => Some(&record.owner) == soa,
        _ => {
            soa.is_none_or(|zone| zone.zone_of(&record.owner))
                && tree.as_ref().is_some_and(|tree| zones.is_in(tree, &to_wire(&record.owner)))
        }
    });
    let authority = authority.cloned().collect();
    with_cname(claim, Part { security, valid, answer, authority, ending: Ending::Open })
}

/// The records of a claim that is not checked although its zone may be signed. A DNAME speaks for
/// other names too, so only the CNAME that it stands for is passed on.
pub fn unprovable(claim: &Claim, reply: &Reply) -> Part {
    let (security, valid, answer) = (Security::Unchecked, Window::ALWAYS, as_claimed(claim, reply));
    let part = Part { security, valid, answer, authority: Vec::new(), ending: Ending::Open };
    let mut part = with_cname(claim, part);
    part.answer
        .retain(|record| claim.kind != RecordType::DNAME || record.kind == RecordType::CNAME);
    part
}

/// The answer records that make the claim, with their signatures.
fn as_claimed(claim: &Claim, reply: &Reply) -> Vec<Record> {
    let own = |record: &&Record| {
        [record.kind, subject(record)].contains(&claim.kind) && record.owner == claim.owner
    };
    let mut answer: Vec<Record> = reply.answer.iter().filter(own).cloned().collect();
    match claim.role {
        Role::Denial => answer.clear(),
        // Only the first alias was followed, so no other may be.
        Role::Cname | Role::Dname { .. } => {
            let mut aliases = 0..;
            answer.retain(|record| record.kind != claim.kind || aliases.next() == Some(0));
        }
        Role::Data => {}
    }
    answer
}

/// Makes the CNAME that a DNAME stands for (RFC 6672 section 3.1). The upstream's is never used.
fn with_cname(claim: &Claim, mut part: Part) -> Part {
    let Role::Dname { name, target } = &claim.role else { return part };
    let Some(target) = target else {
        return Part { ending: Ending::Is(ResponseCode::YXDomain), ..part };
    };
    let ttl = part.answer.first().map_or(0, |dname| dname.ttl);
    let (owner, rdata) = (Name::clone(name), to_wire(target));
    part.answer.push(Record { owner, kind: RecordType::CNAME, class: CLASS_IN, ttl, rdata });
    Part { ending: Ending::Is(ResponseCode::NoError), ..part }
}

/// The response to `question`, a question section, made of `parts`. The weakest of them decides its
/// security. The flags and the OPT record come from the `last` reply that went into it.
pub fn assemble(question: &[u8], last: &Reply, parts: Vec<Part>) -> Result<Checked, Bogus> {
    let fault = |reason: Reason| reason.at(&last.ask.name, last.ask.kind);
    let rcode = match parts.last().map_or(Ending::Open, |part| part.ending) {
        Ending::Must(rcode) if rcode != last.rcode => return Err(fault(Reason::WrongRcode)),
        Ending::Must(rcode) | Ending::Is(rcode) => rcode,
        Ending::Open => last.rcode,
    };
    let mut securities = parts.iter().map(|part| part.security);
    let security = match securities.find(|&security| security != Security::Secure) {
        Some(weaker) => weaker,
        None if parts.is_empty() => Security::Unchecked,
        None => Security::Secure,
    };
    let valid = parts.iter().try_fold(Window::ALWAYS, |valid, part| valid.intersect(part.valid));
    let valid = valid.ok_or_else(|| fault(Reason::NeverValidTogether))?;

    let (answer, authority) = parts.into_iter().map(|part| (part.answer, part.authority)).unzip();
    let sections = [distinct(answer), distinct(authority), Vec::from_iter(last.opt.clone())];
    let flags = last.flags & !(flag::AUTHENTIC_DATA | flag::RCODE)
        | u16::from(rcode.low())
        | if security == Security::Secure { flag::AUTHENTIC_DATA } else { 0 };
    let too_large = || fault(Reason::TooCostly(Limit::Bytes));
    u16::try_from(sections.iter().map(Vec::len).sum::<usize>()).map_err(|_| too_large())?;
    let records = sections.each_ref().map(|section| section.len() as u16);
    let header = Header { id: 0, flags, questions: 1, records };
    let message = compose(header, question, &sections.concat()).map_err(|_| too_large())?;
    Ok(Checked { security, message, valid })
}

/// Several links may rest on one record, and an upstream may repeat any.
fn distinct(shares: Vec<Vec<Record>>) -> Vec<Record> {
    let mut seen = BTreeSet::new();
    let is_new = |record: &Record| {
        let kind = u16::from(record.kind).to_be_bytes();
        seen.insert([&to_wire(&record.owner)[..], &kind, &record.canonical_rdata()].concat())
    };
    shares.into_iter().flatten().filter(is_new).collect()
}
