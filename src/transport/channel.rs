//! One connection that carries DNS messages, in either framing.

use std::task::{Context, Poll, ready};
use std::{fmt, io};

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::dot::Dot;
#[cfg(feature = "https")]
use super::https::Https;
use super::queries::Queries;
use super::tls::Stream;
use crate::sys;

/// A connection to a server, over TLS or HTTPS.
pub struct Channel {
    framing: Framing,
    /// Why the connection ended, once it has.
    ended: Option<io::Error>,
}

enum Framing {
    Dot(Box<Dot<TcpStream>>),
    /// HTTP/2 before its preface is written.
    #[cfg(feature = "https")]
    Unopened(futures_util::future::LocalBoxFuture<'static, io::Result<Framing>>),
    /// HTTP/2 keeps its stream to itself, so the socket's options need a second descriptor.
    #[cfg(feature = "https")]
    Https(Box<Https<Stream<TcpStream>>>, std::os::fd::OwnedFd),
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("ended", &self.ended).finish_non_exhaustive()
    }
}

impl Channel {
    /// A channel that speaks DNS over TLS (RFC 7858) on `stream`.
    pub(super) fn over_tls(stream: Stream<TcpStream>) -> Self {
        Self { framing: Framing::Dot(Box::new(Dot::new(stream))), ended: None }
    }

    /// Nothing is sent until the channel is polled, so a server that is refused hears nothing.
    #[cfg(feature = "https")]
    pub(super) fn over_https(stream: Stream<TcpStream>, url: String) -> Self {
        let opening = async move {
            let socket = std::os::fd::AsFd::as_fd(stream.get_ref().0).try_clone_to_owned()?;
            Ok(Framing::Https(Box::new(Https::start(stream, &url).await?), socket))
        };
        Self { framing: Framing::Unopened(Box::pin(opening)), ended: None }
    }

    /// Sends what `queries` has gathered, and tells it what has come. Ready, with the reason,
    /// only when the connection has ended. The caller polls again when it has more to send.
    pub fn poll(&mut self, context: &mut Context, queries: &mut dyn Queries) -> Poll<&io::Error> {
        let error = match self.ended.take() {
            Some(error) => error,
            None => ready!(self.framing.poll(context, queries)),
        };
        Poll::Ready(self.ended.insert(match error.kind() {
            // Many servers close without TLS's goodbye, which harms no message that has a length.
            kind @ io::ErrorKind::UnexpectedEof => {
                io::Error::new(kind, "the server closed the connection")
            }
            _ => error,
        }))
    }

    /// Readies the channel for another [`Queries`] than the one that it was last polled with.
    pub(super) fn change_asker(&mut self) {
        #[cfg(feature = "https")]
        if let Framing::Https(https, _) = &mut self.framing {
            https.change_asker();
        }
    }

    /// Whether [`Channel::poll`] has found the connection closed or broken.
    pub(super) fn has_ended(&self) -> bool {
        self.ended.is_some()
    }

    /// Acknowledges what has been read. A server that leaves Nagle's algorithm on holds its next
    /// answer back until then, and the kernel would wait 40 ms.
    pub fn acknowledge_now(&self) {
        match &self.framing {
            Framing::Dot(dot) => sys::acknowledge_now(dot.stream.get_ref().0),
            #[cfg(feature = "https")]
            Framing::Https(_, socket) => sys::acknowledge_now(socket),
            #[cfg(feature = "https")]
            Framing::Unopened(_) => {}
        }
    }

    /// Says goodbye. A peer that is not reading makes this wait.
    pub async fn close(self) {
        match self.framing {
            Framing::Dot(mut dot) => drop(dot.stream.shutdown().await),
            #[cfg(feature = "https")]
            Framing::Https(https, _) => https.close().await,
            #[cfg(feature = "https")]
            Framing::Unopened(_) => {}
        }
    }

    /// The stream below DNS over TLS, for tests that write their own bytes.
    #[cfg(test)]
    pub fn into_stream(self) -> Stream<TcpStream> {
        match self.framing {
            Framing::Dot(dot) => dot.stream,
            #[cfg(feature = "https")]
            _ => panic!("HTTP/2 does not give its stream back"),
        }
    }
}

impl Framing {
    fn poll(&mut self, context: &mut Context, queries: &mut dyn Queries) -> Poll<io::Error> {
        match self {
            Self::Dot(dot) => dot.poll(context, queries),
            #[cfg(feature = "https")]
            Self::Https(https, _) => https.poll(context, queries),
            #[cfg(feature = "https")]
            Self::Unopened(opening) => {
                match ready!(opening.as_mut().poll(context)) {
                    Ok(opened) => *self = opened,
                    Err(error) => return Poll::Ready(error),
                }
                self.poll(context, queries)
            }
        }
    }
}
