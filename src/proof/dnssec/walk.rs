//! The walk from an anchor down to a name, a label at a time (RFC 4035 section 5).
//!
//! Only the zone that the walk has reached may sign, and every cut or DNAME that the bag proves
//! on the way takes effect. Records off the way are never looked at.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{self, Break, Continue};
use std::rc::Rc;

use hickory_proto::rr::{Name, RecordType};

use super::bag::Set;
use super::denial::{self, Gap};
use super::limits::{Limit, MAX_ALIASES};
use super::nsec::{Denials, Types};
use super::prover::{Prover, Signed, unsigned};
use super::verdict::Insecurity;
use super::zone::{Keys, Zone};
use super::{
    Anchors, Bogus, Ds, Key, Reason, SecureSet, Verdict, depth, is_provable, redirect, wildcard,
};
use crate::dns::zonefile::NameText;
use crate::values::compact;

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

struct Walk<'a, 'p> {
    prover: &'p mut Prover<'a>,
    anchors: &'p Anchors,
    kind: RecordType,
    /// The zones entered so far, by name and by whether an anchor let the walk in.
    zones: BTreeMap<(Name, bool), Rc<Zone<'a>>>,
}

impl<'a> Walk<'a, '_> {
    fn look_up(&mut self, name: &Name) -> Result<Outcome, Bogus> {
        self.prover.clear_suspicion();
        let too_costly = |limit| Reason::TooCostly(limit).at(name, self.kind);
        self.prover.budget.walk(depth(name)).map_err(too_costly)?;
        // A DS set lives on the parent's side of its name.
        let home = if self.kind == RecordType::DS { name.base_name() } else { name.clone() };
        let apex =
            self.anchors.closest(&home).ok_or_else(|| Reason::NoAnchor.at(name, self.kind))?;
        let mut zone = self.enter_by_anchor(apex)?;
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
                return Ok(Continue(target));
            }
        }
        self.answer(&zone, name)
    }

    fn enter_by_anchor(&mut self, apex: &Name) -> Result<Rc<Zone<'a>>, Bogus> {
        let anchors = self.anchors.usable(apex, self.prover.sha1);
        if anchors.is_empty() {
            return Err(Reason::NoUsableAnchor.at(apex, RecordType::DNSKEY));
        }
        self.enter(apex, None, |key| {
            let naming = anchors.iter().filter(|anchor| anchor.matches(key));
            naming.map(|anchor| anchor.is_sha1()).min()
        })
    }

    /// Proves the key set at `apex` (RFC 4035 section 5.2). `vouched` says whether a key is named
    /// from above and, if so, whether by SHA-1 alone.
    fn enter(
        &mut self,
        apex: &Name,
        ds_step: Option<usize>,
        vouched: impl Fn(&Key) -> Option<bool>,
    ) -> Result<Rc<Zone<'a>>, Bogus> {
        let id = (apex.clone(), ds_step.is_none());
        self.prover.clear_suspicion();
        if let Some(zone) = self.zones.get(&id) {
            return Ok(zone.clone());
        }
        let bag = self.prover.bag;
        let missing = || Reason::Missing.at(apex, RecordType::DNSKEY);
        let set = bag.at(apex, RecordType::DNSKEY).first().ok_or_else(missing)?;
        let keys = Keys::new(set, self.prover.sha1);
        let entry_keys = keys.only(|key| vouched(key).is_some());
        let Some(mut signed) = self.prover.verify_as(set, &entry_keys, None)? else {
            return Err(self.prover.blame(no_entry(set, &keys, ds_step.is_none()).on(set)));
        };
        signed.weak_digest = vouched(&signed.key) == Some(true);
        let note = ds_step.is_none().then(|| "trust anchor".to_owned());
        let step = self.prover.accept(&signed, ds_step, note)?;
        self.prover.clear_suspicion();
        let denials = Denials::new(bag, apex, &mut self.prover.budget);
        let denials = denials.map_err(|limit| Reason::TooCostly(limit).on(set))?;
        let zone = Rc::new(Zone { keys, step, denials });
        self.zones.insert(id, zone.clone());
        Ok(zone)
    }

    /// The zone that `here` belongs to: a child if `zone` delegates it, or else `zone`.
    fn cross_cut(
        &mut self,
        zone: Rc<Zone<'a>>,
        here: &Name,
    ) -> Result<ControlFlow<Verdict, Rc<Zone<'a>>>, Bogus> {
        if let Some(signed) = self.exact(&zone, here, RecordType::DS)? {
            let step = self.prover.accept(&signed, Some(zone.step), None)?;
            return self.enter_by_ds(signed.set, step);
        }
        let Some(types) = self.listed(&zone, here, |types| types.is_delegation())? else {
            if !self.prover.bag.at(here, RecordType::DNSKEY).is_empty() {
                self.prover.suspect(Reason::Missing.at(here, RecordType::DS));
            }
            return Ok(Continue(zone));
        };
        if types.has(RecordType::DS) {
            return Err(self.prover.blame(Reason::Withheld.at(here, RecordType::DS)));
        }
        Ok(Break(Insecurity::UnsignedDelegation.at(here)))
    }

    fn enter_by_ds(
        &mut self,
        set: &Set,
        step: usize,
    ) -> Result<ControlFlow<Verdict, Rc<Zone<'a>>>, Bogus> {
        let all = set.rdata.iter().map(|rdata| Ds::from_rdata(rdata));
        let mut usable =
            all.collect::<Option<Vec<_>>>().ok_or_else(|| Reason::Malformed.on(set))?;
        usable.retain(|ds| ds.is_supported(self.prover.sha1));
        // RFC 4509 section 3.
        if usable.iter().any(|ds| !ds.is_sha1()) {
            usable.retain(|ds| !ds.is_sha1());
        }
        // RFC 6840 section 5.2.
        if usable.is_empty() {
            return Ok(Break(Insecurity::UnsupportedAlgorithms.at(&set.owner)));
        }
        let named: BTreeSet<_> = compact::tree(usable.iter().map(|ds| (ds.tag, ds.digest_type)));
        let usable = compact::sorted(usable);
        let zone = self.enter(&set.owner, Some(step), |key| {
            let tag = key.tag();
            let digest_types = named.range((tag, 0)..=(tag, u8::MAX));
            let mut digests = digest_types.filter_map(|&(_, kind)| key.to_ds(&set.owner, kind));
            digests.find(|ds| usable.binary_search(ds).is_ok()).map(|ds| ds.is_sha1())
        });
        zone.map(Continue)
    }

    /// Where a DNAME at `here` sends `name` (RFC 6672). A synthesised CNAME is never needed.
    fn follow_dname(
        &mut self,
        zone: &Zone<'a>,
        here: &Name,
        name: &Name,
    ) -> Result<Option<Name>, Bogus> {
        let Some(signed) = self.exact(zone, here, RecordType::DNAME)? else {
            return match self.listed(zone, here, |types| types.has(RecordType::DNAME))? {
                Some(_) => Err(self.prover.blame(Reason::Withheld.at(here, RecordType::DNAME))),
                None => Ok(None),
            };
        };
        let target = alias_target(signed.set, name)?;
        self.prover.accept(&signed, Some(zone.step), Some(format!("to {}", NameText(&target))))?;
        Ok(Some(target))
    }

    /// What `zone`, which holds `name`, says of it.
    fn answer(&mut self, zone: &Zone<'a>, name: &Name) -> Result<Outcome, Bogus> {
        let (bag, kind) = (self.prover.bag, self.kind);
        for set in bag.at(name, kind).iter().chain(bag.at(name, RecordType::CNAME)) {
            let Some((signed, expansion)) = self.exact_or_wildcard(zone, set)? else { continue };
            let target = (set.kind != kind).then(|| alias_target(set, name)).transpose()?;
            if let Some((labels, _)) = expansion {
                let note = format!("from {}", NameText(&wildcard(name, labels)));
                self.prover.accept(&signed, Some(zone.step), Some(note))?;
            }
            if let Some((labels, Gap::OptOut)) = expansion {
                return Ok(Break(Insecurity::OptOut.at(&name.trim_to(labels + 1))));
            }
            let note = target.as_ref().map(|target| format!("to {}", NameText(target)));
            self.prover.accept(&signed, Some(zone.step), note)?;
            let secure = || SecureSet { owner: name.clone(), kind, rdata: set.rdata.clone() };
            return Ok(target.map_or_else(|| Break(Verdict::Secure(secure())), Continue));
        }
        let denied =
            denial::prove(self.prover, zone, |denier, prover| denier.deny(prover, name, kind))?;
        denied.map(Break).ok_or_else(|| self.prover.blame(Reason::Unproved.at(name, kind)))
    }

    /// A signed `set`. If a wildcard made it, also the labels of the wildcard's parent and the
    /// proof that no closer name exists (RFC 4035 section 5.3.4, RFC 5155 section 8.8).
    fn exact_or_wildcard(
        &mut self,
        zone: &Zone<'a>,
        set: &'a Set,
    ) -> Result<Option<(Signed<'a>, Option<Expansion>)>, Bogus> {
        if let Some(signed) = self.prover.verify_as(set, &zone.keys, None)? {
            return Ok(Some((signed, None)));
        }
        let claimed = set.signatures.iter().filter_map(|signature| set.expansion(signature));
        let allowed =
            claimed.filter(|&labels| may_expand(set.kind) && labels >= depth(zone.name()));
        let mut allowed = compact::sorted(allowed);
        allowed.dedup();
        for labels in allowed.into_iter().rev() {
            let Some(signed) = self.prover.verify_as(set, &zone.keys, Some(labels))? else {
                continue;
            };
            let next_closer = set.owner.trim_to(labels + 1);
            let gap = denial::prove(self.prover, zone, |denier, prover| {
                Ok(denier.gap(prover, &next_closer)?.filter(|&gap| gap != Gap::EmptyNonTerminal))
            })?;
            match gap {
                Some(gap) => return Ok(Some((signed, Some((labels, gap))))),
                None => self.prover.suspect(Reason::UnprovedWildcard.on(set)),
            }
        }
        self.prover.suspect(unsigned(set, &zone.keys));
        Ok(None)
    }

    fn exact(
        &mut self,
        zone: &Zone<'a>,
        owner: &Name,
        kind: RecordType,
    ) -> Result<Option<Signed<'a>>, Bogus> {
        let set = self.prover.bag.at(owner, kind).first();
        set.map_or(Ok(None), |set| self.prover.verify(set, zone))
    }

    /// The types that `zone` lists for `name`, if they are `wanted`.
    fn listed(
        &mut self,
        zone: &Zone<'a>,
        name: &Name,
        wanted: fn(Types) -> bool,
    ) -> Result<Option<Types<'a>>, Bogus> {
        denial::prove(self.prover, zone, |denier, prover| denier.matching(prover, name, wanted))
    }
}

type Expansion = (usize, Gap);

/// Types that shape the tree or its proofs mean nothing from a wildcard (RFC 4592 section 4).
fn may_expand(kind: RecordType) -> bool {
    use RecordType::{DNAME, DNSKEY, DS, NS, NSEC, NSEC3, SOA};
    ![DNAME, DNSKEY, DS, NS, NSEC, NSEC3, SOA].contains(&kind)
}

fn alias_target(set: &Set, name: &Name) -> Result<Name, Bogus> {
    let target = match set.rdata.as_slice() {
        [rdata] => redirect(name, &set.owner, rdata),
        _ => None,
    };
    target.ok_or_else(|| Reason::BadAlias.on(set))
}

/// Why no signature on a key set was worth checking.
fn no_entry(set: &Set, keys: &Keys, anchored: bool) -> Reason {
    let unfit = set.signatures.iter().find_map(|signature| {
        Some(Reason::UnfitKey { tag: signature.tag, why: keys.why_unfit(signature)? })
    });
    match unfit {
        Some(reason) => reason,
        None if set.signatures.is_empty() => Reason::Unsigned,
        None if anchored => Reason::NotSignedByAnchor,
        None => Reason::NotSignedByDsKey,
    }
}
