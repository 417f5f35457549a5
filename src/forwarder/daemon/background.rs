//! What the daemon does without being asked.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use tokio::time::sleep;

use crate::dns::wire::question::{Question, Variant};
use crate::forwarder::resolver::Resolver;
use crate::forwarder::upstream::off_thread;
use crate::proof::collect::collect;
use crate::state::trust_store::TrustStore;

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
    let mut wait = FIRST_REFRESH_CHECK;
    loop {
        // The timer stands still during sleep, after which there is always a handshake.
        let just_shook_hands = tokio::select! {
            () = sleep(wait) => false,
            () = resolver.authenticated() => true,
        };
        let zones = off_thread(&trust_store, TrustStore::take_due_refreshes).await;
        if !zones.is_empty() && !just_shook_hands {
            resolver.renew_chains();
        }
        for zone in zones {
            let ask = async |name, kind| {
                Ok(resolver.look_up(&Question::new(&name, kind, Variant::FOR_VALIDATION)).await)
            };
            match Box::pin(collect(ask, &zone, RecordType::DNSKEY, std::slice::from_ref(&zone)))
                .await
            {
                Ok(chain) => {
                    off_thread(&trust_store, move |trust_store| {
                        trust_store.observe_key_sets(&chain)
                    })
                    .await
                }
                Err(error) => tracing::warn!(
                    "cannot refresh the trust anchors of {}: {error}",
                    zone.to_ascii()
                ),
            }
        }
        wait = off_thread(&trust_store, TrustStore::next_refresh).await;
    }
}
