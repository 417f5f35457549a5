//! DNS over TLS (RFC 7858): each message follows its length.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite};

use super::limits::{KEPT_CAPACITY, RECORDS_PER_WRITE};
use super::queries::{self, Event, Queries};
use super::tls::Stream;
use crate::dns::wire::frame::Deframer;

/// A TLS stream, with what is half sent and half received on it.
pub struct Dot<S> {
    pub stream: Stream<S>,
    incoming: Deframer,
    outgoing: Vec<u8>,
    /// How much of `outgoing` has gone to TLS.
    sealed: usize,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Dot<S> {
    pub fn new(stream: Stream<S>) -> Self {
        Self { stream, incoming: Deframer::default(), outgoing: Vec::new(), sealed: 0 }
    }

    /// Reads and writes all that it can. Ready only when the connection has ended.
    pub fn poll(&mut self, context: &mut Context, queries: &mut dyn Queries) -> Poll<io::Error> {
        if let Poll::Ready(error) = self.poll_read(context, queries) {
            return Poll::Ready(error);
        }
        match self.poll_write(context, queries) {
            Poll::Ready(Err(error)) => Poll::Ready(error),
            Poll::Ready(Ok(())) | Poll::Pending => Poll::Pending,
        }
    }

    fn poll_read(&mut self, context: &mut Context, queries: &mut dyn Queries) -> Poll<io::Error> {
        loop {
            let bytes = match ready!(Pin::new(&mut self.stream).poll_fill_buf(context)) {
                Ok([]) => return Poll::Ready(io::ErrorKind::UnexpectedEof.into()),
                Ok(bytes) => bytes,
                Err(error) => return Poll::Ready(error),
            };
            let length = bytes.len();
            self.incoming.space().extend_from_slice(bytes);
            Pin::new(&mut self.stream).consume(length);
            while let Some(message) = self.incoming.next_message() {
                queries.notify(Event::Message(message));
            }
        }
    }

    /// Each query gets a TLS record of its own, since dnsdist 1.7 reads one query from a record
    /// and leaves the rest until more arrives. The records still leave in one write.
    fn poll_write(
        &mut self,
        context: &mut Context,
        queries: &mut dyn Queries,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            if self.sealed == self.outgoing.len() {
                self.outgoing.clear();
                self.outgoing.shrink_to(KEPT_CAPACITY);
                self.sealed = 0;
                queries.take_unsent(&mut self.outgoing);
                if self.outgoing.is_empty() {
                    return Poll::Ready(Ok(()));
                }
            }
            let mut records = self.stream.get_mut().1.writer();
            for _ in 0..RECORDS_PER_WRITE {
                let unsealed = &self.outgoing[self.sealed..];
                let query = queries::split_first(unsealed).map_or(unsealed, |(first, _)| first);
                if query.is_empty() {
                    break;
                }
                records.write_all(query)?;
                self.sealed += query.len();
            }
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Read;

    use hickory_proto::rr::Name;
    use socket2::{Domain, SockRef, Socket, Type};
    use tokio::net::UnixStream;

    use super::*;
    use crate::transport::recorder::Recorder;
    use crate::transport::tls::{self, Alpn, Identity};

    #[tokio::test]
    async fn queries_leave_in_one_write_with_a_record_each() {
        // On this kind of socket, a read gives what one write wrote.
        let (near, far) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None).unwrap();
        let [near, far] = [near, far].map(|socket| UnixStream::from_std(socket.into()).unwrap());
        let own = rcgen::generate_simple_self_signed(["dns.example".into()]).unwrap();
        let identity = Identity::new(vec![own.cert.into()], own.signing_key.into(), false).unwrap();
        let name = Name::from_ascii("dns.example.").unwrap();
        let ((stream, _), server) = tokio::try_join!(
            tls::connect(near, &name, 853, Alpn::Dot, false),
            tls::accept(far, &identity, async |_, _| None)
        )
        .unwrap();

        let (mut dot, mut queries) = (Dot::new(stream), Recorder::default());
        let lengths = (1..=RECORDS_PER_WRITE as u16 + 2).map(|id| queries.ask(id, "a.example"));
        let lengths: Vec<usize> = lengths.collect();
        let mut context = Context::from_waker(std::task::Waker::noop());
        assert!(dot.poll(&mut context, &mut queries).is_pending());
        for batch in lengths.chunks(RECORDS_PER_WRITE) {
            let mut written = vec![0; 1 << 16];
            let length = (&*SockRef::from(server.get_ref().0)).read(&mut written).unwrap();
            let mut unread = &written[..length];
            for length in batch {
                // A record's header, then the query's length, the query, its type and the tag.
                let (record, rest) = queries::split_first(&unread[3..]).unwrap();
                assert_eq!(record.len(), 2 + 2 + length + 1 + 16);
                unread = rest;
            }
            assert!(unread.is_empty());
        }
    }
}
