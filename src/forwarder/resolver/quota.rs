//! Divides the room for waiting queries, so that one noisy client cannot take it all.
//!
//! A socket may hold as many places as are still free, so half when alone, and a host three
//! times as many. Programs on one host, or behind one forwarder, differ only by their sockets.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};

/// Clients are counted in this many buckets, so memory does not grow with their number.
const BUCKET_BITS: u32 = 10;
const HOST_FACTOR: usize = 3;

/// How many places each client holds, of those that there are.
pub struct ClientQuota {
    pub capacity: usize,
    taken: usize,
    by_socket: Vec<u16>,
    by_host: Vec<u16>,
    /// Secret and odd, so that a client cannot choose whose bucket it falls in.
    multiplier: u64,
}

impl ClientQuota {
    pub fn new(capacity: usize) -> Self {
        let (buckets, multiplier) = (vec![0; 1 << BUCKET_BITS], RandomState::new().hash_one(0) | 1);
        Self { capacity, taken: 0, by_socket: buckets.clone(), by_host: buckets, multiplier }
    }

    /// The places that all clients hold together.
    pub fn taken(&self) -> usize {
        self.taken
    }

    /// Whether the client may take one more.
    pub fn has_room_for(&self, client: SocketAddr) -> bool {
        let (free, (socket, host)) =
            (self.capacity.saturating_sub(self.taken), self.buckets(client));
        usize::from(self.by_socket[socket]) < free
            && usize::from(self.by_host[host]) < HOST_FACTOR * free
    }

    /// Charges the client for one place.
    pub fn take(&mut self, client: SocketAddr) {
        let (socket, host) = self.buckets(client);
        self.taken += 1;
        self.by_socket[socket] += 1;
        self.by_host[host] += 1;
    }

    /// Undoes one [`Self::take`].
    pub fn give_back(&mut self, client: SocketAddr) {
        let (socket, host) = self.buckets(client);
        self.taken -= 1;
        self.by_socket[socket] -= 1;
        self.by_host[host] -= 1;
    }

    fn buckets(&self, client: SocketAddr) -> (usize, usize) {
        let host = match client.ip() {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64 ^ ip.to_bits() as u64,
        };
        let bucket =
            |value: u64| (value.wrapping_mul(self.multiplier) >> (64 - BUCKET_BITS)) as usize;
        (bucket(host ^ u64::from(client.port()) << 32), bucket(host))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(quota: &mut ClientQuota, clients: impl Iterator<Item = ([u8; 4], u16)>) -> usize {
        for client in clients.map(SocketAddr::from) {
            if quota.has_room_for(client) {
                quota.take(client);
            }
        }
        quota.taken()
    }

    #[test]
    fn noise_leaves_room_for_others_and_the_total_holds() {
        let mut quota = ClientQuota { multiplier: 0x9e37_79b9_7f4a_7c15, ..ClientQuota::new(1000) };
        assert_eq!(fill(&mut quota, (0..5000).map(|_| ([127, 0, 0, 1], 1))), 500);
        assert_eq!(fill(&mut quota, (2..5000).map(|port| ([127, 0, 0, 1], port))), 750);
        assert_eq!(
            fill(&mut quota, (0..5000u16).map(|host| ([10, 0, (host >> 8) as u8, host as u8], 1))),
            1000
        );
        quota.give_back(([127, 0, 0, 1], 1).into());
        assert_eq!(quota.taken(), 999);
    }
}
