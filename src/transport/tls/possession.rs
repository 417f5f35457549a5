//! The only thing that a handshake itself must prove: the server holds the key that it shows.

use std::sync::OnceLock;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, PeerMisbehaved, SignatureScheme};

use super::bridge;
use super::error::Fault;
use crate::proof::dane::{self, Peer};

/// Checks the handshake's signature against the very key that DANE will match.
#[derive(Debug)]
pub struct Possession {
    algorithms: WebPkiSupportedAlgorithms,
    raw_public_key: bool,
    /// The certificate or raw key under which the signature was found good.
    signer: OnceLock<Vec<u8>>,
}

impl Possession {
    /// For one server. It fails a second handshake with another, whom nobody would judge.
    pub fn new(raw_public_key: bool) -> Self {
        let algorithms = bridge::provider().signature_verification_algorithms;
        Self { algorithms, raw_public_key, signer: OnceLock::new() }
    }

    /// What the server `presented`, provided that the first of it has signed the handshake.
    pub fn peer(&self, presented: &[CertificateDer<'static>]) -> Result<Peer, Fault> {
        match (presented, self.signer.get()) {
            ([first, ..], Some(signer)) if **first == **signer => {}
            _ => return Err(Fault::Assumption("the server's signature was not checked")),
        }
        match presented {
            [key] if self.raw_public_key => Ok(Peer::RawPublicKey(key.to_vec().into())),
            _ if self.raw_public_key => Err(Fault::Malformed("raw public key")),
            certificates => Ok(Peer::Certificates(certificates.to_vec())),
        }
    }

    fn note_signer(&self, presented: &[u8]) -> Result<(), rustls::Error> {
        if self.signer.get_or_init(|| presented.to_vec()) != presented {
            return Err(rustls::Error::General("a second server has signed".into()));
        }
        Ok(())
    }

    fn key<'a>(&self, presented: &'a [u8]) -> Result<SubjectPublicKeyInfoDer<'a>, rustls::Error> {
        if self.raw_public_key {
            return Ok(presented.into());
        }
        dane::public_key(presented).ok_or(CertificateError::BadEncoding.into())
    }
}

impl ServerCertVerifier for Possession {
    /// Whose key it is, `trust` decides after the handshake; `Untrusted` enforces that.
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
        if !valid {
            return Err(CertificateError::BadSignature.into());
        }
        self.note_signer(presented).map(|()| HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = self.key(presented)?;
        let valid = verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)?;
        self.note_signer(presented).map(|()| valid)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }

    fn requires_raw_public_keys(&self) -> bool {
        self.raw_public_key
    }
}
