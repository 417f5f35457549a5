//! The client's handshake. It proves that the server holds the key it shows, and nothing more.

use std::fmt;
use std::sync::Arc;

use hickory_proto::rr::Name;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, DnsName, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
    PeerMisbehaved, ProtocolVersion, SignatureScheme, SupportedProtocolVersion,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use super::bridge::{self, Session};
use super::{ALPN, Error};
use crate::proof::dane::{self, Peer};
use crate::proof::trust::Acceptance;

pub type Stream<S> = tokio_rustls::client::TlsStream<S>;

/// What the server showed. Its signature and its Finished message cover all of it.
#[derive(Clone, Debug)]
pub struct Handshake {
    pub version: Version,
    /// The data of `dnssec_chain`, lifetime included.
    pub extension: Option<Vec<u8>>,
    pub peer: Peer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Tls12,
    Tls13,
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Tls12 => "TLS 1.2",
            Self::Tls13 => "TLS 1.3",
        })
    }
}

/// A connection to someone who holds a key that nothing vouches for yet.
pub struct Untrusted<S>(pub(super) Stream<S>);

impl<S> Untrusted<S> {
    pub fn trust(self, _: &Acceptance) -> Stream<S> {
        self.0
    }
}

/// Shakes hands, asking for the chain of `name` and the TLSA port `port`.
pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    name: &Name,
    port: u16,
    raw_public_key: bool,
) -> Result<(Untrusted<S>, Handshake), Error> {
    // Never an IP address, for which rustls sends no SNI (RFC 9102 section 2.1).
    let host = name.to_ascii().trim_end_matches('.').to_owned();
    let name = ServerName::from(DnsName::try_from(host.clone()).map_err(|_| Error::Name(host))?);
    // rustls reads a raw key only in TLS 1.3.
    let versions = if raw_public_key { &[&rustls::version::TLS13] } else { rustls::ALL_VERSIONS };
    let config = Arc::new(config(versions, raw_public_key)?);

    let mut session = Session::client(ClientConnection::new(config.clone(), name.clone())?, port)?;
    session.complete(&mut stream).await.map_err(|error| match error {
        Error::Protocol(error) if raw_public_key && is_disagreement(&error) => {
            Error::NoRawKey(error)
        }
        error => error,
    })?;
    let (Connection::Client(tls), extension) = session.into_parts() else {
        unreachable!("the session was made from a client");
    };
    let version = match tls.protocol_version() {
        Some(ProtocolVersion::TLSv1_3) => Version::Tls13,
        _ => Version::Tls12,
    };
    let peer = match tls.peer_certificates().unwrap_or_default() {
        [key] if raw_public_key => Peer::RawPublicKey(key.to_vec().into()),
        certificates if !raw_public_key => Peer::Certificates(certificates.to_vec()),
        _ => return Err(bridge::Fault::Malformed("raw public key").into()),
    };
    // tokio-rustls takes a finished connection only in exchange for a new one of its own.
    let stream = TlsConnector::from(config).connect_with(name, stream, |new| *new = tls).await?;
    Ok((Untrusted(stream), Handshake { version, extension, peer }))
}

/// Whether the two ends have found nothing in common.
fn is_disagreement(error: &rustls::Error) -> bool {
    use rustls::AlertDescription::{HandshakeFailure, ProtocolVersion, UnsupportedCertificate};
    use rustls::Error::{AlertReceived, PeerIncompatible};
    matches!(
        error,
        PeerIncompatible(_)
            | AlertReceived(HandshakeFailure | ProtocolVersion | UnsupportedCertificate)
    )
}

pub(super) fn config(
    versions: &[&'static SupportedProtocolVersion],
    raw_public_key: bool,
) -> Result<ClientConfig, rustls::Error> {
    let provider = bridge::provider();
    let algorithms = provider.signature_verification_algorithms;
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Possession { algorithms, raw_public_key }))
        .with_no_client_auth();
    config.alpn_protocols = vec![ALPN.into()];
    // A resumed handshake has no chain, and a ticket would link a laptop across networks.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}

/// Checks the handshake's signature against the very key that DANE will match.
#[derive(Debug)]
struct Possession {
    algorithms: WebPkiSupportedAlgorithms,
    raw_public_key: bool,
}

impl Possession {
    fn key<'a>(&self, presented: &'a [u8]) -> Result<SubjectPublicKeyInfoDer<'a>, rustls::Error> {
        if self.raw_public_key {
            return Ok(presented.into());
        }
        dane::public_key(presented).ok_or(CertificateError::BadEncoding.into())
    }
}

impl ServerCertVerifier for Possession {
    /// Whose key it is, `trust` decides after the handshake; [`Untrusted`] enforces that.
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    /// A TLS 1.2 scheme does not name the curve, so it may stand for several algorithms.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let (_, algorithms) = (self.algorithms.mapping.iter())
            .find(|(scheme, _)| *scheme == signed.scheme)
            .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let key = self.key(presented)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key)
            .map_err(|_| CertificateError::BadEncoding)?;
        let valid = (algorithms.iter())
            .any(|&algorithm| key.verify_signature(algorithm, message, signed.signature()).is_ok());
        valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = self.key(presented)?;
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }

    fn requires_raw_public_keys(&self) -> bool {
        self.raw_public_key
    }
}
