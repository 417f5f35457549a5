//! Whom a handshake is with, and what it may be authenticated by.

use std::fmt;

use hickory_proto::rr::Name;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::proof::dane::{self, Peer};

/// What a TLSA set and a pin belong to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Service {
    /// The TLSA base name, fully qualified.
    pub name: Name,
    pub port: u16,
}

impl Service {
    /// `_port._tcp.name` (RFC 6698 section 3); `None` if that is too long for a name.
    pub fn tlsa_name(&self) -> Option<Name> {
        let mut name = self.name.prepend_label(&b"_tcp"[..]).ok()?;
        name.set_fqdn(true);
        name.prepend_label(format!("_{}", self.port).as_bytes()).ok()
    }

    /// The same service however its name was spelt.
    pub(super) fn canonical(&self) -> Self {
        let mut name = self.name.to_lowercase();
        name.set_fqdn(true);
        Self { name, port: self.port }
    }

    /// The name as people write it: ASCII, without the final dot.
    pub fn host(&self) -> String {
        self.name.to_ascii().trim_end_matches('.').to_owned()
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host(), self.port)
    }
}

/// What may stand in for a stapled chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Auth {
    /// Nothing.
    #[default]
    Chain,
    /// The same chain, fetched by queries inside the connection (RFC 8310 section 8.2.1).
    ChainOrQuery,
    /// A certificate from a certificate authority.
    ChainOrPkix,
    /// A public key that the config lists.
    ChainOrKey,
}

impl fmt::Display for Auth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Chain => "chain",
            Self::ChainOrQuery => "chain-or-query",
            Self::ChainOrPkix => "chain-or-pkix",
            Self::ChainOrKey => "chain-or-key",
        })
    }
}

/// SHA-256 of a SubjectPublicKeyInfo (RFC 7858 section 4.2).
pub type KeyDigest = [u8; 32];

/// An upstream's `auth`, with the keys that `chain-or-key` accepts.
#[derive(Clone, Debug)]
pub struct AuthRule {
    pub auth: Auth,
    pub keys: Vec<KeyDigest>,
}

impl From<Auth> for AuthRule {
    fn from(auth: Auth) -> Self {
        Self { auth, keys: Vec::new() }
    }
}

/// The digest of the server's own key. The handshake proves that it holds that one and no other.
pub fn key_digest(peer: &Peer) -> Option<KeyDigest> {
    let of = |key: &[u8]| digest(&SHA256, key).as_ref().try_into().ok();
    match peer {
        Peer::Certificates(sent) => of(&dane::public_key(sent.first()?)?),
        Peer::RawPublicKey(key) => of(key),
    }
}
