//! Certificates and keys on disk.

pub mod pem;

use std::path::PathBuf;

use rustls::pki_types::CertificateDer;

use crate::proof::dane::Authorities;

/// The certificate authorities of `file`, or else of the system. Nothing is read until a path is
/// wanted.
pub fn authorities(file: Option<PathBuf>) -> Authorities {
    Authorities::new(move || match &file {
        Some(file) => pem::certificates(file).map_err(|error| error.to_string()),
        None => system_store(),
    })
}

fn system_store() -> Result<Vec<CertificateDer<'static>>, String> {
    let found = rustls_native_certs::load_native_certs();
    if found.certs.is_empty() {
        let none = || "the system has none; install its CA bundle or set ca_file".into();
        return Err(found.errors.first().map_or_else(none, ToString::to_string));
    }
    Ok(found.certs)
}
