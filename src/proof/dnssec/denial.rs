//! What a zone's NSEC and NSEC3 records prove (RFC 4035 section 5.4, RFC 5155 section 8).

use hickory_proto::rr::{Name, RecordType};

use super::bag::Set;
use super::nsec::{Nsec, Nsec3, Parameters, Types};
use super::prover::{Prover, Signed};
use super::verdict::{Absence, Denied, Insecure, Insecurity};
use super::zone::Zone;
use super::{Absent, Bogus, Reason, depth, wildcard};
use crate::dns::zonefile::NameText;

/// One chain of denial records in one zone. A proof is drawn from a single chain.
pub struct Denier<'a, 'z> {
    zone: &'z Zone<'a>,
    scheme: Scheme<'a, 'z>,
    /// The records used so far, each with what it shows.
    evidence: Vec<(Signed<'a>, String)>,
}

#[derive(Clone, Copy)]
enum Scheme<'a, 'z> {
    Nsec(&'z [Nsec<'a>]),
    Nsec3(Parameters<'a>, &'z [Nsec3<'a>]),
}

/// What is proved of a name that has no record of its own in the chain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gap {
    /// Neither the name nor anything below it exists.
    Void,
    /// The name exists only as the parent of others.
    EmptyNonTerminal,
    /// The name may be an unsigned delegation (RFC 5155 section 6).
    OptOut,
}

/// Tries `proof` on each of the zone's chains, and accepts the records of the first that works.
pub fn prove<'a, 'z, T>(
    prover: &mut Prover<'a>,
    zone: &'z Zone<'a>,
    proof: impl Fn(&mut Denier<'a, 'z>, &mut Prover<'a>) -> Result<Option<T>, Bogus>,
) -> Result<Option<T>, Bogus> {
    let hashed = zone.denials.nsec3.iter();
    let hashed = hashed.map(|(&parameters, records)| Scheme::Nsec3(parameters, records));
    for scheme in [Scheme::Nsec(&zone.denials.nsec)].into_iter().chain(hashed) {
        let mut denier = Denier { zone, scheme, evidence: Vec::new() };
        if let Some(proved) = proof(&mut denier, prover)? {
            for (signed, note) in denier.evidence {
                prover.accept(&signed, zone.step, Some(note))?;
            }
            return Ok(Some(proved));
        }
    }
    if let Some((set, iterations)) = zone.denials.too_slow {
        prover.suspect(Reason::TooManyIterations(iterations).on(set));
    }
    Ok(None)
}

impl<'a> Denier<'a, '_> {
    /// Proves that `name` has no records of type `kind`, or that it may be unsigned.
    pub fn deny(
        &mut self,
        prover: &mut Prover<'a>,
        name: &Name,
        kind: RecordType,
    ) -> Result<Option<Denied>, Bogus> {
        let absent = |how| Denied::Absent(Absent { name: name.clone(), kind, how });
        if let Some(types) = self.matching(prover, name, |_| true)? {
            return Ok(lacks(prover, types, name, kind).then(|| absent(Absence::NoData)));
        }
        let Some((encloser, gap)) = self.closest_encloser(prover, name)? else { return Ok(None) };
        match gap {
            Gap::EmptyNonTerminal => return Ok(Some(absent(Absence::NoData))),
            Gap::OptOut => return Ok(Some(Denied::Insecure(opted_out(name, encloser)))),
            Gap::Void => {}
        }
        let source = wildcard(name, encloser);
        let types = match self.matching(prover, &source, |types| !types.is_delegation())? {
            Some(types) => types,
            None => match self.gap(prover, &source)? {
                Some(Gap::EmptyNonTerminal) => Types::NONE,
                Some(Gap::Void | Gap::OptOut) => return Ok(Some(absent(Absence::NoName))),
                None => return Ok(None),
            },
        };
        Ok(lacks(prover, types, &source, kind).then(|| absent(Absence::WildcardNoData)))
    }

    /// Proves that `name` lies in an opt-out span (RFC 5155 section 8.6).
    pub fn opt_out(
        &mut self,
        prover: &mut Prover<'a>,
        name: &Name,
    ) -> Result<Option<Insecure>, Bogus> {
        let Scheme::Nsec3(..) = self.scheme else { return Ok(None) };
        let span = self.closest_encloser(prover, name)?.filter(|&(_, gap)| gap == Gap::OptOut);
        Ok(span.map(|(encloser, _)| opted_out(name, encloser)))
    }

    /// The labels of the closest ancestor of `name` that exists, and what lies just below it.
    fn closest_encloser(
        &mut self,
        prover: &mut Prover<'a>,
        name: &Name,
    ) -> Result<Option<(usize, Gap)>, Bogus> {
        if let Scheme::Nsec(records) = self.scheme {
            let cover = self.nsec_cover(prover, records, name)?;
            return Ok(cover.map(|nsec| (nsec.closest_encloser(name), nsec_gap(nsec, name))));
        }
        // RFC 5155 section 8.3.
        for labels in (depth(self.zone.name())..depth(name)).rev() {
            match self.matching(prover, &name.trim_to(labels), |_| true)? {
                Some(types) if types.ends_authority() => break,
                Some(_) => {
                    let gap = self.gap(prover, &name.trim_to(labels + 1))?;
                    return Ok(gap.map(|gap| (labels, gap)));
                }
                None => {}
            }
        }
        Ok(None)
    }

    /// The types at `name`, from its own record. Only a record that is `wanted` is verified.
    pub fn matching(
        &mut self,
        prover: &mut Prover<'a>,
        name: &Name,
        wanted: impl Fn(Types) -> bool,
    ) -> Result<Option<Types<'a>>, Bogus> {
        let apex = name == self.zone.name();
        let wanted = |&(_, types): &(&Set, Types)| types.suit(apex) && wanted(types);
        let candidates: Vec<_> = match self.scheme {
            Scheme::Nsec(records) => {
                let from = &records[records.partition_point(|nsec| nsec.set.owner < *name)..];
                let own = &from[..from.partition_point(|nsec| nsec.set.owner == *name)];
                own.iter().map(|nsec| (nsec.set, nsec.types)).filter(wanted).collect()
            }
            Scheme::Nsec3(parameters, records) => {
                let hash = prover.hash(parameters, name)?;
                let from = &records[records.partition_point(|nsec3| nsec3.hash < hash)..];
                let own = from.iter().take_while(|nsec3| nsec3.hash == hash);
                own.map(|nsec3| (nsec3.set, nsec3.types)).filter(wanted).collect()
            }
        };
        self.first_signed(prover, candidates, "matches", name)
    }

    /// What the record that covers `name` proves.
    pub fn gap(&mut self, prover: &mut Prover<'a>, name: &Name) -> Result<Option<Gap>, Bogus> {
        match self.scheme {
            Scheme::Nsec(records) => {
                Ok(self.nsec_cover(prover, records, name)?.map(|nsec| nsec_gap(nsec, name)))
            }
            Scheme::Nsec3(parameters, records) => {
                let hash = prover.hash(parameters, name)?;
                let covers = records.iter().filter(|nsec3| nsec3.covers(hash));
                let gap = |nsec3: &Nsec3| if nsec3.opt_out { Gap::OptOut } else { Gap::Void };
                self.first_signed(
                    prover,
                    covers.map(|nsec3| (nsec3.set, gap(nsec3))),
                    "covers",
                    name,
                )
            }
        }
    }

    fn nsec_cover<'r>(
        &mut self,
        prover: &mut Prover<'a>,
        records: &'r [Nsec<'a>],
        name: &Name,
    ) -> Result<Option<&'r Nsec<'a>>, Bogus> {
        let covers = records.iter().rev().filter(|nsec| nsec.covers(name));
        self.first_signed(prover, covers.map(|nsec| (nsec.set, nsec)), "covers", name)
    }

    fn first_signed<T>(
        &mut self,
        prover: &mut Prover<'a>,
        candidates: impl IntoIterator<Item = (&'a Set, T)>,
        verb: &str,
        name: &Name,
    ) -> Result<Option<T>, Bogus> {
        for (set, found) in candidates {
            if let Some(signed) = prover.verify(set, self.zone)? {
                self.evidence.push((signed, format!("{verb} {}", NameText(name))));
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

fn opted_out(name: &Name, encloser: usize) -> Insecure {
    Insecurity::OptOut.at(&name.trim_to(encloser + 1))
}

fn nsec_gap(cover: &Nsec, name: &Name) -> Gap {
    if name.zone_of(&cover.next) { Gap::EmptyNonTerminal } else { Gap::Void }
}

/// Whether the `types` at `name` rule out an answer of type `kind`.
fn lacks(prover: &mut Prover, types: Types, name: &Name, kind: RecordType) -> bool {
    // An alias would have answered too (RFC 6840 section 4.3).
    if let Some(listed) = [kind, RecordType::CNAME].into_iter().find(|&kind| types.has(kind)) {
        prover.suspect(Reason::Withheld.at(name, listed));
        return false;
    }
    if kind == RecordType::ANY && types.has_data() {
        return false;
    }
    // At a cut the parent speaks for DS alone (RFC 6840 section 4.1).
    kind == RecordType::DS || !types.is_delegation()
}
