//! Why a server's certificates were not accepted.

use std::fmt;

use crate::values::time::{WallTime, Window};

/// The reason, in words for the log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    #[error("no TLSA record matches the server's certificates")]
    NoRecordMatches,
    #[error("the server's raw public key matches no TLSA record of usage 3 and selector 1")]
    RawPublicKey,
    #[error("the server sent no certificate whose key can be read")]
    Unreadable,
    #[error("the certificate is not valid for {0}")]
    WrongName(String),
    /// Nothing but the time is wrong with the path.
    #[error("the certificate path expired {until}, before {at}")]
    Expired { until: WallTime, at: WallTime },
    /// Nothing but the time is wrong with the path.
    #[error("the certificate path is not valid until {from}, after {at}")]
    NotYetValid { from: WallTime, at: WallTime },
    #[error("the certificate path is invalid: {0}")]
    Path(PathFault),
    #[error("the CA store cannot be used: {0}")]
    NoAuthorities(String),
}

impl Mismatch {
    /// Whether a wrong clock would explain it.
    pub fn is_about_dates(&self) -> bool {
        matches!(self, Self::Expired { .. } | Self::NotYetValid { .. })
    }

    /// For a sound path whose dates, `valid`, lie outside `when`.
    pub(super) fn dates(valid: Window, when: Window) -> Self {
        if valid.until < when.from {
            Self::Expired { until: valid.until, at: when.from }
        } else {
            Self::NotYetValid { from: valid.from, at: when.until }
        }
    }

    /// Of two failed attempts, the one that came closer to success.
    pub(super) fn or_closer(self, other: Self) -> Self {
        if self == Self::NoRecordMatches || other.is_about_dates() { other } else { self }
    }
}

impl From<webpki::Error> for Mismatch {
    fn from(error: webpki::Error) -> Self {
        Self::Path(PathFault::Webpki(error))
    }
}

/// What is wrong with a certificate path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathFault {
    Webpki(webpki::Error),
    KeyUsage,
    Dates,
}

impl fmt::Display for PathFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use webpki::Error::*;
        f.write_str(match self {
            Self::KeyUsage => "a certificate's key usage forbids the use that is made of it",
            Self::Dates => "a certificate is out of date, and no other time would mend the path",
            Self::Webpki(error) => match error {
                UnknownIssuer => "it leads to no trusted issuer",
                CaUsedAsEndEntity => "the server's own certificate is marked as a CA",
                EndEntityUsedAsCa => "an issuer is not a CA",
                PathLenConstraintViolated => "it is longer than an issuer allows",
                NameConstraintViolation => "an issuer may not vouch for the certificate's names",
                RequiredEkuNotFoundContext(_) => "a certificate is not meant for TLS servers",
                InvalidSignatureForPublicKey
                | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
                    "a certificate was not signed by the trusted issuer's key"
                }
                UnsupportedSignatureAlgorithmContext(_) => "a signature algorithm is not supported",
                other => return write!(f, "{other}"),
            },
        })
    }
}
