//! The UDP sockets of one plain route.
//!
//! A query gets a new socket, so that the kernel gives it a random port. Once there are
//! [`PLAIN_SOCKETS`], further queries share them, so that slow names hold up no others.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::{Rc, Weak};

use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Notify;

use super::random_id;
use crate::forwarder::upstream::limits::PLAIN_SOCKETS;

/// Servers are told 1232 bytes; a datagram that fills this is taken as truncated.
pub const LONGEST_DATAGRAM: usize = 4096;

#[derive(Default)]
pub struct Ports(RefCell<Vec<Weak<Port>>>);

/// Connected, so only the server is heard.
struct Port {
    server: SocketAddr,
    socket: UdpSocket,
    trays: RefCell<Vec<Rc<Tray>>>,
}

/// Holds the newest datagram with one ID.
struct Tray {
    id: u16,
    datagram: Cell<Option<Vec<u8>>>,
    filled: Notify,
}

/// The use of one random ID on one port.
pub struct Channel {
    port: Rc<Port>,
    tray: Rc<Tray>,
}

impl Ports {
    pub fn channel_to(&self, server: SocketAddr) -> io::Result<Channel> {
        let port = self.port_to(server)?;
        let id = loop {
            let id = random_id()?;
            if port.trays.borrow().iter().all(|tray| tray.id != id) {
                break id;
            }
        };
        let tray = Rc::new(Tray { id, datagram: Cell::default(), filled: Notify::new() });
        port.trays.borrow_mut().push(tray.clone());
        Ok(Channel { port, tray })
    }

    fn port_to(&self, server: SocketAddr) -> io::Result<Rc<Port>> {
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
        socket.connect(server)?;
        socket.set_nonblocking(true)?;
        let socket = UdpSocket::from_std(socket)?;
        let port = Rc::new(Port { server, socket, trays: RefCell::default() });
        ports.push(Rc::downgrade(&port));
        Ok(port)
    }
}

impl Channel {
    pub fn id(&self) -> u16 {
        self.tray.id
    }

    pub async fn send(&self, query: &[u8]) -> io::Result<()> {
        self.port.socket.send(query).await.map(drop)
    }

    /// The next datagram with this ID. Whoever reads one from the port puts it in its tray.
    pub async fn receive(&self) -> io::Result<Vec<u8>> {
        let Port { socket, trays, .. } = &*self.port;
        loop {
            if let Some(datagram) = self.tray.datagram.take() {
                return Ok(datagram);
            }
            // Unlike `recv`, this holds no buffer while it waits.
            let read = socket.async_io(Interest::READABLE | Interest::ERROR, || {
                let mut buffer = [0; LONGEST_DATAGRAM];
                let length = (&*SockRef::from(socket)).read(&mut buffer)?;
                Ok(buffer[..length].to_vec())
            });
            let datagram = tokio::select! {
                () = self.tray.filled.notified() => continue,
                datagram = read => datagram?,
            };
            let is_owner = |tray: &&Rc<Tray>| datagram.starts_with(&tray.id.to_be_bytes());
            if let Some(tray) = trays.borrow().iter().find(is_owner) {
                tray.datagram.set(Some(datagram));
                tray.filled.notify_one();
            }
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.port.trays.borrow_mut().retain(|tray| tray.id != self.tray.id);
    }
}
