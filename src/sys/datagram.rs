//! UDP in batches, with each reply leaving from the address that its query was sent to.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::socket::{setsockopt, sockopt};

use super::platform;

/// Datagrams in one system call.
pub(super) const BATCH: usize = 32;
/// Above the size that we announce. The rest of a longer datagram is lost.
pub(super) const LONGEST_RECEIVED: usize = 1536;

/// Where a reply goes, and which address it leaves from.
#[derive(Clone, Copy, Debug)]
pub struct ReturnPath {
    pub peer: SocketAddr,
    /// Which of our addresses was asked, on a wildcard socket.
    pub(super) local: Option<IpAddr>,
}

impl From<SocketAddr> for ReturnPath {
    fn from(peer: SocketAddr) -> Self {
        Self { peer, local: None }
    }
}

/// Has a socket tell which address each datagram was sent to, if `local` is a wildcard.
pub fn report_destinations(socket: &impl AsFd, local: IpAddr) -> io::Result<()> {
    match local {
        ip if !ip.is_unspecified() => Ok(()),
        IpAddr::V4(_) => Ok(setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?),
        IpAddr::V6(_) => Ok(setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?),
    }
}

/// One batch of received datagrams.
pub struct Inbox {
    buffers: Vec<u8>,
    received: Vec<(usize, ReturnPath)>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { buffers: vec![0; BATCH * LONGEST_RECEIVED], received: Vec::new() }
    }
}

impl Inbox {
    /// Replaces the contents with what waits on a non-blocking socket.
    pub fn receive(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.received.clear();
        platform::receive(socket, self.buffers.as_chunks_mut().0, &mut self.received)
    }

    /// Whether more may be waiting.
    pub fn is_full(&self) -> bool {
        self.received.len() == BATCH
    }

    /// Each datagram of the batch, with the way back to its sender.
    pub fn datagrams(&self) -> impl Iterator<Item = (&[u8], ReturnPath)> {
        let buffers = self.buffers.chunks(LONGEST_RECEIVED);
        buffers.zip(&self.received).map(|(buffer, &(length, path))| (&buffer[..length], path))
    }
}

/// Datagrams that wait to be sent together.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    datagrams: Vec<(Range<usize>, ReturnPath)>,
}

impl Outbox {
    /// Queues the datagram that `write` appends, and sends the queue when it is full.
    pub fn push(&mut self, socket: &impl AsFd, path: ReturnPath, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.datagrams.push((start..self.bytes.len(), path));
        if self.datagrams.len() == BATCH {
            self.send(socket);
        }
    }

    /// A datagram that the kernel refuses is dropped, as the network might have done.
    pub fn send(&mut self, socket: &impl AsFd) {
        let mut rest = &self.datagrams[..];
        while !rest.is_empty() {
            let sent = platform::send(socket.as_fd(), &self.bytes, rest).unwrap_or(0);
            rest = &rest[sent.max(1)..];
        }
        self.bytes.clear();
        self.datagrams.clear();
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;

    #[test]
    fn replies_leave_from_the_address_asked() {
        let server = UdpSocket::bind("0.0.0.0:0").unwrap();
        let client = UdpSocket::bind("127.0.0.1:0").unwrap();
        client.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        let port = server.local_addr().unwrap().port();
        let (mut inbox, mut outbox) = (Inbox::default(), Outbox::default());
        for last in [7, 9] {
            let asked = SocketAddr::from(([127, 0, 0, last], port));
            client.send_to(&[last], asked).unwrap();
            // The first datagram is there already, as on a socket from the service manager.
            report_destinations(&server, server.local_addr().unwrap().ip()).unwrap();
            inbox.receive(server.as_fd()).unwrap();
            for (datagram, path) in inbox.datagrams() {
                let unreachable = ReturnPath { peer: ([127, 0, 0, 1], 0).into(), ..path };
                outbox.push(&server, unreachable, |out| out.push(0));
                outbox.push(&server, path, |out| out.extend(datagram));
            }
            outbox.send(&server);
            let mut reply = [0];
            assert_eq!((client.recv_from(&mut reply).unwrap().1, reply), (asked, [last]));
        }
    }
}
