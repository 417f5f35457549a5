//! From a bare stream to a judged connection.

use hickory_proto::rr::Name;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Error, Handshake, Pipeline, Stream, Untrusted, connect};
use crate::dns::wire::question::{Envelope, Question, Variant};
use crate::proof::collect::collect;
use crate::proof::dnssec::Chain;
use crate::proof::trust::{
    Acceptance, Cause, ChainSource, Evidence, Fault, Findings, Judgement, Refusal, Service,
};

pub struct Outcome<S> {
    pub handshake: Handshake,
    /// The chain that queries fetched, if the judge asked for them.
    pub queried: Option<Chain>,
    pub verdict: Result<(Stream<S>, Acceptance), Refusal>,
}

/// Shakes hands and has `judge` decide, twice if it first wants the chain fetched by queries.
/// The stream of an accepted server stands between two messages, with nothing unanswered.
pub async fn authenticate<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    service: &Service,
    raw_public_key: bool,
    mut judge: impl AsyncFnMut(Evidence) -> Judgement,
) -> Result<Outcome<S>, Error> {
    let (mut untrusted, handshake) =
        connect(stream, &service.name, service.port, raw_public_key).await?;
    let evidence = |chain| Evidence { peer: handshake.peer.clone(), chain };
    let stapled = handshake.extension.clone().map_or(ChainSource::Missing, ChainSource::Stapled);
    let (mut judgement, mut queried) = (judge(evidence(stapled)).await, None);
    if let Judgement::Query(anchor_zones) = &judgement {
        let chain = query_chain(&mut untrusted, service, anchor_zones).await?;
        judgement = judge(evidence(ChainSource::Queried(chain.clone()))).await;
        queried = Some(chain);
    }
    let verdict = match judgement {
        Judgement::Accept(acceptance) => Ok((untrusted.trust(&acceptance), acceptance)),
        Judgement::Refuse(refusal) => Err(refusal),
        // One round of queries is all that a server gets.
        Judgement::Query(_) => Err(Refusal {
            cause: Cause::NoChain,
            fault: Fault::Proof,
            findings: Findings::default(),
        }),
    };
    Ok(Outcome { handshake, queried, verdict })
}

/// RFC 8310 section 8.2.1. The collector bounds how much is asked.
async fn query_chain<S: AsyncRead + AsyncWrite + Unpin>(
    untrusted: &mut Untrusted<S>,
    service: &Service,
    anchor_zones: &[Name],
) -> Result<Chain, Error> {
    let name = service.tlsa_name().ok_or_else(|| Error::Name(service.host()))?;
    let pipeline = &Pipeline::default();
    let ask = |name, kind| async move {
        let (question, mut query) =
            (Question::new(&name, kind, Variant::FOR_VALIDATION), Vec::new());
        question.key().write_query(0, Envelope::Padded { hide_subnet: true }, &mut query);
        pipeline.ask(&query).await
    };
    let collecting = async {
        let chain = collect(ask, &name, hickory_proto::rr::RecordType::TLSA, anchor_zones).await;
        pipeline.close();
        chain.map_err(Error::Query)
    };
    let (reader, writer) = tokio::io::split(&mut untrusted.0);
    let running = async { Ok(pipeline.run(reader, writer, |_| {}).await?) };
    Ok(tokio::try_join!(biased; running, collecting)?.1)
}
