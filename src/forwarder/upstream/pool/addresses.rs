//! The order in which an upstream's addresses are tried.

use std::net::SocketAddr;

/// A ring that starts with IPv6 and takes the two families in turn (RFC 8305 section 4).
pub struct Addresses(Vec<SocketAddr>);

impl Addresses {
    pub fn new(addresses: &[SocketAddr]) -> Self {
        let (mut left, mut ring) = (addresses.to_vec(), Vec::<SocketAddr>::new());
        while !left.is_empty() {
            let wants_ipv6 = ring.last().is_none_or(SocketAddr::is_ipv4);
            let next = left.iter().position(|address| address.is_ipv6() == wants_ipv6);
            ring.push(left.remove(next.unwrap_or(0)));
        }
        Self(ring)
    }

    /// The first is tried first.
    pub fn in_order(&self) -> &[SocketAddr] {
        &self.0
    }

    /// Turns the ring so that the next attempt starts with `address`.
    pub fn put_first(&mut self, address: SocketAddr) {
        self.turn(address, 0);
    }

    /// Turns the ring so that the next attempt tries `address` last.
    pub fn put_last(&mut self, address: SocketAddr) {
        self.turn(address, 1);
    }

    fn turn(&mut self, to: SocketAddr, further: usize) {
        if let Some(index) = self.0.iter().position(|&address| address == to) {
            self.0.rotate_left(index + further);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns_wherever_the_ring_starts() {
        let [a, b, c, d] = ["192.0.2.1:1", "192.0.2.2:1", "[2001:db8::1]:1", "[2001:db8::2]:1"]
            .map(|text| text.parse().unwrap());
        let mut addresses = Addresses::new(&[a, b, c, d]);
        assert_eq!(addresses.in_order(), [c, a, d, b]);
        addresses.put_first(b);
        assert_eq!(addresses.in_order(), [b, c, a, d]);
        addresses.put_last(b);
        assert_eq!(addresses.in_order(), [c, a, d, b]);
    }
}
