//! One handshake: bytes from the peer in, bytes for the peer out, and the hellos edited between.

use std::mem;
use std::rc::Rc;
use std::time::Duration;

use rustls::{ClientConnection, Connection, HandshakeKind, ProtocolVersion, ServerConnection};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::client::Client;
use super::records::{self, ALERT, HANDSHAKE, HelloReader, Plaintext};
use super::server::{self, Request, Server};
use super::{Fault, Side, hooks};
use crate::transport::tls::{Error, limits};

/// A rustls connection during its handshake, with the bridge around it.
pub struct Session {
    tls: Connection,
    /// Away while the hooks have it.
    side: Option<Side>,
    /// Gone after the peer's last hello, when its bytes go to rustls as they are.
    hellos: Option<HelloReader>,
    retried: bool,
    output: Vec<u8>,
    round_trip: Option<Duration>,
}

impl Session {
    /// `tls` must be new, and use [`super::provider`].
    pub fn client(tls: ClientConnection, port: u16) -> Result<Self, Error> {
        let side = Side::Client(Client::new(port));
        let mut session = Self::new(tls.into(), side, HelloReader::new(limits::MAX_SERVER_HELLO));
        session.queue_hello()?;
        Ok(session)
    }

    fn new(tls: Connection, side: Side, hellos: HelloReader) -> Self {
        let (side, hellos) = (Some(side), Some(hellos));
        Self { tls, side, hellos, retried: false, output: Vec::new(), round_trip: None }
    }

    /// Runs the handshake to its end. On failure the peer gets any alert that rustls has for it.
    pub async fn complete<S>(&mut self, stream: &mut S) -> Result<(), Error>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut progress = self.receive(&[]);
        loop {
            let sent = send(stream, &self.take_output()).await;
            progress.and(sent)?;
            if !self.tls.is_handshaking() {
                return Ok(());
            }
            let waiting_since = Instant::now();
            let bytes = read_some(stream).await?;
            self.round_trip.get_or_insert(waiting_since.elapsed());
            progress = self.receive(&bytes);
        }
    }

    /// How long the peer took to begin its reply to our first message. A proxy on the path can
    /// answer a TCP connect itself, but not that.
    pub fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default()
    }

    /// The finished connection, and on a client the extension's data. Fails if some part of the
    /// handshake has gone past the bridge.
    pub fn into_parts(mut self) -> Result<(Connection, Option<Vec<u8>>), Fault> {
        use HandshakeKind::{Full, FullWithHelloRetryRequest};
        if !matches!(self.tls.handshake_kind(), Some(Full | FullWithHelloRetryRequest)) {
            return Err(Fault::Assumption("a session was resumed, which shows no DNSSEC chain"));
        }
        let is_tls13 = self.tls.protocol_version() != Some(ProtocolVersion::TLSv1_2);
        self.side().check_complete(is_tls13)?;
        Ok(match self.side {
            Some(Side::Client(client)) => (self.tls, client.extension),
            _ => (self.tls, None),
        })
    }

    /// The bytes that are ready for the network.
    pub(super) fn take_output(&mut self) -> Vec<u8> {
        mem::take(&mut self.output)
    }

    /// Takes bytes from the network, and passes them on to rustls.
    pub(super) fn receive(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let Some(hellos) = &mut self.hellos else { return self.pass_on(bytes) };
        hellos.push(bytes);
        while let Some(hellos) = &mut self.hellos {
            match hellos.next()? {
                None => break,
                Some(Plaintext::Other(record)) => self.pass_on(&record)?,
                Some(Plaintext::Hello { message, rest, version }) => {
                    self.receive_hello(message, &rest, version)?;
                }
            }
        }
        Ok(())
    }

    /// `rest` stays in the hello's record, for rustls to refuse where keys change in between.
    fn receive_hello(&mut self, wire: Vec<u8>, rest: &[u8], version: [u8; 2]) -> Result<(), Error> {
        let mut view = self.side().view_of_hello(wire)?;
        view.extend_from_slice(rest);
        let outcome = self.process(&records::frame(HANDSHAKE, version, &view));
        self.queue_hello()?;
        outcome?;
        if self.tls.handshake_kind() == Some(HandshakeKind::FullWithHelloRetryRequest)
            && !mem::replace(&mut self.retried, true)
        {
            return Ok(());
        }
        let unread = self.hellos.take().map_or(Vec::new(), |mut hellos| hellos.take_unread());
        self.pass_on(&unread)
    }

    fn pass_on(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let outcome = self.process(bytes);
        let records = self.written();
        self.output.extend(records);
        outcome
    }

    fn process(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            // Reading from a slice fails only when rustls has no room left for one message.
            if self.tls.read_tls(&mut bytes).map_err(|_| Fault::TooLong)? == 0 {
                break;
            }
            let state = hooks::lend(&mut self.side, || self.tls.process_new_packets())??;
            if state.peer_has_closed() && self.tls.is_handshaking() {
                return Err(Error::Closed);
            }
        }
        Ok(())
    }

    /// Queues what rustls wrote at a point where that may begin with a hello.
    fn queue_hello(&mut self) -> Result<(), Fault> {
        let view = self.written();
        let wire = records::edit_first_message(&view, |hello| self.side().wire_form(hello))?;
        self.output.extend(wire);
        Ok(())
    }

    fn written(&mut self) -> Vec<u8> {
        let mut records = Vec::new();
        while self.tls.wants_write() && self.tls.write_tls(&mut records).is_ok() {}
        records
    }

    fn side(&mut self) -> &mut Side {
        self.side.as_mut().expect("the hooks give the side back")
    }
}

/// A client's first hello, from which the server chooses its chain and its kind of certificate.
pub struct Greeting {
    pub request: Request,
    /// The groups that it has key shares for.
    pub shared_groups: Vec<u16>,
    /// The hello again, in records, and all that has come after it.
    received: Vec<u8>,
}

impl Greeting {
    /// Waits for the hello. A malformed one is answered with an alert.
    pub async fn read<S: AsyncRead + AsyncWrite + Unpin>(stream: &mut S) -> Result<Self, Error> {
        const FATAL_DECODE_ERROR: [u8; 2] = [2, 50];
        let mut hellos = HelloReader::new(limits::MAX_CLIENT_HELLO);
        loop {
            hellos.push(&read_some(stream).await?);
            let Some(outcome) = Self::take(&mut hellos).transpose() else { continue };
            if matches!(outcome, Err(Error::Bridge(_))) {
                let _ = send(stream, &records::frame(ALERT, [3, 3], &FATAL_DECODE_ERROR)).await;
            }
            return outcome;
        }
    }

    /// Reads the client's first hello, or returns `None` until it has all arrived.
    pub(super) fn take(hellos: &mut HelloReader) -> Result<Option<Self>, Error> {
        let Some(first) = hellos.next()? else { return Ok(None) };
        let Plaintext::Hello { message, rest, version } = first else {
            return Err(Fault::Malformed("hello").into());
        };
        let request = Request::parse(&message)?;
        let shared_groups = server::shared_groups(&message)?;
        let mut received = records::frame(HANDSHAKE, version, &[message, rest].concat());
        received.extend(hellos.take_unread());
        Ok(Some(Self { request, shared_groups, received }))
    }

    /// `start` gets the OCSP response that its certificate must carry, and must use
    /// [`super::provider`] with TLS 1.3 enabled.
    pub fn answer(
        self,
        extension: Option<Rc<[u8]>>,
        start: impl FnOnce(Option<&[u8]>) -> Result<ServerConnection, rustls::Error>,
    ) -> Result<Session, Error> {
        let server = Server::new(self.request, extension);
        let tls = start(server.stand_in())?;
        let mut hellos = HelloReader::new(limits::MAX_CLIENT_HELLO);
        hellos.push(&self.received);
        Ok(Session::new(tls.into(), Side::Server(server), hellos))
    }
}

async fn read_some(stream: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::with_capacity(limits::READ_SIZE);
    match stream.read_buf(&mut bytes).await? {
        0 => Err(Error::Closed),
        _ => Ok(bytes),
    }
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<(), Error> {
    stream.write_all(bytes).await?;
    Ok(stream.flush().await?)
}
