//! One attempt on an upstream: its addresses race until one is authenticated (RFC 8305).

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

use super::limits::{ADDRESS_STAGGER, CONNECT_TIMEOUT, HANDSHAKE_TIMEOUT, RETRY_GAP};
use super::pool::ConnectionInfo;
use super::{Failure, FailureKind};
use crate::config::Upstream;
use crate::proof::trust::{Acceptance, Cause, Evidence, Fault, Refusal};
use crate::state::trust_store::TrustStore;
use crate::sys;
use crate::transport::tls;

pub type Stream = tls::Stream<TcpStream>;

pub struct Connected {
    pub stream: Stream,
    pub info: ConnectionInfo,
    pub acceptance: Acceptance,
}

/// `reached` is called whenever a TCP connection is made. Of several failures, the most telling
/// is returned.
pub async fn race(
    upstream: &Upstream,
    addresses: Vec<SocketAddr>,
    trust_store: &Arc<TrustStore>,
    reached: impl Fn(),
) -> Result<Connected, Failure> {
    let mut waiting = addresses.into_iter();
    let next_start = Cell::new(Instant::now());
    // An address that has answered gets time for its handshake before the next one starts.
    let reached = || {
        next_start.set(Instant::now() + RETRY_GAP);
        reached();
    };
    let (mut running, mut worst) = (FuturesUnordered::new(), None::<Failure>);
    loop {
        if next_start.get() <= Instant::now()
            && let Some(address) = waiting.next()
        {
            running.push(connect(upstream, address, trust_store, &reached));
            next_start.set(Instant::now() + ADDRESS_STAGGER);
        }
        tokio::select! {
            Some(outcome) = running.next() => match outcome {
                Ok(connection) => return Ok(connection),
                Err(failure) => {
                    worst = worst.filter(|worst| worst.kind >= failure.kind).or(Some(failure));
                    next_start.set(Instant::now());
                }
            },
            () = sleep_until(next_start.get()), if waiting.len() > 0 => {}
            else => return Err(worst.unwrap_or_else(|| Failure::new(FailureKind::Config, "no address"))),
        }
    }
}

async fn connect(
    upstream: &Upstream,
    address: SocketAddr,
    trust_store: &Arc<TrustStore>,
    reached: &impl Fn(),
) -> Result<Connected, Failure> {
    let peer = format!("{} at {address}", upstream.service);
    let started = Instant::now();
    let connecting = async {
        let stream = within(CONNECT_TIMEOUT, "connecting", TcpStream::connect(address)).await??;
        stream.set_nodelay(true).map(|()| stream)
    };
    let stream = connecting.await.map_err(|error| Failure::from_io(&peer, &error))?;
    let round_trip = started.elapsed();
    reached();
    // A chain may take long to check on a small router, so that is done off the serving thread.
    let judge = async |evidence: Evidence| {
        let (service, auth) = (upstream.service.clone(), upstream.auth);
        super::off_thread(trust_store, move |trust_store| {
            trust_store.judge(&service, auth, &evidence)
        })
        .await
    };
    let handshake = tls::authenticate(stream, &upstream.service, upstream.raw_public_key, judge);
    let outcome = match within(HANDSHAKE_TIMEOUT, "the TLS handshake", handshake).await {
        Ok(Ok(outcome)) => outcome,
        Err(error) => return Err(Failure::from_io(&peer, &error)),
        Ok(Err(error)) => {
            let kind =
                if error.is_network() { FailureKind::Network } else { FailureKind::Protocol };
            return Err(Failure::new(kind, format_args!("{peer}: {error}")));
        }
    };
    let (stream, acceptance) = outcome.verdict.map_err(|refusal| refused(&peer, &refusal))?;
    let Acceptance { method, timing, ttl, expires, .. } = acceptance;
    let is_pinned =
        acceptance.findings.matched.is_some() && acceptance.findings.lifetime_hours > Some(0);
    let info = ConnectionInfo {
        accepted: sys::uptime(),
        address,
        round_trip,
        key_exchange: None,
        method,
        is_pinned,
        timing,
        ttl,
        expires,
    };
    Ok(Connected { stream, info, acceptance })
}

async fn within<T>(limit: Duration, what: &str, job: impl Future<Output = T>) -> io::Result<T> {
    timeout(limit, job)
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, format!("{what} timed out")))
}

fn refused(peer: &str, refusal: &Refusal) -> Failure {
    let kind = match refusal.fault {
        Fault::Clock => FailureKind::Clock,
        Fault::Proof => FailureKind::Authentication,
        // The setting may be too strict, or someone may be stripping the extension.
        Fault::Config if matches!(refusal.cause, Cause::NoChain) => FailureKind::Authentication,
        Fault::Config => FailureKind::Config,
    };
    let mut failure = Failure::new(kind, format_args!("{peer} is refused: {refusal}"));
    // A portal that answers on this port has a certificate of its own, and no chain.
    failure.like_a_portal = kind != FailureKind::Clock
        && matches!(refusal.cause, Cause::NoChain | Cause::Pinned { .. } | Cause::Pkix(_));
    failure
}
