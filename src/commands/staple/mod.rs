//! `danestub staple`: a DNS-over-TLS front for a resolver, which staples its own DNSSEC chain.
//!
//! `chain` keeps each name's chain in memory, `client` serves one connection, and both ask the
//! resolver through `backend`.

mod backend;
mod chain;
mod client;
pub mod command;
mod limits;
mod relay;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::spawn_local;

use self::backend::Backend;
use self::chain::Slot;
pub use self::limits::MAX_CLIENTS;
use crate::forwarder::listen::connection_limit::ConnectionLimit;
use crate::proof::dnssec::Anchors;
use crate::proof::trust::Service;
use crate::transport::tls::Identity;
use crate::values::compact;

pub struct Settings {
    /// The names and ports to staple for. With none, this is an ordinary DoT server.
    pub services: Vec<Service>,
    pub backend: SocketAddr,
    pub lifetime_hours: u16,
    pub max_clients: usize,
}

/// What is read from files, and can be replaced while serving.
pub struct Credentials {
    pub identity: Identity,
    /// Where chains end, and what they are checked against.
    pub anchors: Anchors,
}

/// Serves until it is dropped, which also closes every connection.
pub struct Stapler {
    shared: Rc<Shared>,
    _running: watch::Sender<()>,
}

struct Shared {
    credentials: RefCell<Rc<Credentials>>,
    lifetime_hours: u16,
    slots: Vec<Rc<Slot>>,
    backend: Backend,
    /// One permit for each byte of [`limits::SHARED_BACKLOG_BYTES`].
    backlog: Semaphore,
    running: watch::Receiver<()>,
}

impl Stapler {
    /// Its tasks are local to the calling thread.
    pub fn start(
        listeners: Vec<TcpListener>,
        settings: Settings,
        credentials: Credentials,
    ) -> Self {
        let (_running, running) = watch::channel(());
        let shared = Rc::new(Shared {
            credentials: RefCell::new(Rc::new(credentials)),
            lifetime_hours: settings.lifetime_hours,
            slots: settings.services.into_iter().map(|each| Rc::new(Slot::new(each))).collect(),
            backend: Backend::new(settings.backend),
            backlog: Semaphore::new(limits::SHARED_BACKLOG_BYTES),
            running,
        });
        for slot in &shared.slots {
            spawn_local(compact::task(shared.until_stopped(slot.clone().maintain(shared.clone()))));
        }
        let connections = ConnectionLimit::new(settings.max_clients);
        for listener in listeners {
            let own = shared.clone();
            let serve = move |stream, peer, permit| {
                own.until_stopped(client::serve(own.clone(), stream, peer, permit))
            };
            spawn_local(compact::task(shared.until_stopped(connections.clone().accept(
                listener,
                |_| true,
                serve,
            ))));
        }
        Self { shared, _running }
    }

    /// New handshakes use `credentials` at once, and every chain is built and checked again.
    pub fn reload(&self, credentials: Credentials) {
        self.shared.credentials.replace(Rc::new(credentials));
        self.shared.slots.iter().for_each(|slot| slot.rebuild());
    }
}

impl Shared {
    fn credentials(&self) -> Rc<Credentials> {
        self.credentials.borrow().clone()
    }

    /// Only for the stapler's own names and ports (RFC 9102 section 2.1).
    async fn extension_for(&self, host: &str, port: u16) -> Option<Rc<[u8]>> {
        self.slots.iter().find(|slot| slot.is_for(host, port))?.extension().await
    }

    fn until_stopped<F: Future>(&self, work: F) -> impl Future<Output = ()> + use<F> {
        let mut running = self.running.clone();
        async move {
            tokio::select! {
                _ = work => {}
                _ = running.changed() => {}
            }
        }
    }
}
