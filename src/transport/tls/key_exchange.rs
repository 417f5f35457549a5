//! Which key exchanges are offered, and X25519MLKEM768 (draft-ietf-tls-ecdhe-mlkem), which ring
//! lacks.
//!
//! Each of its shares, and its secret, is the ML-KEM-768 part followed by the X25519 part. The
//! result is safe while either part is, so a flaw in the `ml-kem` crate leaves X25519's protection.

use ml_kem::ml_kem_768::{DecapsulationKey, EncapsulationKey};
use ml_kem::{Decapsulate, KeyExport};
use ring::rand::{SecureRandom, SystemRandom};
use rustls::client::{KeyShareSelection, KeyShareSelector};
use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
use rustls::crypto::{ActiveKeyExchange, CompletedKeyExchange, SharedSecret, SupportedKxGroup};
use rustls::ffdhe_groups::FfdheGroup;
use rustls::{Error, NamedGroup, PeerMisbehaved, ProtocolVersion};

const X25519_SHARE: usize = 32;
const INVALID_SHARE: Error = Error::PeerMisbehaved(PeerMisbehaved::InvalidKeyShare);

/// The groups of both ends, the preferred first.
pub static GROUPS: [&dyn SupportedKxGroup; 4] = [&X25519MlKem768, X25519, SECP256R1, SECP384R1];

/// The shares in a client's first hello. A server that wants another costs a round trip.
#[derive(Debug)]
pub struct FirstShares;

impl KeyShareSelector for FirstShares {
    /// A server built on rustls takes P-384 over X25519, whichever share it was sent.
    fn select_key_shares(
        &self,
        _: Option<usize>,
        groups: &[&'static dyn SupportedKxGroup],
    ) -> KeyShareSelection {
        (0..groups.len())
            .filter(|&index| groups[index].name() != NamedGroup::secp256r1)
            .fold(KeyShareSelection::new(), KeyShareSelection::with)
    }
}

/// The groups that a server lets rustls choose from, given those that the client sent shares for.
/// Only the hybrid is worth asking for a second hello.
pub fn server_groups(shared: &[u16]) -> Vec<&'static dyn SupportedKxGroup> {
    let [hybrid, classical @ ..] = GROUPS;
    let is_shared = |group: &&dyn SupportedKxGroup| shared.contains(&group.name().into());
    match classical.into_iter().find(is_shared) {
        Some(group) => vec![hybrid, group],
        None => GROUPS.to_vec(),
    }
}

/// The hybrid group, for both ends.
#[derive(Debug)]
struct X25519MlKem768;

impl SupportedKxGroup for X25519MlKem768 {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let (ml_kem, x25519) = (DecapsulationKey::from_seed(random()?.into()), X25519.start()?);
        let share = [&ml_kem.encapsulation_key().to_bytes(), x25519.pub_key()].concat();
        Ok(Box::new(Offer { ml_kem, x25519, share }))
    }

    /// The server's whole part.
    fn start_and_complete(&self, client_share: &[u8]) -> Result<CompletedKeyExchange, Error> {
        let (key, x25519) = client_share.split_last_chunk::<X25519_SHARE>().ok_or(INVALID_SHARE)?;
        // This is the check of the key that FIPS 203 section 7.2 asks for.
        let key = key.try_into().ok().and_then(|key| EncapsulationKey::new(key).ok());
        let (ciphertext, secret) =
            key.ok_or(INVALID_SHARE)?.encapsulate_deterministic(&random()?.into());
        let x25519 = X25519.start_and_complete(x25519)?;
        Ok(CompletedKeyExchange {
            group: self.name(),
            pub_key: [&ciphertext[..], &x25519.pub_key].concat(),
            secret: [&secret, x25519.secret.secret_bytes()].concat().into(),
        })
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }

    fn usable_for_version(&self, version: ProtocolVersion) -> bool {
        version == ProtocolVersion::TLSv1_3
    }

    /// The default would link the tables of the finite-field groups.
    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }
}

/// A client's keys, until the server's share has come.
struct Offer {
    ml_kem: DecapsulationKey,
    x25519: Box<dyn ActiveKeyExchange>,
    share: Vec<u8>,
}

impl ActiveKeyExchange for Offer {
    fn complete(self: Box<Self>, server_share: &[u8]) -> Result<SharedSecret, Error> {
        let (ciphertext, x25519) =
            server_share.split_last_chunk::<X25519_SHARE>().ok_or(INVALID_SHARE)?;
        let secret = self.ml_kem.decapsulate(ciphertext.try_into().map_err(|_| INVALID_SHARE)?);
        Ok([&secret, self.x25519.complete(x25519)?.secret_bytes()].concat().into())
    }

    /// The X25519 part is offered by itself too, so that a server which knows only that need
    /// not ask for a second hello.
    fn hybrid_component(&self) -> Option<(NamedGroup, &[u8])> {
        Some((NamedGroup::X25519, self.x25519.pub_key()))
    }

    fn complete_hybrid_component(self: Box<Self>, share: &[u8]) -> Result<SharedSecret, Error> {
        self.x25519.complete(share)
    }

    fn pub_key(&self) -> &[u8] {
        &self.share
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }
}

fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| Error::FailedToGetRandomBytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_reach_one_fresh_secret() {
        let client = X25519MlKem768.start().unwrap();
        let [server, other] = [(); 2].map(|()| X25519MlKem768.start_and_complete(client.pub_key()));
        let (server, other) = (server.unwrap(), other.unwrap());
        assert_eq!((client.pub_key().len(), server.pub_key.len()), (1184 + 32, 1088 + 32));
        assert_eq!(client.hybrid_component().unwrap().1, &client.pub_key()[1184..]);
        let secret = client.complete(&server.pub_key).unwrap();
        assert_eq!(secret.secret_bytes(), server.secret.secret_bytes());
        let halves = |secret: &SharedSecret| secret.secret_bytes().as_chunks::<32>().0.to_vec();
        let ([a, b], [c, d]) = (&halves(&secret)[..], &halves(&other.secret)[..]) else {
            panic!("the secret is not 64 bytes");
        };
        assert!(a != c && b != d);
    }

    #[test]
    fn shares_of_the_wrong_length_or_form_are_refused() {
        let good = X25519MlKem768.start().unwrap().pub_key().to_vec();
        let unreduced = [&[0xff; 1184], &good[1184..]].concat();
        let small_order = [&good[..1184], &[0; 32]].concat();
        for share in [&[], &good[1..], &[&good[..], &[0]].concat(), &unreduced, &small_order] {
            assert_eq!(X25519MlKem768.start_and_complete(share).err(), Some(INVALID_SHARE));
        }
        for share in [&[][..], &[1; 1119], &[1; 1121], &[0; 1120]] {
            assert_eq!(X25519MlKem768.start().unwrap().complete(share).err(), Some(INVALID_SHARE));
        }
    }
}
