//! Notices when the way to the upstreams changes.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::time::sleep;

use crate::forwarder::resolver::Resolver;
use crate::sys::{self, NetworkChanges};

/// A change of network comes as a burst of news, which is acted on at most this often.
const NEWS_GAP: Duration = Duration::from_millis(250);
/// The wait for descriptors or memory to come free.
const SHORTAGE_PAUSE: Duration = Duration::from_secs(1);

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
