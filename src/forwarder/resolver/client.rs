//! The way back to whoever asked.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

use tokio::sync::Notify;

use crate::dns::wire::query::Transport;
use crate::sys::ReturnPath;

/// A socket or connection that takes replies.
pub trait Replies {
    /// Queues the message that `write` appends.
    fn push(&self, path: ReturnPath, write: &dyn Fn(&mut Vec<u8>));
    /// Sends what is queued.
    fn flush(&self);
}

/// Where a query came from.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub replies: &'a Rc<dyn Replies>,
    pub path: ReturnPath,
    pub transport: Transport,
}

/// Those who were given replies and have yet to send them.
#[derive(Default)]
pub struct Unflushed(Vec<Rc<dyn Replies>>);

impl Unflushed {
    /// Adds one who was given a reply.
    pub fn note(&mut self, replies: Rc<dyn Replies>) {
        if !self.0.last().is_some_and(|last| Rc::ptr_eq(last, &replies)) {
            self.0.push(replies);
        }
    }

    /// Has them all send.
    pub fn flush(&mut self) {
        self.0.drain(..).for_each(|replies| replies.flush());
    }
}

/// The reply that `ask` has sent to a client made for the purpose; empty if it says there is none.
pub async fn capture(ask: impl FnOnce(Client<'_>) -> bool) -> Vec<u8> {
    let capture = Rc::new(Capture::default());
    let replies: Rc<dyn Replies> = capture.clone();
    let path = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into();
    if ask(Client { replies: &replies, path, transport: Transport::Stream }) {
        capture.done.notified().await;
    }
    capture.reply.take()
}

#[derive(Default)]
struct Capture {
    reply: RefCell<Vec<u8>>,
    done: Notify,
}

impl Replies for Capture {
    fn push(&self, _: ReturnPath, write: &dyn Fn(&mut Vec<u8>)) {
        write(&mut self.reply.borrow_mut());
        self.done.notify_one();
    }

    fn flush(&self) {}
}
