//! One attempt on an upstream: its addresses race until one is authenticated (RFC 8305).

use std::cell::Cell;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use super::limits::{ADDRESS_STAGGER, CONNECT_TIMEOUT, HANDSHAKE_TIMEOUT, RETRY_GAP};
use super::pool::ConnectionInfo;
use super::{Failure, FailureKind};
use crate::config::Upstream;
use crate::proof::trust::{Acceptance, AuthRule, Cause, Evidence, Fault, Refusal};
use crate::state::trust_store::{TrustStore, off_thread};
use crate::sys;
use crate::transport::{self, Channel, Destination, Egress, KeptChain};

/// A connection whose server has been accepted.
pub struct Connected {
    pub channel: Channel,
    pub info: ConnectionInfo,
    pub acceptance: Acceptance,
}

/// `reached` is called whenever a TCP connection is made. Of several failures, the most telling
/// is returned.
pub async fn race(
    upstream: &Upstream,
    kept_chain: &KeptChain,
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
            running.push(connect(upstream, kept_chain, address, trust_store, &reached));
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
    kept_chain: &KeptChain,
    address: SocketAddr,
    trust_store: &Arc<TrustStore>,
    reached: &impl Fn(),
) -> Result<Connected, Failure> {
    let peer = format!("{} at {address}", upstream.service);
    let egress = Egress { interface: upstream.interface.as_deref(), mark: upstream.mark };
    let stream = within(CONNECT_TIMEOUT, &peer, "connecting", egress.connect(address)).await?;
    let stream = stream.map_err(|error| match error.kind() {
        io::ErrorKind::InvalidInput if egress != Egress::default() => {
            Failure::new(FailureKind::Config, format_args!("{peer}: {error}"))
        }
        _ => Failure::from_io(&peer, &error),
    })?;
    reached();

    let destination = Destination {
        service: &upstream.service,
        https_path: upstream.https_path.as_deref(),
        raw_public_key: upstream.raw_public_key,
    };
    let handshake = transport::connect(stream, destination);
    let untrusted = within(HANDSHAKE_TIMEOUT, &peer, "the TLS handshake", handshake).await?;
    let untrusted = untrusted.map_err(|error| broken(&peer, error.is_network(), &error))?;

    // A chain may take long to check on a small router, so that is done off the serving thread.
    let judge = async |evidence: Evidence| {
        let service = upstream.service.clone();
        let auth = AuthRule { auth: upstream.auth, keys: upstream.spki_sha256.clone() };
        off_thread(trust_store, move |trust_store| trust_store.judge(&service, auth, &evidence))
            .await
    };
    let judging = untrusted.authenticate(kept_chain, judge);
    let outcome =
        within(HANDSHAKE_TIMEOUT, &peer, "getting and checking the chain", judging).await?;
    let outcome = outcome.map_err(|error| broken(&peer, error.is_network, &error))?;
    let (channel, acceptance) = outcome.verdict.map_err(|refusal| refused(&peer, &refusal))?;
    let Acceptance { method, timing, ttl, expires, is_pinned, .. } = acceptance;
    let info = ConnectionInfo {
        accepted: sys::uptime(),
        address,
        round_trip: outcome.handshake.round_trip,
        key_exchange: Some(outcome.handshake.key_exchange),
        method,
        is_pinned,
        timing,
        ttl,
        expires,
    };
    Ok(Connected { channel, info, acceptance })
}

/// Each step has a limit of its own, so that a slow line is not failed for the number of steps.
async fn within<T>(
    limit: Duration,
    peer: &str,
    step: &str,
    job: impl Future<Output = T>,
) -> Result<T, Failure> {
    let timed_out =
        |_| Failure::new(FailureKind::Network, format_args!("{peer}: {step} timed out"));
    timeout(limit, job).await.map_err(timed_out)
}

fn broken(peer: &str, is_network: bool, error: &dyn Display) -> Failure {
    let kind = if is_network { FailureKind::Network } else { FailureKind::Protocol };
    Failure::new(kind, format_args!("{peer}: {error}"))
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
        && matches!(
            refusal.cause,
            Cause::NoChain | Cause::Pinned { .. } | Cause::Pkix(_) | Cause::UnlistedKey(_)
        );
    failure
}
