//! UDP and TCP from clients.

pub mod bind;
pub mod connection_limit;
mod limits;
mod tcp;
mod udp;

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::rc::Rc;

use bind::BindError;
use tcp::TcpClients;
use tokio::task::JoinSet;

use crate::forwarder::resolver::Resolver;
use crate::sys;
use crate::values::compact;

/// Sockets that are bound and not yet served.
pub struct Sockets {
    /// The entry of `listen` that they are for; `None` if the service manager bound them.
    configured: Option<SocketAddr>,
    udp: Vec<UdpSocket>,
    tcp: Vec<TcpListener>,
}

impl Sockets {
    /// The service manager's sockets if it passed any, and otherwise those for `listen`.
    pub fn open(listen: &[SocketAddr]) -> io::Result<Vec<Self>> {
        let (udp, tcp) = sys::service::inherited_sockets()?;
        if udp.is_empty() && tcp.is_empty() {
            return Self::bind(listen, listen).map_err(io::Error::other);
        }
        Ok(vec![Self { configured: None, udp, tcp }])
    }

    fn bind(addresses: &[SocketAddr], all: &[SocketAddr]) -> Result<Vec<Self>, BindError> {
        let is_optional = |address: SocketAddr| {
            address.ip() == std::net::Ipv6Addr::LOCALHOST && all.iter().any(SocketAddr::is_ipv4)
        };
        let bind = |&address: &SocketAddr| match bind::udp_and_tcp(address) {
            Ok((udp, tcp)) => {
                Some(Ok(Self { configured: Some(address), udp: vec![udp], tcp: vec![tcp] }))
            }
            Err(error) if error.is_missing_address() && is_optional(address) => None,
            Err(error) => Some(Err(error)),
        };
        addresses.iter().filter_map(bind).collect()
    }
}

/// All that serves clients. Dropping it closes the listening sockets.
pub struct Listeners {
    resolver: Rc<Resolver>,
    tcp_clients: Rc<TcpClients>,
    running: Vec<Running>,
}

struct Running {
    configured: Option<SocketAddr>,
    bound: Vec<SocketAddr>,
    _tasks: JoinSet<()>,
}

impl Listeners {
    pub fn start(
        sockets: Vec<Sockets>,
        resolver: Rc<Resolver>,
        tcp_clients: usize,
    ) -> io::Result<Self> {
        let mut listeners =
            Self { resolver, tcp_clients: TcpClients::new(tcp_clients), running: Vec::new() };
        listeners.running = sockets
            .into_iter()
            .map(|sockets| listeners.serve(sockets))
            .collect::<io::Result<_>>()?;
        Ok(listeners)
    }

    /// Opens the new addresses and closes those that went; on an error, nothing changes.
    pub fn reconfigure(&mut self, listen: &[SocketAddr], tcp_clients: usize) -> io::Result<()> {
        if self.running.iter().all(|running| running.configured.is_some()) {
            let is_new = |&address: &SocketAddr| {
                self.running.iter().all(|running| running.configured != Some(address))
            };
            let new: Vec<SocketAddr> = listen.iter().copied().filter(is_new).collect();
            let sockets = Sockets::bind(&new, listen).map_err(io::Error::other)?;
            let started: Vec<Running> = sockets
                .into_iter()
                .map(|sockets| self.serve(sockets))
                .collect::<io::Result<_>>()?;
            self.running.retain(|running| {
                running.configured.is_some_and(|address| listen.contains(&address))
            });
            self.running.extend(started);
        }
        self.tcp_clients.connections.set_capacity(tcp_clients);
        Ok(())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.running.iter().flat_map(|running| running.bound.clone()).collect()
    }

    fn serve(&self, sockets: Sockets) -> io::Result<Running> {
        let (mut bound, mut tasks) = (Vec::new(), JoinSet::new());
        for socket in sockets.udp {
            bound.push(socket.local_addr()?);
            tasks.spawn_local(compact::task(udp::serve(socket, self.resolver.clone())?));
        }
        for listener in sockets.tcp {
            let address = listener.local_addr()?;
            if !bound.contains(&address) {
                bound.push(address);
            }
            let listener = tokio::net::TcpListener::from_std(listener)?;
            tasks.spawn_local(compact::task(
                self.tcp_clients.clone().accept(listener, self.resolver.clone()),
            ));
        }
        Ok(Running { configured: sockets.configured, bound, _tasks: tasks })
    }
}
