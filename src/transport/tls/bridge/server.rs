//! The server's edits. Nothing here knows of rustls or of sockets.

use std::rc::Rc;

use super::message::{
    self, CERTIFICATE, CLIENT_CERTIFICATE_TYPE, CLIENT_HELLO, DNSSEC_CHAIN, Hello, KEY_SHARE,
    Reader, SERVER_CERTIFICATE_TYPE, SERVER_HELLO, SERVER_NAME, STATUS_REQUEST, SUPPORTED_VERSIONS,
};
use super::records::{EncryptedMessages, Part};
use super::{Fault, Swap};
use crate::transport::tls::limits::{MAX_EXTENSION, MIN_EXTENSION};

/// An OCSP status has a type and a length where the chain has its first four bytes.
const STATUS_HEADER: usize = 4;

const NOT_STAPLED: Fault = Fault::Assumption("the handshake has no place for the DNSSEC chain");

/// What a ClientHello asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// From SNI, in lower case and without a final dot.
    pub host: Option<String>,
    /// From `dnssec_chain`.
    pub port: Option<u16>,
    pub offers_tls13: bool,
    /// The client ranks a raw public key above X.509 (RFC 7250 section 4.1).
    pub prefers_raw_key: bool,
}

impl Request {
    /// Reads a whole ClientHello.
    pub fn parse(client_hello: &[u8]) -> Result<Self, Fault> {
        const TLS13: [u8; 2] = [3, 4];
        const X509: u8 = 0;
        const RAW_PUBLIC_KEY: u8 = 2;
        let extensions = Hello::parse(CLIENT_HELLO, client_hello)?.extensions;
        // rustls checks the syntax of its own extensions afterwards.
        let list = |kind| {
            Ok(extensions.get(kind)?.and_then(|data| Reader(data).vector(1)).unwrap_or_default())
        };
        let port = match extensions.get(DNSSEC_CHAIN)? {
            None => None,
            Some(&[high, low]) => Some(u16::from_be_bytes([high, low])),
            Some(data) => return Err(Fault::BadRequest(data.len())),
        };
        let mut types = list(SERVER_CERTIFICATE_TYPE)?.iter();
        Ok(Self {
            host: extensions.get(SERVER_NAME)?.and_then(host_name),
            port,
            offers_tls13: list(SUPPORTED_VERSIONS)?.as_chunks().0.contains(&TLS13),
            prefers_raw_key: types.find(|kind| matches!(**kind, X509 | RAW_PUBLIC_KEY))
                == Some(&RAW_PUBLIC_KEY),
        })
    }
}

/// The groups that a ClientHello has key shares for (RFC 8446 section 4.2.8).
pub fn shared_groups(client_hello: &[u8]) -> Result<Vec<u16>, Fault> {
    let shares = Hello::parse(CLIENT_HELLO, client_hello)?.extensions.get(KEY_SHARE)?;
    // A list of shares has the syntax of a block of extensions.
    let shares = shares.and_then(|data| Reader(data).extensions()).unwrap_or_default();
    Ok(shares.0.iter().map(|&(group, _)| group).collect())
}

/// RFC 6066 section 3.
fn host_name(data: &[u8]) -> Option<String> {
    const HOST_NAME: usize = 0;
    let mut list = Reader(Reader(data).vector(2)?);
    (list.number(1)? == HOST_NAME).then_some(())?;
    let host = str::from_utf8(list.vector(2)?).ok()?;
    Some(host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase())
}

/// What the server's side of one handshake was asked, and has to send.
pub struct Server {
    request: Request,
    extension: Option<Rc<[u8]>>,
    pub messages: EncryptedMessages,
    /// The last ClientHello, until the transcript takes it.
    hello: Option<Swap>,
    /// Whether the extension has been put into a message.
    has_stapled: bool,
}

impl Server {
    /// An extension that was not asked for, or that TLS cannot carry, is left out.
    pub fn new(request: Request, extension: Option<Rc<[u8]>>) -> Self {
        let fits = |data: &Rc<[u8]>| (MIN_EXTENSION..=MAX_EXTENSION).contains(&data.len());
        let extension = extension.filter(|data| request.port.is_some() && fits(data));
        let messages = EncryptedMessages::default();
        Self { request, extension, messages, hello: None, has_stapled: false }
    }

    /// A chain that went missing here would look to the client as if it had been stripped.
    pub fn check_complete(&self) -> Result<(), Fault> {
        if self.extension.is_some() && !self.has_stapled {
            return Err(NOT_STAPLED);
        }
        Ok(())
    }

    /// The OCSP response for rustls to staple: a place for the chain in a TLS 1.3 Certificate.
    pub fn stand_in(&self) -> Option<&[u8]> {
        self.extension.as_ref().filter(|_| self.request.offers_tls13)?.get(STATUS_HEADER..)
    }

    /// Makes the request for a chain one for OCSP. A real one is dropped, as it gets no answer.
    pub fn view_of_hello(&mut self, wire: Vec<u8>) -> Result<Vec<u8>, Fault> {
        const OCSP_REQUEST: &[u8] = &[1, 0, 0, 0, 0];
        // RFC 8446 section 4.1.2.
        if Request::parse(&wire)? != self.request {
            return Err(Fault::ChangedRequest);
        }
        let mut hello = Hello::parse(CLIENT_HELLO, &wire)?;
        // rustls would answer or refuse this, which a server that asks for no certificate must
        // not (RFC 7250 section 4.2).
        let offers_certificate = hello.extensions.get(CLIENT_CERTIFICATE_TYPE)?.is_some();
        hello.extensions.remove(CLIENT_CERTIFICATE_TYPE);
        if self.stand_in().is_some() {
            hello.extensions.get(STATUS_REQUEST)?;
            hello.extensions.remove(STATUS_REQUEST);
            hello.extensions.replace(DNSSEC_CHAIN, (STATUS_REQUEST, OCSP_REQUEST));
        } else if !offers_certificate {
            return Ok(wire);
        }
        let view = hello.encode()?;
        self.hello = Some(Swap { view: view.clone(), wire });
        Ok(view)
    }

    /// Edits the plaintext of one record of the encrypted TLS 1.3 handshake.
    pub fn encrypting(&mut self, fragment: &mut [u8]) -> Result<(), Fault> {
        let Some(extension) = &self.extension else { return Ok(()) };
        self.messages.pass(fragment, |mut part| {
            reveal(&mut part, extension);
            Ok(())
        })
    }

    /// The wire's form of a message that rustls wrote or read, if it differs.
    pub fn wire_form(&mut self, view: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        if let Some(swap) = self.hello.take_if(|swap| swap.view == view) {
            return Ok(Some(swap.wire));
        }
        let Some(extension) = &self.extension else { return Ok(None) };
        match (view.first(), self.request.offers_tls13) {
            (Some(&SERVER_HELLO), expect_tls13) => {
                let mut hello = Hello::parse(SERVER_HELLO, view)?;
                // In TLS 1.2 rustls would send the stand-in as a CertificateStatus.
                if hello.extensions.get(SUPPORTED_VERSIONS)?.is_some() != expect_tls13 {
                    return Err(Fault::Malformed("list of versions"));
                }
                hello.extensions.0.push((DNSSEC_CHAIN, extension));
                self.has_stapled |= !expect_tls13;
                (!expect_tls13).then(|| hello.encode()).transpose()
            }
            // A later Certificate is the client's.
            (Some(&CERTIFICATE), true) if !self.has_stapled => {
                let entries = message::certificate_entries(view).unwrap_or_default();
                match entries.first().map(|first| &first.0[..]) {
                    Some([(STATUS_REQUEST, status)]) if status.len() == extension.len() => {}
                    _ => return Err(NOT_STAPLED),
                }
                self.has_stapled = true;
                Ok(Some(Part::edit_whole(view, |part| reveal(part, extension))))
            }
            _ => Ok(None),
        }
    }
}

/// Turns the stand-in, the only extension of a Certificate that rustls writes, into the chain.
fn reveal(part: &mut Part<'_>, extension: &[u8]) {
    if let Some(at) = message::first_entry_extension(part.prefix) {
        part.overwrite(at, &DNSSEC_CHAIN.to_be_bytes());
        part.overwrite(at + 4, &extension[..STATUS_HEADER]);
    }
}
