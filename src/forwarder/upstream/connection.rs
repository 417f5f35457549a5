//! The task behind an attempt: it connects, then moves bytes between the stream and the pool.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncBufRead, AsyncWrite, AsyncWriteExt};

use super::Shared;
use super::dial::{self, Connected, Stream};
use super::limits::CLOSE_TIMEOUT;
use super::pool::{Attempt, LinkId};
use crate::dns::wire::frame::Deframer;
use crate::proof::trust::Timing;
use crate::sys;

/// What the send buffer shrinks to after a burst.
const KEPT_CAPACITY: usize = 16 << 10;

pub(super) async fn run(shared: Rc<Shared>, attempt: Attempt) {
    let server = &shared.servers[attempt.server];
    let reached = || shared.update(|pool| pool.reached(attempt));
    let addresses = shared.pool.borrow().servers()[attempt.server].addresses.in_order().to_vec();
    let race = Box::pin(dial::race(&server.config, addresses, &shared.trust_store, reached));
    let outcome = tokio::select! {
        biased;
        () = server.connected.notified() => return,
        outcome = race => outcome,
    };
    let Connected { stream, info, acceptance } = match outcome {
        Ok(connection) => connection,
        Err(failure) => {
            return shared.update(|pool| pool.attempt_failed(attempt, failure, sys::uptime()));
        }
    };
    server
        .accepted_on_wrong_clock
        .replace(Some(acceptance).filter(|_| info.timing != Timing::Current));
    server.connected.notify_waiters();
    let link = shared.update(|pool| pool.connected(attempt, info, sys::uptime()));
    shared.mailbox.authenticated.notify_waiters();
    let mut connection = Connection {
        shared: &shared,
        link,
        stream,
        incoming: Deframer::default(),
        outgoing: Vec::new(),
        written: 0,
    };
    match poll_fn(|context| connection.poll(context)).await {
        Ok(()) => drop(tokio::time::timeout(CLOSE_TIMEOUT, connection.stream.shutdown()).await),
        Err(error) => shared.update(|pool| pool.lost(link, &error, sys::uptime())),
    }
}

struct Connection<'a> {
    shared: &'a Rc<Shared>,
    link: LinkId,
    stream: Stream,
    incoming: Deframer,
    outgoing: Vec<u8>,
    written: usize,
}

impl Connection<'_> {
    /// Ready without an error once the pool has no more use for the connection.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Poll::Ready(error) = self.poll_read(context) {
            return Poll::Ready(Err(error));
        }
        let _ = self.poll_write(context)?;
        if self.shared.pool.borrow_mut().wake_on_change(self.link, context.waker()) {
            Poll::Pending
        } else {
            Poll::Ready(Ok(()))
        }
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Error> {
        let mut is_starved = false;
        loop {
            let bytes = match Pin::new(&mut self.stream).poll_fill_buf(context) {
                Poll::Ready(Ok([])) => {
                    return Poll::Ready(io::Error::other("the server closed the connection"));
                }
                Poll::Ready(Ok(bytes)) => bytes,
                Poll::Ready(Err(error)) => return Poll::Ready(error),
                Poll::Pending => break,
            };
            let length = bytes.len();
            self.incoming.space().extend_from_slice(bytes);
            Pin::new(&mut self.stream).consume(length);
            let now = sys::uptime();
            is_starved = self.shared.update(|pool| {
                while let Some(message) = self.incoming.next_message() {
                    pool.received(self.link, message, now);
                }
                pool.awaits_a_few(self.link)
            });
        }
        // A server that leaves Nagle's algorithm on holds its next answer back until this one is
        // acknowledged, which the kernel would delay by 40 ms. On a busy connection the next
        // query does that.
        if is_starved {
            sys::acknowledge_now(self.stream.get_ref().0);
        }
        Poll::Pending
    }

    /// All queries that have gathered since the last call go into one TLS record.
    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            if self.written == self.outgoing.len() {
                self.outgoing.clear();
                self.outgoing.shrink_to(KEPT_CAPACITY);
                self.written = 0;
                self.shared.pool.borrow_mut().take_unsent(self.link, &mut self.outgoing);
                if self.outgoing.is_empty() {
                    return Pin::new(&mut self.stream).poll_flush(context);
                }
            }
            match ready!(
                Pin::new(&mut self.stream).poll_write(context, &self.outgoing[self.written..])
            )? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
    }
}
