//! A new key and a self-signed certificate: all that a server needs under DANE-EE.

use hickory_proto::rr::Name;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::pki_types::CertificateDer;

/// A key that was just made, with its certificate.
pub struct Identity {
    pub certificate: CertificateDer<'static>,
    pub certificate_pem: String,
    key: KeyPair,
}

impl Identity {
    /// The key is ECDSA P-256, which every TLS client supports. The certificate does not expire
    /// in practice, since the signatures on the TLSA record decide how long the key is good for.
    pub fn generate(name: &Name) -> Result<Self, rcgen::Error> {
        let host = name.to_ascii().trim_end_matches('.').to_owned();
        let mut parameters = CertificateParams::new([host.clone()])?;
        parameters.distinguished_name.push(DnType::CommonName, host);
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let certificate = parameters.self_signed(&key)?;
        Ok(Self { certificate_pem: certificate.pem(), certificate: certificate.into(), key })
    }

    /// The private key, as TLS takes it.
    #[cfg(feature = "demo")]
    pub fn key(&self) -> rustls::pki_types::PrivateKeyDer<'static> {
        rustls::pki_types::PrivateKeyDer::Pkcs8(self.key.serialize_der().into())
    }

    /// The private key, as a file holds it.
    pub fn key_pem(&self) -> String {
        self.key.serialize_pem()
    }
}
