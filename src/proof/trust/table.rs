//! Accept or refuse: the whole policy, as one table.

use super::Auth;

/// What the server's chain came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shown {
    /// A secure TLSA set that the certificate matches.
    Match,
    /// A secure TLSA set that it does not match.
    Mismatch,
    /// A secure TLSA set with no usable record.
    NoneUsable,
    /// A bogus, expired or incomplete chain.
    Bogus,
    /// Proof that there is no TLSA set, or that its zone is unsigned.
    Denial,
    /// No chain, from a server that promised one.
    NothingThoughPinned,
    Nothing,
}

/// What to do with the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Accept,
    /// Accept if a certificate authority vouches for the server.
    Pkix,
    /// Accept if the config lists the server's key.
    Key,
    Query,
    Refuse,
}

/// What to do with the server's pin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PinAction {
    /// To the lifetime in the extension, where zero clears.
    Set,
    Clear,
    Keep,
}

/// RFC 9102 sections 6 and 7.
pub(super) fn decide(shown: Shown, auth: Auth) -> (Action, PinAction) {
    use Action::{Accept, Key, Pkix, Query, Refuse};
    use PinAction::{Clear, Keep, Set};

    let (chain, chain_or_query, chain_or_pkix, pin) = match shown {
        Shown::Match => (Accept, Accept, Accept, Set),
        Shown::Mismatch => (Refuse, Refuse, Refuse, Keep),
        Shown::NoneUsable => (Refuse, Refuse, Pkix, Keep),
        Shown::Bogus => (Refuse, Refuse, Refuse, Keep),
        Shown::Denial => (Refuse, Refuse, Pkix, Clear),
        Shown::NothingThoughPinned => (Refuse, Refuse, Refuse, Keep),
        Shown::Nothing => (Refuse, Query, Pkix, Keep),
    };
    match auth {
        Auth::Chain => (chain, pin),
        Auth::ChainOrQuery => (chain_or_query, pin),
        Auth::ChainOrKey if chain_or_pkix == Pkix => (Key, pin),
        Auth::ChainOrPkix | Auth::ChainOrKey => (chain_or_pkix, pin),
    }
}
