//! The UDP sockets of one plain route.
//!
//! A query gets a new socket, so that the kernel gives it a random port. Once there are
//! [`PLAIN_SOCKETS`], further queries share them, so that slow names hold up no others.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::{Rc, Weak};

use ring::rand::{self, SystemRandom};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Notify;

use crate::forwarder::upstream::limits::PLAIN_SOCKETS;
use crate::sys;

/// Servers are told 1232 bytes; a datagram that fills this is taken as truncated.
pub const LONGEST_DATAGRAM: usize = 4096;

/// The sockets that are in use.
#[derive(Default)]
pub struct Ports(RefCell<Vec<Weak<Port>>>);

/// Connected, so only the server is heard.
struct Port {
    server: SocketAddr,
    socket: UdpSocket,
    slots: RefCell<Vec<Rc<Slot>>>,
}

/// Holds the newest datagram with one ID.
struct Slot {
    id: u16,
    datagram: Cell<Option<Vec<u8>>>,
    filled: Notify,
}

/// The use of one random ID on one port.
pub struct Channel {
    port: Rc<Port>,
    slot: Rc<Slot>,
}

impl Ports {
    /// A socket to `server`, and an ID that no other query has on it.
    pub fn channel_to(&self, server: SocketAddr, interface: Option<&str>) -> io::Result<Channel> {
        let port = self.port_to(server, interface)?;
        let id = loop {
            let id = random_id()?;
            if port.slots.borrow().iter().all(|slot| slot.id != id) {
                break id;
            }
        };
        let slot = Rc::new(Slot { id, datagram: Cell::default(), filled: Notify::new() });
        port.slots.borrow_mut().push(slot.clone());
        Ok(Channel { port, slot })
    }

    fn port_to(&self, server: SocketAddr, interface: Option<&str>) -> io::Result<Rc<Port>> {
        let mut ports = self.0.borrow_mut();
        ports.retain(|port| port.strong_count() > 0);
        if ports.len() >= PLAIN_SOCKETS {
            let fitting = ports.iter().flat_map(Weak::upgrade).filter(|port| port.server == server);
            if let Some(port) = fitting.min_by_key(Rc::strong_count) {
                return Ok(port);
            }
        }
        let any: IpAddr = match server {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = std::net::UdpSocket::bind((any, 0))?;
        interface.map(|name| sys::bind_to_interface(&socket, name)).transpose()?;
        socket.connect(server)?;
        socket.set_nonblocking(true)?;
        let socket = UdpSocket::from_std(socket)?;
        let port = Rc::new(Port { server, socket, slots: RefCell::default() });
        ports.push(Rc::downgrade(&port));
        Ok(port)
    }
}

impl Channel {
    /// The message ID that the query must carry.
    pub fn id(&self) -> u16 {
        self.slot.id
    }

    /// Sends `query` from the port on which its answer is awaited.
    pub async fn send(&self, query: &[u8]) -> io::Result<()> {
        self.port.socket.send(query).await.map(drop)
    }

    /// The next datagram with this ID. Whoever reads one from the port puts it in its slot.
    pub async fn receive(&self) -> io::Result<Vec<u8>> {
        let Port { socket, slots, .. } = &*self.port;
        loop {
            if let Some(datagram) = self.slot.datagram.take() {
                return Ok(datagram);
            }
            // Unlike `recv`, this holds no buffer while it waits.
            let read = socket.async_io(Interest::READABLE | Interest::ERROR, || {
                let mut buffer = [0; LONGEST_DATAGRAM];
                let length = (&*SockRef::from(socket)).read(&mut buffer)?;
                Ok(buffer[..length].to_vec())
            });
            let datagram = tokio::select! {
                () = self.slot.filled.notified() => continue,
                datagram = read => datagram?,
            };
            let is_owner = |slot: &&Rc<Slot>| datagram.starts_with(&slot.id.to_be_bytes());
            if let Some(slot) = slots.borrow().iter().find(is_owner) {
                slot.datagram.set(Some(datagram));
                slot.filled.notify_one();
            }
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.port.slots.borrow_mut().retain(|slot| slot.id != self.slot.id);
    }
}

/// A query ID that nobody can guess.
pub fn random_id() -> io::Result<u16> {
    let bytes =
        rand::generate(&SystemRandom::new()).map_err(|_| io::Error::other("no random numbers"))?;
    Ok(u16::from_ne_bytes(bytes.expose()))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_socket_leaves_by_its_interface_or_not_at_all() {
        let server = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let channel = |name| Ports::default().channel_to(server.local_addr().unwrap(), Some(name));
        let bound = channel("lo").unwrap();
        assert_eq!(SockRef::from(&bound.port.socket).device().unwrap(), Some(b"lo".to_vec()));
        assert!(channel("absent0").is_err());
    }
}
