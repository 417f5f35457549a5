//! Why an upstream gave no answer, sorted by where the remedy lies.

use std::fmt;
use std::rc::Rc;

use serde::Serialize;

use crate::dns::wire::edns::{ErrorCode, ExtendedError};
use crate::values::text::Escaped;

/// Where the fault lies, in the order of how much each tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum FailureKind {
    /// This machine has no route.
    Offline,
    Network,
    /// The peer spoke, but not TLS or DNS as it should.
    Protocol,
    Authentication,
    Config,
    Clock,
}

impl fmt::Display for FailureKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Offline => "offline",
            Self::Network => "network",
            Self::Protocol => "protocol",
            Self::Authentication => "authentication",
            Self::Config => "config",
            Self::Clock => "clock",
        })
    }
}

/// Why there is no answer, in words for the log, `status` and the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub struct Failure {
    pub kind: FailureKind,
    /// Whether a network that holds its guests at a login page would cause it.
    pub like_a_portal: bool,
    text: Rc<str>,
}

impl Failure {
    /// `text` may come from the network, and is escaped.
    pub fn new(kind: FailureKind, text: impl fmt::Display) -> Self {
        let like_a_portal = matches!(kind, FailureKind::Network | FailureKind::Protocol);
        Self { kind, like_a_portal, text: Escaped(text).to_string().into() }
    }

    /// An error on the way to `peer`.
    pub fn from_io(peer: impl fmt::Display, error: &std::io::Error) -> Self {
        use std::io::ErrorKind::{AddrNotAvailable, NetworkDown, NetworkUnreachable};
        let offline = matches!(error.kind(), NetworkUnreachable | NetworkDown | AddrNotAvailable);
        Self::new(
            if offline { FailureKind::Offline } else { FailureKind::Network },
            format_args!("{peer}: {error}"),
        )
    }

    /// None of `servers` has answered, and no more is known.
    pub fn no_answer_from(servers: impl IntoIterator<Item: fmt::Display>) -> Self {
        let names: Vec<String> = servers.into_iter().map(|server| server.to_string()).collect();
        Self::new(
            FailureKind::Network,
            format_args!("no answer from {} in time", names.join(" or ")),
        )
    }

    /// For a reply. The codes for DNSSEC failures are not used: a
    /// client would blame the name that it asked for.
    pub fn extended_error(&self) -> ExtendedError<'_> {
        let code = match self.kind {
            FailureKind::Offline | FailureKind::Network => ErrorCode::NETWORK_ERROR,
            FailureKind::Protocol => ErrorCode::NO_REACHABLE_AUTHORITY,
            FailureKind::Authentication | FailureKind::Config | FailureKind::Clock => {
                ErrorCode::OTHER
            }
        };
        code.because(&self.text)
    }
}
