//! Key pairs and the signatures that they make.

use std::collections::BTreeSet;
use std::sync::Arc;

use hickory_proto::dnssec::rdata::DNSKEY;
use hickory_proto::rr::{Name, RecordType};
use ring::digest;
use ring::rand::SystemRandom;
use ring::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair};

use super::{Rr, name, name_bytes, wire};

/// A key pair. Tests may change the public fields to break one rule at a time.
#[derive(Clone)]
pub struct Key {
    pub flags: u16,
    pub protocol: u8,
    pub algorithm: u8,
    pub public: Vec<u8>,
    pub sign: Arc<SignFn>,
}

type SignFn = dyn Fn(&[u8]) -> Vec<u8> + Send + Sync;

impl Key {
    /// An Ed25519 key-signing key, always the same for one `seed`.
    pub fn new(seed: &str) -> Self {
        let seed = digest::digest(&digest::SHA256, seed.as_bytes());
        let pair = Ed25519KeyPair::from_seed_unchecked(seed.as_ref()).unwrap();
        let public = pair.public_key().as_ref().to_vec();
        let sign = Arc::new(move |data: &[u8]| pair.sign(data).as_ref().to_vec());
        Self { flags: 257, protocol: 3, algorithm: 15, public, sign }
    }

    /// A random P-384 key-signing key: the slowest kind to check.
    pub fn p384() -> Self {
        let (scheme, random) = (&signature::ECDSA_P384_SHA384_FIXED_SIGNING, SystemRandom::new());
        let secret = EcdsaKeyPair::generate_pkcs8(scheme, &random).unwrap();
        let pair = EcdsaKeyPair::from_pkcs8(scheme, secret.as_ref(), &random).unwrap();
        let public = pair.public_key().as_ref()[1..].to_vec();
        let sign = Arc::new(move |data: &[u8]| pair.sign(&random, data).unwrap().as_ref().to_vec());
        Self { flags: 257, protocol: 3, algorithm: 14, public, sign }
    }

    pub fn with_flags(&self, flags: u16) -> Self {
        Self { flags, ..self.clone() }
    }

    pub fn revoked(&self) -> Self {
        self.with_flags(self.flags | 0x80)
    }

    pub fn rdata(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[self.protocol, self.algorithm], &self.public].concat()
    }

    pub fn tag(&self) -> u16 {
        DNSKEY::calculate_key_tag_internal(&self.rdata())
    }

    pub fn dnskey(&self, zone: &str) -> Rr {
        Rr::new(zone, RecordType::DNSKEY, self.rdata())
    }

    /// With a SHA-256 digest.
    pub fn ds(&self, zone: &str) -> Rr {
        self.ds_with(zone, 2, &digest::SHA256)
    }

    pub fn ds_with(&self, zone: &str, digest_type: u8, hash: &'static digest::Algorithm) -> Rr {
        let digest = digest::digest(hash, &[name_bytes(&name(zone)), self.rdata()].concat());
        let rdata = [&self.tag().to_be_bytes(), &[self.algorithm, digest_type], digest.as_ref()];
        Rr::new(zone, RecordType::DS, rdata.concat())
    }

    /// A line for a trust anchor file.
    pub fn anchor_line(&self, zone: &str) -> String {
        let digest = data_encoding::HEXUPPER.encode(&self.ds(zone).rdata[4..]);
        format!("{zone} IN DS {} {} 2 {digest}\n", self.tag(), self.algorithm)
    }

    /// Signs for `zone`, from the first time in `valid` to the second.
    pub fn signer(&self, zone: &str, valid: (i64, i64)) -> Signer {
        Signer { key: self.clone(), zone: name(zone), valid, labels: None }
    }
}

/// A key with the zone and the times that it signs for.
#[derive(Clone)]
pub struct Signer {
    pub key: Key,
    pub zone: Name,
    pub valid: (i64, i64),
    /// The labels field, if not the right one for the owner.
    pub labels: Option<u8>,
}

impl Signer {
    /// The RRSIG over `set`, whose names must be in lower case.
    pub fn sign(&self, set: &[Rr]) -> Rr {
        let Rr { owner, kind, ttl, .. } = set[0].clone();
        let (inception, expiration) = (self.valid.0 as u32, self.valid.1 as u32);
        let mut rdata = u16::from(kind).to_be_bytes().to_vec();
        rdata.extend([self.key.algorithm, self.labels.unwrap_or(owner.num_labels())]);
        rdata.extend([ttl, expiration, inception].map(u32::to_be_bytes).concat());
        rdata.extend(self.key.tag().to_be_bytes());
        rdata.extend(name_bytes(&self.zone));
        let sorted = Vec::from_iter(BTreeSet::from_iter(set.iter().cloned()));
        rdata.extend((self.key.sign)(&[&rdata[..], &wire(&sorted)].concat()));
        Rr { owner, kind: RecordType::RRSIG, ttl, rdata }
    }

    /// `set` and its RRSIG.
    pub fn signed(&self, set: &[Rr]) -> Vec<Rr> {
        [set, &[self.sign(set)]].concat()
    }
}
