//! A new key and a self-signed certificate: all that a server needs under DANE-EE.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use hickory_proto::rr::Name;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::pki_types::CertificateDer;

use crate::values::text::FileError;

pub struct Identity {
    pub certificate: CertificateDer<'static>,
    certificate_pem: String,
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

    #[cfg(feature = "demo")]
    pub fn key(&self) -> rustls::pki_types::PrivateKeyDer<'static> {
        rustls::pki_types::PrivateKeyDer::Pkcs8(self.key.serialize_der().into())
    }

    /// Writes both files or neither, and replaces nothing. The two paths may be the same.
    pub fn save(&self, certificate: &Path, key: &Path) -> Result<(), FileError> {
        if certificate == key {
            return create(key, 0o600, &(self.key.serialize_pem() + &self.certificate_pem));
        }
        create(key, 0o600, &self.key.serialize_pem())?;
        create(certificate, 0o644, &self.certificate_pem).inspect_err(|_| {
            let _ = fs::remove_file(key);
        })
    }
}

fn create(path: &Path, mode: u32, text: &str) -> Result<(), FileError> {
    let opened = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let mut file = opened.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => FileError::new(path, "already exists; nothing was written"),
        _ => FileError::new(path, error),
    })?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        let _ = fs::remove_file(path);
        FileError::new(path, error)
    })
}
