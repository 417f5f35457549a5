//! From a TCP connection to a judged one.

use hickory_proto::rr::{Name, RecordType};
use tokio::net::TcpStream;

use super::channel::Channel;
use super::kept_chain::KeptChain;
use super::pipeline::Pipeline;
use super::tls::{self, Alpn, Handshake};
use crate::dns::wire::question::{Question, Variant};
use crate::proof::collect::{self, collect};
use crate::proof::dnssec::Chain;
use crate::proof::trust::{
    Acceptance, Cause, ChainSource, Evidence, Fault, Findings, Judgement, Method, Refusal, Service,
};
use crate::sys;

/// The port of an HTTPS URL that names none.
pub const HTTPS_PORT: u16 = 443;

/// Whom to shake hands with, and in which protocol.
#[derive(Clone, Copy, Debug)]
pub struct Destination<'a> {
    pub service: &'a Service,
    /// The path of DNS over HTTPS. Without one it is DNS over TLS.
    pub https_path: Option<&'a str>,
    /// Whether to ask for a raw public key (RFC 7250) in place of certificates.
    pub raw_public_key: bool,
}

impl Destination<'_> {
    /// Where requests go, if the protocol is HTTPS.
    pub fn url(&self) -> Option<String> {
        let (path, host) = (self.https_path?, self.service.host());
        Some(match self.service.port {
            HTTPS_PORT => format!("https://{host}{path}"),
            port => format!("https://{host}:{port}{path}"),
        })
    }
}

/// A connection to someone who holds a key that nothing vouches for yet.
pub struct Untrusted<'a> {
    pub handshake: Handshake,
    service: &'a Service,
    channel: Channel,
}

/// How a server was judged.
pub struct Outcome {
    pub handshake: Handshake,
    /// The chain that queries fetched on this connection, if any.
    pub queried: Option<Chain>,
    pub verdict: Result<(Channel, Acceptance), Refusal>,
}

/// Why a server that stapled no chain could not be judged by a fetched one.
#[derive(Debug, thiserror::Error)]
#[error("the server stapled no DNSSEC chain, and queries for one failed: {cause}")]
pub struct FetchError {
    cause: collect::Error,
    /// Whether the connection ended, rather than the server's answers being of no use.
    pub is_network: bool,
}

/// Shakes hands, asking for the service's chain.
pub async fn connect(stream: TcpStream, to: Destination<'_>) -> Result<Untrusted<'_>, tls::Error> {
    let alpn = match to.https_path {
        None => Alpn::Dot,
        Some(_) if cfg!(feature = "https") => Alpn::Http2,
        Some(_) => return Err(tls::Error::BuiltWithoutHttps),
    };
    let Service { name, port } = to.service;
    let (stream, handshake) = tls::connect(stream, name, *port, alpn, to.raw_public_key).await?;
    let channel = match to.url() {
        #[cfg(feature = "https")]
        Some(url) => Channel::over_https(stream, url),
        _ => Channel::over_tls(stream),
    };
    Ok(Untrusted { handshake, service: to.service, channel })
}

impl Untrusted<'_> {
    /// Has `judge` decide. If it wants the chain fetched, it is asked again with the `kept` one,
    /// and unless that will do, with one that is fetched now. Answers to the queries for that
    /// may still come on the channel, under IDs at the top of the range.
    pub async fn authenticate(
        mut self,
        kept: &KeptChain,
        mut judge: impl AsyncFnMut(Evidence) -> Judgement,
    ) -> Result<Outcome, FetchError> {
        let Handshake { peer, extension, .. } = &self.handshake;
        let mut judge = async |chain| judge(Evidence { peer: peer.clone(), chain }).await;
        let stapled = extension.clone().map_or(ChainSource::Missing, ChainSource::Stapled);
        let (mut judgement, mut queried) = (judge(stapled).await, None);
        if let Judgement::Query(_) = judgement
            && let Some((chain, left)) = kept.get(sys::uptime())
        {
            match judge(ChainSource::Kept(chain)).await {
                Judgement::Accept(mut acceptance) if rests_on_current_chain(&acceptance) => {
                    acceptance.ttl = acceptance.ttl.min(Some(left));
                    judgement = Judgement::Accept(acceptance);
                }
                // The server may have a new key, or the signatures may have expired.
                _ => kept.forget(),
            }
        }
        if let Judgement::Query(anchor_zones) = &judgement
            && let Some(name) = self.service.tlsa_name()
        {
            let asked = sys::uptime();
            let fetched = fetch_chain(&mut self.channel, &name, anchor_zones).await;
            let chain = fetched.as_ref().cloned().unwrap_or_default();
            judgement = judge(ChainSource::Queried(chain.clone())).await;
            // A server that has broken its promise is refused for that, whatever else fails.
            if !matches!(judgement, Judgement::Refuse(Refusal { cause: Cause::Pinned { .. }, .. }))
            {
                fetched?;
            }
            if let Judgement::Accept(acceptance) = &judgement
                && rests_on_current_chain(acceptance)
            {
                kept.keep(chain.clone(), acceptance.ttl.unwrap_or_default(), asked);
            }
            queried = Some(chain);
        }
        let refusal = |cause, fault| Refusal { cause, fault, findings: Findings::default() };
        let verdict = match judgement {
            Judgement::Accept(acceptance) => Ok((self.channel, acceptance)),
            Judgement::Refuse(refusal) => Err(refusal),
            // One round of queries is all that a server gets.
            Judgement::Query(_) if queried.is_some() => Err(refusal(Cause::NoChain, Fault::Proof)),
            Judgement::Query(_) => {
                Err(refusal(Cause::NameTooLong(self.service.clone()), Fault::Config))
            }
        };
        Ok(Outcome { handshake: self.handshake, queried, verdict })
    }
}

/// A chain outside its dates may still be accepted for setting the clock, but a fresh one may
/// be good for everything.
fn rests_on_current_chain(acceptance: &Acceptance) -> bool {
    acceptance.method == Method::QueriedChain && acceptance.timing.serves_every_name()
}

/// RFC 8310 section 8.2.1. The collector bounds how much is asked.
async fn fetch_chain(
    channel: &mut Channel,
    name: &Name,
    anchor_zones: &[Name],
) -> Result<Chain, FetchError> {
    let pipeline = &Pipeline::default();
    let ask = |name, kind| async move {
        pipeline.ask_privately(&Question::new(&name, kind, Variant::FOR_VALIDATION)).await
    };
    let chain = pipeline.run_for(channel, collect(ask, name, RecordType::TLSA, anchor_zones)).await;
    chain.map_err(|cause| FetchError { cause, is_network: channel.has_ended() })
}
