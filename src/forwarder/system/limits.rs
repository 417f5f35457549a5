//! Caps on what a network or a script can make the daemon hold.

use std::time::Duration;

/// Offers that are followed. A laptop has a handful of links, with two or three sources each.
pub const OFFERS: usize = 32;
/// Reverse zones of one link. A prefix that ends inside a label takes up to 128.
pub const REVERSE_ZONES: usize = 256;
/// Suffixes that scripts have added, so that one which never drops any is told.
pub const SCRIPT_SUFFIXES: usize = 1024;
/// Domains that networks add to the search list, each of which slows every failing lookup.
pub const SEARCH_DOMAINS: usize = 6;
/// How long `status --check` waits for an upstream. The control socket allows five seconds.
pub const CHECK_TIME: Duration = Duration::from_millis(4500);
