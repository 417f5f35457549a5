//! The walk through one bag from an anchor down to a name, a label at a time (RFC 4035 section 5).
//!
//! Only the zone that the walk has reached may sign, and every cut or DNAME that the bag proves
//! on the way takes effect. Records off the way are never looked at.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};
use std::rc::Rc;
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use super::bag::Set;
use super::limits::{Limit, MAX_ALIASES};
use super::prover::Prover;
use super::step::{self, Cut, Found};
use super::zone::{Keys, Zone};
use super::{
    Anchors, Bogus, Reason, SecureSet, Verdict, denial, depth, home, is_provable, redirect,
};
use crate::dns::wire::name::to_wire;
use crate::dns::zonefile::NameText;

/// What the prover's bag proves about the records of type `kind` at `name`, aliases followed.
pub fn resolve(
    prover: &mut Prover,
    anchors: &Anchors,
    name: &Name,
    kind: RecordType,
) -> Result<Verdict, Bogus> {
    let mut name = name.to_lowercase();
    name.set_fqdn(true);
    if !is_provable(kind) {
        return Err(Reason::Unprovable.at(&name, kind));
    }
    let mut walk = Walk { prover, anchors, kind, zones: BTreeMap::new() };
    let mut aliases = Vec::new();
    while aliases.len() <= MAX_ALIASES {
        match walk.look_up(&name)? {
            Break(verdict) => return Ok(verdict),
            Continue(target) => aliases.push(std::mem::replace(&mut name, target)),
        }
        if aliases.contains(&name) {
            return Err(Reason::AliasLoop.at(&name, kind));
        }
    }
    Err(Reason::TooCostly(Limit::Aliases).at(&name, kind))
}

/// A verdict, or the name that an alias leads to.
type Outcome = ControlFlow<Verdict, Name>;

/// What let the walk into a zone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entry {
    Anchor,
    Ds,
}

struct Walk<'a, 'p> {
    prover: &'p mut Prover<'a>,
    anchors: &'p Anchors,
    kind: RecordType,
    /// The zones entered so far.
    zones: BTreeMap<(Name, Entry), Rc<Zone<'a>>>,
}

impl<'a> Walk<'a, '_> {
    fn look_up(&mut self, name: &Name) -> Result<Outcome, Bogus> {
        let (anchors, kind) = (self.anchors, self.kind);
        let too_costly = |limit| Reason::TooCostly(limit).at(name, kind);
        self.prover.budget.walk(depth(name)).map_err(too_costly)?;
        let home = home(name, kind);
        let apex = anchors.closest(&home).ok_or_else(|| Reason::NoAnchor.at(name, kind))?;
        let mut zone =
            self.enter(apex, Entry::Anchor, |prover| step::enter_by_anchor(prover, anchors, apex))?;
        for labels in depth(apex)..=depth(&home) {
            let here = name.trim_to(labels);
            if labels > depth(apex) {
                match self.cross_cut(zone, &here)? {
                    Break(verdict) => return Ok(Break(verdict)),
                    Continue(next) => zone = next,
                }
            }
            if labels < depth(name)
                && let Some(target) = self.follow_dname(&zone, &here, name)?
            {
                // The CNAME that a DNAME stands for is itself the answer (RFC 6672 section 5.3.1).
                if kind == RecordType::CNAME {
                    return Ok(secure(name, kind, vec![to_wire(&target)]));
                }
                return Ok(Continue(target));
            }
        }
        self.answer(&zone, name)
    }

    /// The zone at `apex`, whose keys `prove` proves on the first visit.
    fn enter(
        &mut self,
        apex: &Name,
        entry: Entry,
        prove: impl FnOnce(&mut Prover<'a>) -> Result<(Arc<Keys>, usize), Bogus>,
    ) -> Result<Rc<Zone<'a>>, Bogus> {
        self.prover.clear_suspicion();
        let id = (apex.clone(), entry);
        if let Some(zone) = self.zones.get(&id) {
            return Ok(zone.clone());
        }
        let (keys, step) = prove(self.prover)?;
        let zone = Rc::new(self.prover.open(keys, Some(step))?);
        self.zones.insert(id, zone.clone());
        Ok(zone)
    }

    /// The zone that `here` belongs to: a child if `zone` delegates it, or else `zone`.
    fn cross_cut(
        &mut self,
        zone: Rc<Zone<'a>>,
        here: &Name,
    ) -> Result<ControlFlow<Verdict, Rc<Zone<'a>>>, Bogus> {
        match step::cut(self.prover, &zone, here)? {
            Cut::Signed(delegation) => self
                .enter(here, Entry::Ds, |prover| step::enter_by_ds(prover, &delegation))
                .map(Continue),
            Cut::Unsigned(proof) => Ok(Break(Verdict::Insecure(proof))),
            Cut::None => {
                if !self.prover.bag.at(here, RecordType::DNSKEY).is_empty() {
                    self.prover.suspect(Reason::Missing.at(here, RecordType::DS));
                }
                Ok(Continue(zone))
            }
        }
    }

    /// Where a DNAME at `here` sends `name` (RFC 6672). A synthesised CNAME is never needed.
    fn follow_dname(
        &mut self,
        zone: &Zone<'a>,
        here: &Name,
        name: &Name,
    ) -> Result<Option<Name>, Bogus> {
        let prover = &mut *self.prover;
        let Some(signed) = step::exact(prover, zone, here, RecordType::DNAME)? else {
            return match step::listed(prover, zone, here, |types| types.has(RecordType::DNAME))? {
                Some(_) => Err(prover.blame(Reason::Withheld.at(here, RecordType::DNAME))),
                None => Ok(None),
            };
        };
        let target = alias_target(signed.set, name)?;
        prover.accept(&signed, zone.step, Some(format!("to {}", NameText(&target))))?;
        Ok(Some(target))
    }

    /// What `zone`, which holds `name`, says of it.
    fn answer(&mut self, zone: &Zone<'a>, name: &Name) -> Result<Outcome, Bogus> {
        let kind = self.kind;
        let Some(found) = self.find(zone, name)? else {
            let denied =
                denial::prove(self.prover, zone, |denier, prover| denier.deny(prover, name, kind))?;
            return denied
                .map(|denied| Break(denied.into()))
                .ok_or_else(|| self.prover.blame(Reason::Unproved.at(name, kind)));
        };
        let set = found.signed.set;
        let target = (set.kind != kind).then(|| alias_target(set, name)).transpose()?;
        if let Some(doubt) = found.accept(self.prover, zone, name)? {
            return Ok(Break(Verdict::Insecure(doubt)));
        }
        let Some(target) = target else { return Ok(secure(name, kind, set.rdata.clone())) };
        self.prover.accept(&found.signed, zone.step, Some(format!("to {}", NameText(&target))))?;
        Ok(Continue(target))
    }

    /// The records or the alias that `zone` has signed for `name`.
    fn find(&mut self, zone: &Zone<'a>, name: &Name) -> Result<Option<Found<'a>>, Bogus> {
        let (bag, kinds) = (self.prover.bag, [self.kind, RecordType::CNAME]);
        for set in kinds.iter().flat_map(|&kind| bag.at(name, kind)) {
            if let Some(found) = step::exact_or_expanded(self.prover, zone, set)? {
                return Ok(Some(found));
            }
        }
        for kind in kinds {
            if let Some(found) = step::unexpanded(self.prover, zone, name, kind)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

fn secure(owner: &Name, kind: RecordType, rdata: Vec<Vec<u8>>) -> Outcome {
    Break(Verdict::Secure(SecureSet { owner: owner.clone(), kind, rdata }))
}

fn alias_target(set: &Set, name: &Name) -> Result<Name, Bogus> {
    let suffix_at = if set.kind == RecordType::DNAME { &set.owner } else { name };
    let target = match set.rdata.as_slice() {
        [rdata] => redirect(name, suffix_at, rdata),
        _ => None,
    };
    target.ok_or_else(|| Reason::BadAlias.on(set))
}
