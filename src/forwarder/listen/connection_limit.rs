//! Accepts TCP clients into a bounded table, from which the idlest goes first.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use super::limits::{ACCEPT_PAUSE, HOST_SHARE, RESERVED_DESCRIPTORS, TCP_SEND_BUFFER};
use crate::sys;
use crate::values::compact;
use crate::values::time::Uptime;

#[derive(Default)]
pub struct ConnectionLimit {
    capacity: Cell<usize>,
    taken: RefCell<Vec<Rc<Holder>>>,
}

struct Holder {
    host: IpAddr,
    /// Whether it waits for us, and when it last made progress. The least is the idlest.
    activity: Cell<(bool, Uptime)>,
    task: OnceCell<AbortHandle>,
}

/// A client's place in the table, given up on drop.
pub struct Permit {
    connections: Rc<ConnectionLimit>,
    holder: Rc<Holder>,
}

impl ConnectionLimit {
    pub fn new(capacity: usize) -> Rc<Self> {
        let connections = Rc::new(Self::default());
        connections.set_capacity(capacity);
        connections
    }

    /// Lowered where clients could otherwise take the descriptors that reaching upstream needs.
    pub fn set_capacity(&self, capacity: usize) {
        let limit = sys::service::descriptor_limit();
        let spare = limit.saturating_sub(RESERVED_DESCRIPTORS).max(limit / 4);
        self.capacity.set(capacity.min(spare).max(1));
    }

    /// Runs `serve` as a local task for each client that `admit` accepts. Never returns.
    pub async fn accept<F: Future<Output = ()> + 'static>(
        self: Rc<Self>,
        listener: TcpListener,
        admit: impl Fn(SocketAddr) -> bool,
        serve: impl Fn(TcpStream, SocketAddr, Permit) -> F,
    ) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) if admit(peer) => {
                    let host = host_of(peer);
                    while self.taken.borrow().len() >= self.capacity.get() {
                        self.evict(Some(host));
                    }
                    let _ = stream.set_nodelay(true);
                    let _ = socket2::SockRef::from(&stream).set_send_buffer_size(TCP_SEND_BUFFER);
                    let holder = Rc::new(Holder {
                        host,
                        activity: Cell::new((false, sys::uptime())),
                        task: OnceCell::new(),
                    });
                    self.taken.borrow_mut().push(holder.clone());
                    let permit = Permit { connections: self.clone(), holder: holder.clone() };
                    let _ = holder.task.set(
                        tokio::task::spawn_local(compact::task(serve(stream, peer, permit)))
                            .abort_handle(),
                    );
                }
                Ok(_) => {}
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a TCP client, so the idlest is dropped: {error}");
                    self.evict(None);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
            // Lets an evicted client close and the new one speak.
            tokio::task::yield_now().await;
        }
    }

    /// A host that has its share already displaces only itself.
    fn evict(&self, newcomer: Option<IpAddr>) {
        let mut taken = self.taken.borrow_mut();
        let is_own = |index: &usize| Some(taken[*index].host) == newcomer;
        let has_share = (0..taken.len()).filter(is_own).count() > self.capacity.get() / HOST_SHARE;
        let idlest = (0..taken.len())
            .filter(|index| !has_share || is_own(index))
            .min_by_key(|&index| taken[index].activity.get());
        if let Some(task) =
            idlest.map(|index| taken.swap_remove(index)).as_ref().and_then(|gone| gone.task.get())
        {
            task.abort();
        }
    }
}

/// An IPv6 host has a whole /64.
fn host_of(peer: SocketAddr) -> IpAddr {
    match peer.ip().to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}

impl Permit {
    /// Notes progress, and whether the client now waits for an answer. Those who wait go last.
    pub fn touch(&self, waiting: bool) {
        self.holder.activity.set((waiting, sys::uptime()));
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.connections.taken.borrow_mut().retain(|other| !Rc::ptr_eq(other, &self.holder));
    }
}
