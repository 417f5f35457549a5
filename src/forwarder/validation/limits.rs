//! What validating answers may cost. The work on one answer is capped in `proof`.

use std::time::Duration;

/// An answer that is still not judged after this long is given up. Its clients have long gone.
pub const DEADLINE: Duration = Duration::from_secs(15);

/// The replies that wait to be judged, and the keys fetched for them, take at most this much.
pub const HELD_BYTES: usize = 6 << 20;
/// A reply longer than this is taken only while little is held, so that a zone with huge replies
/// leaves room for all others.
pub const LARGE_REPLY: usize = 4096;
pub const HELD_BYTES_FOR_LARGE: usize = 1 << 20;

/// With this many fetches in hand, only those that an answer cannot do without are sent. There is
/// at most one of those under way for each pending query.
pub const SPECULATIVE_FETCHES: usize = 512;
/// A fetched reply serves other answers for this long. After that the zone cache has its gist.
pub const FETCH_LIFE: Duration = Duration::from_secs(1);
/// This many fetches that proved nothing are kept for their life, so that many names in a broken
/// zone do not each fetch its keys (RFC 9520 section 3.4).
pub const FRUITLESS_FETCHES: usize = 32;

/// Sites are spread over this many queues, which take turns, so that a costly one delays few.
pub const QUEUES: usize = 16;

/// The clock and the anchors are looked at when a query comes, at most this often.
pub const REVIEW_GAP: Duration = Duration::from_millis(250);
/// An upstream that strips DNSSEC records is passed over for this long, if there is another.
pub const STRIPPER_PAUSE: Duration = Duration::from_secs(300);

/// Counts the bytes that are held against [`HELD_BYTES`].
#[derive(Default)]
pub struct Budget(usize);

impl Budget {
    /// Returns whether there was room for a reply of this size.
    pub fn take(&mut self, size: usize) -> bool {
        let most = if size > LARGE_REPLY { HELD_BYTES_FOR_LARGE } else { HELD_BYTES };
        let fits = self.0 + size <= most;
        self.0 += if fits { size } else { 0 };
        fits
    }

    pub fn give_back(&mut self, size: usize) {
        self.0 -= size;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_replies_leave_room_for_small_ones() {
        let mut budget = Budget::default();
        assert_eq!((0..100).filter(|_| budget.take(1 << 16)).count(), 16);
        assert_eq!((0..10_000).filter(|_| budget.take(1024)).count(), 5 << 10);
        budget.give_back(1024);
        assert!(budget.take(1024) && !budget.take(1));
    }
}
