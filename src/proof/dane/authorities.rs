//! The CA store.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustls::pki_types::CertificateDer;

use super::Mismatch;
use super::certificate::Certificate;
use super::path::{Anchor, Choose, Search};
use crate::proof::dane::pem;

/// The certificate authorities of a file or of the system.
///
/// A whole store is some 200 kB, of which an upstream needs one certificate. So the store is read
/// when a path is wanted and dropped again, and only the authorities that served are kept.
#[derive(Debug, Default)]
pub struct Authorities {
    file: Option<PathBuf>,
    served: Mutex<Vec<CertificateDer<'static>>>,
}

impl Authorities {
    /// Reads nothing yet. Without `file`, the system's store is used.
    pub fn new(file: Option<PathBuf>) -> Self {
        Self { file, served: Mutex::default() }
    }

    pub(super) fn find_path<T>(
        &self,
        search: &Search<'_>,
        in_dns: &[Certificate<'_>],
        choose: Choose<'_, T>,
    ) -> Result<T, Mismatch> {
        let served = self.served().clone();
        if !served.is_empty()
            && let Ok((chosen, _)) = find_path_to(&served, search, in_dns, choose)
        {
            return Ok(chosen);
        }
        let (chosen, authority) = find_path_to(&self.read()?, search, in_dns, choose)?;
        let mut served = self.served();
        if !served.contains(&authority) {
            served.push(authority);
        }
        Ok(chosen)
    }

    fn served(&self) -> MutexGuard<'_, Vec<CertificateDer<'static>>> {
        self.served.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read(&self) -> Result<Vec<CertificateDer<'static>>, Mismatch> {
        if let Some(file) = &self.file {
            return pem::certificates(file)
                .map_err(|error| Mismatch::NoAuthorities(error.to_string()));
        }
        let found = rustls_native_certs::load_native_certs();
        if found.certs.is_empty() {
            let none = || "the system has none; install its CA bundle or set ca_file".into();
            let cause = found.errors.first().map_or_else(none, ToString::to_string);
            return Err(Mismatch::NoAuthorities(cause));
        }
        Ok(found.certs)
    }
}

/// Also returns the authority at which the path ends.
fn find_path_to<T>(
    store: &[CertificateDer<'_>],
    search: &Search<'_>,
    in_dns: &[Certificate<'_>],
    choose: Choose<'_, T>,
) -> Result<(T, CertificateDer<'static>), Mismatch> {
    let store: Vec<_> = store.iter().filter_map(|der| Certificate::parse(der)).collect();
    let anchors: Vec<_> = store.iter().map(Anchor::Certificate).collect();
    // RFC 7671 section 5.4: the record may name a root above an intermediate that is trusted too.
    let below_roots = store.iter().filter(|trusted| trusted.subject != trusted.issuer);
    let more_issuers: Vec<_> = in_dns.iter().chain(below_roots).collect();
    search.find(&anchors, &more_issuers, &|path| {
        Some((choose(path)?, path.anchor.certificate()?.der.to_vec().into()))
    })
}
