//! A zone's keys, and which of them may sign.

use std::collections::{BTreeMap, BTreeSet};

use hickory_proto::rr::Name;

use super::bag::Set;
use super::key::Unfit;
use super::nsec::Denials;
use super::rrsig::Rrsig;
use super::{Key, Sha1};
use crate::values::compact;

/// A zone whose key set has been proved.
pub struct Zone<'a> {
    pub keys: Keys,
    /// The key set's place on the path.
    pub step: usize,
    pub denials: Denials<'a>,
}

impl Zone<'_> {
    pub fn name(&self) -> &Name {
        &self.keys.zone
    }
}

/// Keys by algorithm and tag, which several may share (RFC 4035 section 5.3.1).
#[derive(Clone)]
pub struct Keys {
    pub zone: Name,
    fit: BTreeMap<(u8, u16), Vec<Key>>,
    unfit: BTreeMap<(u8, u16), Unfit>,
}

impl Keys {
    pub fn new(set: &Set, sha1: Sha1) -> Self {
        let all = keys_in(set);
        // A revoked key signs nothing else (RFC 5011 section 2.1), not even under other flags.
        let revoked: BTreeSet<_> =
            compact::tree(all.iter().filter(|key| key.is_revoked()).map(Key::material));
        let (mut fit, mut unfit) = (Vec::new(), BTreeMap::new());
        for key in &all {
            let revoked = revoked.contains(&key.material()).then_some(Unfit::Revoked);
            match key.fitness(sha1).err().or(revoked) {
                Some(why) => _ = unfit.insert((key.algorithm(), key.tag()), why),
                None => fit.push(key.clone()),
            }
        }
        Self { unfit, ..Self::of(&set.owner, fit) }
    }

    /// Just these keys, whatever their flags.
    pub fn of(zone: &Name, keys: Vec<Key>) -> Self {
        let mut fit = BTreeMap::<_, Vec<_>>::new();
        keys.into_iter()
            .for_each(|key| fit.entry((key.algorithm(), key.tag())).or_default().push(key));
        Self { zone: zone.clone(), fit, unfit: BTreeMap::new() }
    }

    pub fn only(&self, mut keep: impl FnMut(&Key) -> bool) -> Self {
        let mut keys = self.clone();
        keys.fit.values_mut().for_each(|keys| keys.retain(&mut keep));
        keys
    }

    /// The keys that could have made `signature`.
    pub fn candidates(&self, signature: &Rrsig) -> &[Key] {
        let keys = self.fit.get(&(signature.algorithm, signature.tag));
        keys.filter(|_| signature.signer == self.zone).map_or(&[], Vec::as_slice)
    }

    pub fn why_unfit(&self, signature: &Rrsig) -> Option<Unfit> {
        self.unfit.get(&(signature.algorithm, signature.tag)).copied()
    }
}

pub fn keys_in(set: &Set) -> Vec<Key> {
    set.rdata.iter().filter_map(|rdata| Key::from_rdata(rdata)).collect()
}
