//! What the daemon does without being asked.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use ipnet::IpNet;
use tokio::time::sleep;

use crate::dns::wire::question::{Question, Variant};
use crate::forwarder::resolver::Resolver;
use crate::forwarder::upstream::off_thread;
use crate::proof::collect::collect;
use crate::state::trust_store::TrustStore;
use crate::sys::{self, NetworkChanges};

/// A change of network comes as a burst of news, which is acted on at most this often.
const NEWS_GAP: Duration = Duration::from_millis(250);
/// The wait for descriptors or memory to come free.
const SHORTAGE_PAUSE: Duration = Duration::from_secs(1);
/// Time for the first handshake, which usually makes a refresh needless.
const FIRST_REFRESH_CHECK: Duration = Duration::from_secs(10);

pub async fn follow_network(resolver: Rc<Resolver>) {
    let changes = NetworkChanges::open();
    let mut known = note_attached(&resolver).await;
    let follow = async {
        let mut changes = changes?;
        loop {
            let routes_changed = changes.next().await?;
            let attached = note_attached(&resolver).await;
            if routes_changed || attached != known {
                tracing::debug!("the network has changed");
                resolver.network_changed();
                known = attached;
                sleep(NEWS_GAP).await;
            }
        }
    };
    let Err::<std::convert::Infallible, io::Error>(error) = follow.await;
    tracing::warn!("changes of network will be noticed only by their effects: {error}");
}

/// Tells the resolver which networks are attached, and returns those that connections may use.
/// Every interface gets a link-local IPv6 address, even a container's.
async fn note_attached(resolver: &Resolver) -> Vec<IpNet> {
    let mut attached = loop {
        match sys::network::attached() {
            Ok(attached) => break attached,
            Err(error) if is_shortage(&error) => sleep(SHORTAGE_PAUSE).await,
            Err(_) => break Vec::new(),
        }
    };
    resolver.set_attached(attached.clone());
    attached
        .retain(|network| !matches!(network, IpNet::V6(v6) if v6.addr().is_unicast_link_local()));
    attached
}

fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS))
}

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
