//! The client's edits. Nothing here knows of rustls or of sockets.

use super::message::{
    self, CERTIFICATE, CERTIFICATE_REQUEST, CLIENT_HELLO, COMPRESS_CERTIFICATE, DNSSEC_CHAIN,
    ENCRYPTED_EXTENSIONS, Extensions, FINISHED, HEADER, Hello, Reader, SERVER_HELLO, SERVER_NAME,
    STATUS_REQUEST, SUPPORTED_VERSIONS,
};
use super::records::{EncryptedMessages, Part};
use super::{Fault, Swap};
use crate::transport::tls::limits::MIN_EXTENSION;

/// What the client's side of one handshake has asked and seen.
pub struct Client {
    port: u16,
    pub messages: EncryptedMessages,
    /// The message that carried the chain, and the chain, until the transcript takes them.
    pending: Option<(Swap, Vec<u8>)>,
    /// Set only as its message enters the transcript, so that Finished vouches for it.
    pub extension: Option<Vec<u8>>,
    /// Whether a hello has asked for the chain of a name.
    has_asked: bool,
    /// How many Finished messages the transcript has taken.
    finished: usize,
}

impl Client {
    /// `port` is the TLSA port to ask for.
    pub fn new(port: u16) -> Self {
        let messages = EncryptedMessages::default();
        Self { port, messages, pending: None, extension: None, has_asked: false, finished: 0 }
    }

    /// "No chain" lets a weaker proof stand in, so it must mean that the server was asked, that
    /// its answer was read here, and that its Finished vouches for that answer.
    pub fn check_complete(&self, is_tls13: bool) -> Result<(), Fault> {
        Err(Fault::Assumption(if !self.has_asked {
            "no hello asked for the DNSSEC chain of a name"
        } else if is_tls13 && !self.messages.is_over() {
            "the server's Certificate was not searched for a DNSSEC chain"
        } else if self.pending.is_some() {
            "the server's DNSSEC chain did not enter the transcript"
        } else if self.finished < 2 {
            "the handshake ended before the server's Finished"
        } else {
            return Ok(());
        }))
    }

    /// Takes the chain out of a TLS 1.2 ServerHello (RFC 9102 section 2.1).
    pub fn view_of_hello(&mut self, wire: Vec<u8>) -> Result<Vec<u8>, Fault> {
        const TLS13: &[u8] = &[3, 4];
        let mut hello = Hello::parse(SERVER_HELLO, &wire)?;
        let Some(chain) = chain_in(&hello.extensions)? else { return Ok(wire) };
        // rustls also takes the version from the legacy field.
        if hello.extensions.get(SUPPORTED_VERSIONS)?.is_some() || wire[HEADER..].starts_with(TLS13)
        {
            return Err(Fault::Misplaced("a TLS 1.3 ServerHello"));
        }
        hello.extensions.remove(DNSSEC_CHAIN);
        let (view, chain) = (hello.encode()?, chain.to_vec());
        self.pending = Some((Swap { view: view.clone(), wire }, chain));
        Ok(view)
    }

    /// Edits the plaintext of one record of the server's encrypted TLS 1.3 handshake.
    pub fn decrypted(&mut self, fragment: &mut [u8]) -> Result<(), Fault> {
        self.messages.pass(fragment, |mut part| {
            disguise(&mut part);
            if part.is_last()?
                && let Some(chain) = chain_in_encrypted(part.prefix)?
            {
                let view = Part::edit_whole(part.prefix, disguise);
                self.pending = Some((Swap { view, wire: part.prefix.to_vec() }, chain.to_vec()));
            }
            Ok(())
        })
    }

    /// The wire's form of a message that rustls wrote or read, if it differs.
    pub fn wire_form(&mut self, view: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        if view.first() == Some(&CLIENT_HELLO) {
            return self.ask_for_chain(view).map(Some);
        }
        self.finished += usize::from(view.first() == Some(&FINISHED));
        Ok(self.pending.take_if(|(swap, _)| swap.view == view).map(|(swap, chain)| {
            self.extension = Some(chain);
            swap.wire
        }))
    }

    fn ask_for_chain(&mut self, view: &[u8]) -> Result<Vec<u8>, Fault> {
        let port = self.port.to_be_bytes();
        let mut hello = Hello::parse(CLIENT_HELLO, view)?;
        let extensions = &mut hello.extensions;
        if extensions.get(COMPRESS_CERTIFICATE)?.is_some() {
            return Err(Fault::Assumption("the hello lets the server compress its chain"));
        }
        extensions
            .replace(STATUS_REQUEST, (DNSSEC_CHAIN, &port))
            .ok_or(Fault::Assumption("the hello has no status_request to ask for the chain in"))?;
        // A server cannot answer a request without a name (RFC 9102 section 2.1).
        self.has_asked = extensions.get(DNSSEC_CHAIN)?.and(extensions.get(SERVER_NAME)?).is_some();
        hello.encode()
    }
}

/// Makes the chain in a Certificate read as an OCSP status of the same length. Each new byte
/// depends only on bytes up to itself, so records may be cut anywhere. Only the first extension
/// matters: rustls refuses an entry that has any besides this one.
fn disguise(part: &mut Part<'_>) {
    const OCSP: u8 = 1;
    let Some(at) = message::first_entry_extension(part.prefix) else { return };
    let mut header = Reader(&part.prefix[at..]);
    if header.number(2) != Some(DNSSEC_CHAIN.into()) {
        return;
    }
    part.overwrite(at, &STATUS_REQUEST.to_be_bytes());
    if let Some(length) = header.number(2) {
        let [high, low] = (length.saturating_sub(4) as u16).to_be_bytes();
        part.overwrite(at + 4, &[OCSP, 0, high, low]);
    }
}

/// In TLS 1.3 only the first certificate entry may hold the chain (RFC 9102 section 2.2).
fn chain_in_encrypted(message: &[u8]) -> Result<Option<&[u8]>, Fault> {
    let malformed = Fault::Malformed("handshake message");
    let absent =
        |chain: Option<&[u8]>, place| chain.map_or(Ok(None), |_| Err(Fault::Misplaced(place)));
    let mut body = Reader(&message[HEADER..]);
    match message[0] {
        ENCRYPTED_EXTENSIONS => {
            absent(chain_in(&body.extensions().ok_or(malformed)?)?, "EncryptedExtensions")
        }
        // A status_request here is the server's own question, and rustls's to handle.
        CERTIFICATE_REQUEST => {
            let extensions = body.vector(1).and_then(|_context| body.extensions());
            absent(extensions.ok_or(malformed)?.get(DNSSEC_CHAIN)?, "a CertificateRequest")
        }
        CERTIFICATE => {
            let entries = message::certificate_entries(message).ok_or(malformed)?;
            for later in entries.iter().skip(1) {
                absent(chain_in(later)?, "a certificate entry other than the first")?;
            }
            entries.first().map_or(Ok(None), chain_in)
        }
        _ => Ok(None),
    }
}

fn chain_in<'a>(extensions: &Extensions<'a>) -> Result<Option<&'a [u8]>, Fault> {
    // rustls believes that it asked for this one, and would let it pass.
    if extensions.get(STATUS_REQUEST)?.is_some() {
        return Err(Fault::UnsolicitedStatus);
    }
    match extensions.get(DNSSEC_CHAIN)? {
        Some(data) if data.len() < MIN_EXTENSION => Err(Fault::ShortChain(data.len())),
        chain => Ok(chain),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_outside_the_certificate_list_is_malformed() {
        let entry = b"\0\0\x01c\0\x09\0\x3b\0\x05chain";
        let certificate =
            |listed: u8| [&[CERTIFICATE, 0, 0, 19, 0, 0, 0, listed][..], entry].concat();
        assert_eq!(Client::new(853).decrypted(&mut certificate(15)), Ok(()));
        let outcome = Client::new(853).decrypted(&mut certificate(0));
        assert_eq!(outcome, Err(Fault::Malformed("handshake message")));
    }
}
