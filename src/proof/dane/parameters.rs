//! The three numbers that begin a TLSA record (RFC 6698 section 2.1).

use std::fmt;

/// Whether a record names the server or an issuer, and whether the CA store must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    PkixTa = 0,
    PkixEe = 1,
    DaneTa = 2,
    DaneEe = 3,
}

/// Whether a record covers a whole certificate or only its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selector {
    Cert = 0,
    Spki = 1,
}

/// How a record holds what it covers. Digests are ordered by strength.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Matching {
    Full = 0,
    Sha256 = 1,
    Sha512 = 2,
}

/// One of the three numbers that begin a record.
pub trait Parameter: Copy + 'static {
    /// What the RFC calls the field.
    const TITLE: &str;
    /// The values in use, from 0 up, with their mnemonics (RFC 7218).
    const KNOWN: &[(Self, &str)];

    /// `None` for a value that is not in use.
    fn from_code(code: u8) -> Option<Self> {
        Self::KNOWN.get(usize::from(code)).map(|&(value, _)| value)
    }
}

impl Parameter for Usage {
    const TITLE: &str = "usage";
    const KNOWN: &[(Self, &str)] = &[
        (Self::PkixTa, "PKIX-TA"),
        (Self::PkixEe, "PKIX-EE"),
        (Self::DaneTa, "DANE-TA"),
        (Self::DaneEe, "DANE-EE"),
    ];
}

impl Parameter for Selector {
    const TITLE: &str = "selector";
    const KNOWN: &[(Self, &str)] = &[(Self::Cert, "Cert"), (Self::Spki, "SPKI")];
}

impl Parameter for Matching {
    const TITLE: &str = "matching type";
    const KNOWN: &[(Self, &str)] =
        &[(Self::Full, "Full"), (Self::Sha256, "SHA2-256"), (Self::Sha512, "SHA2-512")];
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::KNOWN[*self as usize].1)
    }
}
