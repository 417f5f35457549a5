//! Collects a chain by asking DNS questions (RFC 9102 section 3, RFC 8310 section 8.2.1).
//!
//! The questions for a name and for all its ancestors go out together, and the replies are read
//! from the anchor down, so that nothing below an unsigned cut can fail it.
//!
//! No signature is checked here, and expired ones are kept: judging is the validator's job. The
//! resolver that answers may be hostile, so the questions and the bytes are bounded.

mod error;
mod limits;
mod proof;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

use hickory_proto::rr::{Name, RecordType};

pub use self::error::{Cause, Error};
use self::limits::{
    MAX_ALIASES, MAX_CHAIN_BYTES, MAX_GUESSED_QUESTIONS, MAX_GUESSED_ZONES, MAX_QUESTIONS,
    MAX_READ_BYTES,
};
use self::proof::{Proof, Says};
use crate::dns::wire::record::Record;
use crate::proof::answer::{Ask, Questions, Reply, Step, is_service_label};
use crate::proof::dnssec::{Chain, Sha1, claims_unsigned_cut, depth, home, redirect};

/// Collects the records of type `kind` at `name`, or the proof that they are absent or unsigned,
/// with every key up to the closest of `anchor_zones`. The chain always fits an extension.
///
/// It takes one round trip, and one more for all the aliases. `ask` returns the raw response to a
/// query with the DO and CD bits. It is called for several questions at once, those that turn out
/// needless are dropped unanswered, and any time limit is its own or the caller's.
pub async fn collect(
    ask: impl AsyncFn(Name, RecordType) -> io::Result<Vec<u8>>,
    name: &Name,
    kind: RecordType,
    anchor_zones: &[Name],
) -> Result<Chain, Error> {
    let collector = Collector {
        questions: Questions::new(&ask),
        anchor_zones,
        asked: BTreeMap::new(),
        read_bytes: 0,
        records: BTreeSet::new(),
        bytes: 0,
    };
    collector.follow(Ask::new(name, kind)).await
}

struct Collector<'a> {
    questions: Questions<'a>,
    anchor_zones: &'a [Name],
    /// No question is sent twice, as a key set that changed meanwhile would merge into neither.
    asked: BTreeMap<Ask, Asked>,
    read_bytes: usize,
    records: BTreeSet<Record>,
    bytes: usize,
}

enum Asked {
    Sent,
    Read(Rc<Reply>),
    Failed,
}

/// What the reply to a DS question makes of a name.
enum Cut {
    Signed,
    /// Signed with SHA-1, which some clients check and others take for unsigned.
    Outdated,
    Unsigned,
    None,
}

impl<'a> Collector<'a> {
    /// Asks anew for each alias's target, as not every server follows aliases to their end.
    async fn follow(mut self, mut ask: Ask) -> Result<Chain, Error> {
        for _ in 0..=MAX_ALIASES {
            match self.descend(&ask).await? {
                Some(target) => ask = Ask::new(&target, ask.kind),
                None => return Ok(self.records.into_iter().collect()),
            }
        }
        Err(Cause::TooManyAliases.at(&ask))
    }

    /// Adds the way from the anchor to the answer, and returns the target if that is an alias.
    async fn descend(&mut self, ask: &Ask) -> Result<Option<Name>, Error> {
        let home = home(&ask.name, ask.kind);
        let anchor = self.anchor_of(ask).ok_or_else(|| Cause::NoAnchor.at(ask))?;
        self.guess(ask);
        // A failure counts only if no unsigned cut turns up, and the first explains the rest.
        let (reply, mut fault) = match self.reply(ask).await {
            Ok(reply) => (Some(reply), None),
            Err(error) => (None, Some(error)),
        };
        reply.iter().for_each(|reply| self.guess_for_aliases(reply));
        let (mut zone, mut may_stop, mut doubtful) = (anchor.clone(), false, None);
        for labels in depth(anchor)..=depth(&home) {
            let here = home.trim_to(labels);
            let cut = if here == *anchor { Ok(Cut::Signed) } else { self.cut(&zone, &here).await };
            match cut {
                Ok(Cut::Unsigned) => return Ok(None),
                Ok(Cut::Outdated) => may_stop = true,
                Ok(Cut::Signed) => {}
                Ok(Cut::None) => continue,
                Err(error) => {
                    fault = fault.or(Some(error));
                    continue;
                }
            }
            zone = here;
            let keys = match self.keys(&zone).await {
                Ok(keys) => keys,
                Err(_) if may_stop => return Ok(None),
                Err(error) => return Err(fault.unwrap_or(error)),
            };
            let proof = reply.as_ref().map_or(Ok(None), |reply| Proof::by(&zone, reply, anchor));
            match proof.map_err(|cause| cause.at(ask)) {
                Ok(Some(proof)) if proof.may_be_signed_by(&keys) => return self.finish(proof, ask),
                // Perhaps a leftover in an unsigned zone further down.
                Ok(proof) => doubtful = proof,
                Err(error) => fault = fault.or(Some(error)),
            }
        }
        match doubtful {
            Some(proof) => self.finish(proof, ask),
            None if may_stop => Ok(None),
            None => Err(fault.unwrap_or_else(|| Cause::Unproved.at(ask))),
        }
    }

    /// Adds what `zone` says of a cut at `here`, if it says that there is one.
    async fn cut(&mut self, zone: &Name, here: &Name) -> Result<Cut, Error> {
        let ask = Ask::new(here, RecordType::DS);
        let reply = self.reply(&ask).await?;
        let proof = Proof::by(zone, &reply, zone).map_err(|cause| cause.at(&ask))?;
        let proof = proof.ok_or_else(|| Cause::Unproved.at(&ask))?;
        let cut = match proof.says {
            Says::Data if proof.names_a_key(Sha1::Unsupported) => Cut::Signed,
            Says::Data if proof.names_a_key(Sha1::Accept) => Cut::Outdated,
            Says::Data => Cut::Unsigned,
            Says::Denial if claims_unsigned_cut(&proof.records, zone, here) => Cut::Unsigned,
            Says::Denial | Says::Alias(_) => return Ok(Cut::None),
        };
        self.keep(&proof, &ask).map(|()| cut)
    }

    /// Adds the key set of `zone`.
    async fn keys(&mut self, zone: &Name) -> Result<Proof, Error> {
        let ask = Ask::new(zone, RecordType::DNSKEY);
        let reply = self.reply(&ask).await?;
        let proof = Proof::by(zone, &reply, zone).map_err(|cause| cause.at(&ask))?;
        let proof = proof.filter(|proof| proof.says == Says::Data);
        let proof = proof.ok_or_else(|| Cause::Unproved.at(&ask))?;
        self.keep(&proof, &ask).map(|()| proof)
    }

    fn finish(&mut self, proof: Proof, ask: &Ask) -> Result<Option<Name>, Error> {
        self.keep(&proof, ask)?;
        Ok(match proof.says {
            Says::Alias(target) => Some(target),
            Says::Data | Says::Denial => None,
        })
    }

    fn keep(&mut self, proof: &Proof, ask: &Ask) -> Result<(), Error> {
        for record in proof.records.iter().filter(|&record| self.records.insert(record.clone())) {
            let mut encoded = Vec::new();
            record.encode(&mut encoded);
            self.bytes += encoded.len();
        }
        if self.bytes > MAX_CHAIN_BYTES { Err(Cause::TooLarge.at(ask)) } else { Ok(()) }
    }

    /// Sends `ask`, and the questions for each of its ancestors that may be a zone.
    fn guess(&mut self, ask: &Ask) {
        let (Some(anchor), home) = (self.anchor_of(ask), home(&ask.name, ask.kind)) else { return };
        let ancestors = (depth(anchor) + 1..=depth(&home)).map(|labels| home.trim_to(labels));
        let zones = ancestors.take_while(|zone| !is_service_label(zone)).take(MAX_GUESSED_ZONES);
        let pairs = zones.flat_map(|zone| {
            [RecordType::DS, RecordType::DNSKEY].map(|kind| Ask::new(&zone, kind))
        });
        for ask in [ask.clone(), Ask::new(anchor, RecordType::DNSKEY)].into_iter().chain(pairs) {
            if self.asked.len() < MAX_GUESSED_QUESTIONS && !self.asked.contains_key(&ask) {
                self.questions.send(&ask);
                self.asked.insert(ask, Asked::Sent);
            }
        }
    }

    /// Sends the questions for every name that the aliases in `reply` lead to.
    fn guess_for_aliases(&mut self, reply: &Reply) {
        let mut name = reply.ask.name.clone();
        for _ in (0..MAX_ALIASES).filter(|_| reply.ask.kind != RecordType::CNAME) {
            let (Step::Cname(alias) | Step::Dname(alias)) = reply.step(&name, &Name::root()) else {
                return;
            };
            let Some(target) = redirect(&name, &alias.owner, &alias.rdata) else { return };
            self.guess(&Ask::new(&target, reply.ask.kind));
            name = target;
        }
    }

    async fn reply(&mut self, ask: &Ask) -> Result<Rc<Reply>, Error> {
        match self.asked.get(ask) {
            Some(Asked::Read(reply)) => return Ok(reply.clone()),
            Some(Asked::Failed) => return Err(Cause::Unproved.at(ask)),
            None if self.asked.len() >= MAX_QUESTIONS => {
                return Err(Cause::TooManyQuestions.at(ask));
            }
            Some(Asked::Sent) | None => {}
        }
        let bytes = self.questions.take(ask).await.map_err(Cause::from);
        let reply = bytes.and_then(|bytes| Ok(Rc::new(Reply::to(ask, &bytes)?)));
        self.read_bytes += reply.as_ref().map_or(0, |reply| reply.size);
        let kept = reply.as_ref().ok().filter(|_| self.read_bytes <= MAX_READ_BYTES);
        self.asked.insert(ask.clone(), kept.cloned().map_or(Asked::Failed, Asked::Read));
        match reply {
            Ok(_) if self.read_bytes > MAX_READ_BYTES => Err(Cause::TooLarge.at(ask)),
            reply => reply.map_err(|cause| cause.at(ask)),
        }
    }

    fn anchor_of(&self, ask: &Ask) -> Option<&'a Name> {
        let home = home(&ask.name, ask.kind);
        self.anchor_zones.iter().filter(|zone| zone.zone_of(&home)).max()
    }
}
