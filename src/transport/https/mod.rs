//! DNS over HTTPS (RFC 8484): one POST on HTTP/2 for each query.
//!
//! A request has no header field but the three that describe its body and the answer wanted.
//! Cookies are neither kept nor sent, and no redirect is followed.

mod response;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::Reason;
use h2::client::{Builder, Connection, SendRequest};
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Uri};
use tokio::io::{AsyncRead, AsyncWrite};

use self::response::{DNS_MESSAGE, Failure};
use super::limits::KEPT_CAPACITY;
use super::limits::https::{CONNECTION_WINDOW, INITIAL_STREAMS, MAX_HEADER_BYTES, MAX_STREAMS};
use super::queries::{self, Event, Queries};

/// An HTTP/2 connection and the queries on it.
pub struct Https<S> {
    connection: Connection<S>,
    sender: SendRequest<Bytes>,
    url: Uri,
    exchanges: Vec<Exchange>,
    /// The bytes of all bodies that are being read.
    unfinished_bytes: Rc<Cell<usize>>,
    /// Queries that wait for a stream, from `started` on.
    waiting: Vec<u8>,
    started: usize,
    /// How many streams may be open.
    limit: usize,
    is_going_away: bool,
    /// Whether the asker knows of `limit` and `is_going_away` as they stand.
    has_reported: bool,
}

/// A query on its stream. Dropping it cancels the stream.
struct Exchange {
    /// The asker's ID. On the wire it is 0 (RFC 8484 section 4.1).
    id: u16,
    /// The limit on streams when it was sent, which may have been a guess.
    limit_then: usize,
    answer: Pin<Box<dyn Future<Output = Result<Vec<u8>, Failure>>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Https<S> {
    /// Writes the preface and waits for nothing from the server, so queries can follow at once.
    pub async fn start(stream: S, url: &str) -> io::Result<Self> {
        let url = url.parse().map_err(|_| io::Error::other(format!("{url} is not a URL")))?;
        let handshake = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(INITIAL_STREAMS)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(stream);
        let (sender, connection) = handshake.await.map_err(to_io)?;
        Ok(Self {
            connection,
            sender,
            url,
            exchanges: Vec::new(),
            unfinished_bytes: Rc::default(),
            waiting: Vec::new(),
            started: 0,
            limit: INITIAL_STREAMS,
            is_going_away: false,
            has_reported: false,
        })
    }

    /// Reads and writes all that it can. Ready only when the connection has ended.
    pub fn poll(&mut self, context: &mut Context, queries: &mut dyn Queries) -> Poll<io::Error> {
        loop {
            let progress = Pin::new(&mut self.connection).poll(context);
            self.report_state(context, queries);
            self.finish_exchanges(context, queries);
            if let Poll::Ready(ending) = progress {
                return Poll::Ready(ending.map_or_else(to_io, |()| closed()));
            }
            match self.start_exchanges(queries) {
                Ok(0) => return Poll::Pending,
                Ok(_) => {}
                Err(error) => return Poll::Ready(to_io(error)),
            }
        }
    }

    /// Drops the queries of the last asker, and has the next one told the connection's state.
    pub fn change_asker(&mut self) {
        self.exchanges.clear();
        (self.started, self.has_reported) = (self.waiting.len(), false);
    }

    /// Cancels what is unanswered, then sends GOAWAY and closes the stream.
    pub async fn close(self) {
        drop((self.exchanges, self.sender));
        let _ = self.connection.await;
    }

    fn report_state(&mut self, context: &mut Context, queries: &mut dyn Queries) {
        // A connection that has run out of stream IDs is as good as gone, too.
        let takes_no_more = match self.sender.poll_ready(context) {
            Poll::Ready(Err(error)) => !error.is_io() && !error.is_library(),
            _ => false,
        };
        let limit = self.connection.max_concurrent_send_streams().min(MAX_STREAMS);
        let is_going_away = self.is_going_away || takes_no_more;
        if self.has_reported && (limit, is_going_away) == (self.limit, self.is_going_away) {
            return;
        }
        (self.limit, self.is_going_away, self.has_reported) = (limit, is_going_away, true);
        queries.notify(if is_going_away { Event::GoingAway } else { Event::QueryLimit(limit) });
    }

    fn finish_exchanges(&mut self, context: &mut Context, queries: &mut dyn Queries) {
        self.exchanges.retain_mut(|exchange| {
            let Poll::Ready(answer) = exchange.answer.as_mut().poll(context) else { return true };
            match answer {
                Ok(mut message) => {
                    message[..2].copy_from_slice(&exchange.id.to_be_bytes());
                    queries.notify(Event::Message(&message));
                }
                // RFC 9113 section 8.7. A server that refuses streams within its own limit would
                // refuse the same query for ever, so that is a failure.
                Err(Failure::Stream(error))
                    if (error.is_go_away() && error.is_remote())
                        || (error.reason() == Some(Reason::REFUSED_STREAM)
                            && (self.is_going_away || self.limit < exchange.limit_then)) =>
                {
                    queries.notify(Event::Unprocessed(exchange.id));
                }
                // The end of the connection speaks for all its queries.
                Err(Failure::Stream(error)) if error.is_io() || error.is_go_away() => {}
                Err(failure) => queries.notify(Event::Failed(exchange.id, &failure)),
            }
            false
        });
    }

    /// Gives streams to the queries that wait, as far as the limit allows. Returns how many
    /// streams it opened or cancelled.
    fn start_exchanges(&mut self, queries: &mut dyn Queries) -> Result<usize, h2::Error> {
        let mut changes = 0;
        loop {
            if self.started == self.waiting.len() {
                self.waiting.clear();
                self.waiting.shrink_to(KEPT_CAPACITY);
                self.started = 0;
                queries.take_unsent(&mut self.waiting);
            }
            let Some((framed @ &[_, _, high, low, ref rest @ ..], _)) =
                queries::split_first(&self.waiting[self.started..])
            else {
                return Ok(changes);
            };
            let (id, length) = (u16::from_be_bytes([high, low]), framed.len());
            if self.is_going_away {
                queries.notify(Event::Unprocessed(id));
            } else if queries.is_awaited(id) {
                if self.exchanges.len() >= self.limit {
                    // Names that hang must not hold the streams once nobody waits for them.
                    let before = self.exchanges.len();
                    self.exchanges.retain(|exchange| queries.is_awaited(exchange.id));
                    return Ok(changes + before - self.exchanges.len());
                }
                self.post(id, [&[0, 0], rest].concat().into())?;
                changes += 1;
            }
            self.started += length;
        }
    }

    fn post(&mut self, id: u16, query: Bytes) -> Result<(), h2::Error> {
        let mut request = Request::new(());
        (*request.method_mut(), *request.uri_mut()) = (Method::POST, self.url.clone());
        let headers = request.headers_mut();
        headers.insert(ACCEPT, HeaderValue::from_static(DNS_MESSAGE));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(DNS_MESSAGE));
        headers.insert(CONTENT_LENGTH, query.len().into());
        // One handle takes no request while its last one is still queued; a fresh one does.
        let (response, mut body) = self.sender.clone().send_request(request, false)?;
        body.send_data(query.clone(), true)?;
        let answer = Box::pin(response::read(response, query, self.unfinished_bytes.clone()));
        self.exchanges.push(Exchange { id, limit_then: self.limit, answer });
        Ok(())
    }
}

fn closed() -> io::Error {
    io::ErrorKind::UnexpectedEof.into()
}

fn to_io(error: h2::Error) -> io::Error {
    let text = format!("HTTP/2 failed: {error}");
    error.into_io().unwrap_or_else(|| io::Error::new(io::ErrorKind::InvalidData, text))
}
