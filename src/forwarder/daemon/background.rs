//! What the daemon does without being asked.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use tokio::time::{Instant, sleep, sleep_until};

use crate::dns::wire::question::{Question, Variant};
use crate::forwarder::resolver::Resolver;
use crate::proof::collect::collect;
use crate::state::trust_store::{TrustStore, off_thread};

/// Anyone can sign a zone ahead of time, so bogus answers cause a fetch at most this often.
const DOUBT_GAP: Duration = Duration::from_secs(60);
/// Time for the first handshake, which usually makes a refresh needless.
const FIRST_REFRESH_CHECK: Duration = Duration::from_secs(10);

/// A revoked key may have vouched for an impostor, who may have filled the cache.
pub async fn follow_revocations(resolver: Rc<Resolver>, trust_store: Arc<TrustStore>) {
    loop {
        trust_store.revocation().await;
        resolver.distrust_connections();
    }
}

/// RFC 5011 section 2.3. A handshake with an upstream that staples shows the key set of the zone
/// that its chain starts from; a query serves for all else.
pub async fn refresh_anchors(resolver: Rc<Resolver>, trust_store: Arc<TrustStore>) {
    let (mut wait, mut next_doubt) = (FIRST_REFRESH_CHECK, Instant::now());
    loop {
        let doubt = async {
            trust_store.doubt().await;
            sleep_until(next_doubt).await;
        };
        // The timer stands still during sleep, after which there is always a handshake.
        let reason = tokio::select! {
            () = sleep(wait) => Wakening::Timer,
            () = resolver.authenticated() => Wakening::Handshake,
            () = doubt => Wakening::Doubt,
        };
        let mut zones = off_thread(&trust_store, TrustStore::take_due_refreshes).await;
        match reason {
            Wakening::Timer if !zones.is_empty() => resolver.renew_chains(),
            Wakening::Timer | Wakening::Handshake => {}
            Wakening::Doubt => {
                next_doubt = Instant::now() + DOUBT_GAP;
                zones = trust_store.basis().anchors().zones().cloned().collect();
            }
        }
        for zone in zones {
            Box::pin(refresh(&resolver, &trust_store, zone)).await;
        }
        wait = off_thread(&trust_store, TrustStore::next_refresh).await;
    }
}

/// Why the refresh looks at its schedule.
enum Wakening {
    Timer,
    Handshake,
    /// An answer was bogus in a way that this machine's clock or anchors might explain.
    Doubt,
}

/// Fetches a zone's key set. The root's SOA comes with it, as its signature is made daily and so
/// tells the date.
async fn refresh(resolver: &Resolver, trust_store: &Arc<TrustStore>, zone: Name) {
    let ask = async |name, kind| {
        Ok(resolver.look_up(&Question::new(&name, kind, Variant::FOR_VALIDATION)).await)
    };
    let fetch = |kind| collect(&ask, &zone, kind, std::slice::from_ref(&zone));
    let keys = match fetch(RecordType::DNSKEY).await {
        Ok(keys) => keys,
        Err(error) => {
            return tracing::warn!(
                "cannot refresh the trust anchors of {}: {error}",
                zone.to_ascii()
            );
        }
    };
    let dated = if zone.is_root() { fetch(RecordType::SOA).await.ok() } else { None };
    let chain = dated.iter().chain([&keys]).flat_map(|chain| chain.records().to_vec()).collect();
    off_thread(trust_store, move |trust_store| trust_store.observe_key_sets(&chain)).await;
}
