//! Serves one UDP socket, a batch at a time.

use std::cell::RefCell;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use tokio::io::unix::AsyncFd;

use super::limits::LOOPBACK_UDP_SIZE;
use crate::dns::wire::edns::UDP_SIZE;
use crate::dns::wire::query::Transport;
use crate::forwarder::resolver::{Client, Replies, Resolver};
use crate::sys::{self, Inbox, Outbox, ReturnPath};

/// A socket, and the replies that wait to leave by it together.
struct Endpoint {
    socket: AsyncFd<OwnedFd>,
    outbox: RefCell<Outbox>,
}

/// The task that serves `socket`.
pub fn serve(socket: UdpSocket, resolver: Rc<Resolver>) -> io::Result<impl Future<Output = ()>> {
    let socket = sys::watch_input(socket.into())?;
    Ok(run(Rc::new(Endpoint { socket, outbox: RefCell::default() }), resolver))
}

async fn run(endpoint: Rc<Endpoint>, resolver: Rc<Resolver>) {
    let (replies, mut inbox): (Rc<dyn Replies>, _) = (endpoint.clone(), Inbox::default());
    while let Ok(mut ready) = endpoint.socket.readable().await {
        let error = inbox.receive(endpoint.socket.as_fd()).err();
        let now = sys::uptime();
        for (datagram, path) in inbox.datagrams() {
            let is_local = path.peer.ip().to_canonical().is_loopback();
            let size = if is_local { LOOPBACK_UDP_SIZE } else { UDP_SIZE };
            resolver.resolve(
                datagram,
                Client { replies: &replies, path, transport: Transport::Udp(size) },
                now,
            );
        }
        endpoint.flush();
        if inbox.is_full() || error.is_some_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
            // Under a flood, upstreams and other sockets get a turn after each batch.
            tokio::task::yield_now().await;
        } else {
            // A short batch emptied the socket, which spares the call that would say so.
            ready.clear_ready();
        }
    }
}

impl Replies for Endpoint {
    fn push(&self, path: ReturnPath, write: &dyn Fn(&mut Vec<u8>)) {
        self.outbox.borrow_mut().push(&self.socket, path, write);
    }

    fn flush(&self) {
        self.outbox.borrow_mut().send(&self.socket);
    }
}
