//! The CA store.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustls::pki_types::CertificateDer;

use super::certificate::Certificate;
use super::mismatch::Mismatch;
use super::path::{Anchor, Choose, Search};

/// A whole store, or why it cannot be had.
type Loaded = Result<Vec<CertificateDer<'static>>, String>;

/// The trusted certificate authorities. By default there are none.
///
/// A whole store is some 200 kB, of which an upstream needs one certificate. So the store is loaded
/// when a path is wanted and dropped again, and only the authorities that served are kept.
pub struct Authorities {
    load: Box<dyn Fn() -> Loaded + Send + Sync>,
    served: Mutex<Vec<CertificateDer<'static>>>,
}

impl Default for Authorities {
    fn default() -> Self {
        Self::new(|| Ok(Vec::new()))
    }
}

impl fmt::Debug for Authorities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authorities").finish_non_exhaustive()
    }
}

impl Authorities {
    /// `load` is called each time that the authorities in memory do not suffice.
    pub fn new(load: impl Fn() -> Loaded + Send + Sync + 'static) -> Self {
        Self { load: Box::new(load), served: Mutex::default() }
    }

    /// Finds a path that ends in the store, and that `choose` takes.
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
        let store = (self.load)().map_err(Mismatch::NoAuthorities)?;
        let (chosen, authority) = find_path_to(&store, search, in_dns, choose)?;
        let mut served = self.served();
        if !served.contains(&authority) {
            served.push(authority);
        }
        Ok(chosen)
    }

    fn served(&self) -> MutexGuard<'_, Vec<CertificateDer<'static>>> {
        self.served.lock().unwrap_or_else(PoisonError::into_inner)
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
    let leaf = &search.leaf;
    let is_leaf =
        |anchor: &&Anchor<'_>| anchor.certificate().is_some_and(|own| own.der == leaf.der);
    if leaf.subject == leaf.issuer
        && let Some(anchor) = anchors.iter().find(is_leaf)
    {
        let chosen = choose(&search.trusted_as_it_is(anchor)?).ok_or(Mismatch::NoRecordMatches)?;
        return Ok((chosen, leaf.der.to_vec().into()));
    }
    // RFC 7671 section 5.4: the record may name a root above an intermediate that is trusted too.
    let below_roots = store.iter().filter(|trusted| trusted.subject != trusted.issuer);
    let more_issuers: Vec<_> = in_dns.iter().chain(below_roots).collect();
    search.find(&anchors, &more_issuers, &|path| {
        Some((choose(path)?, path.anchor.certificate()?.der.to_vec().into()))
    })
}
