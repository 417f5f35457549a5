//! Tries an upstream as the daemon would, and finds the strongest `auth` that it passes.
//!
//! The handshake and the judgement are the daemon's own, with state that starts empty and is
//! thrown away.

pub mod command;
mod report;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub use self::report::Report;
use crate::dns::wire::message::Message;
use crate::dns::wire::question::{Envelope, Question, Variant};
use crate::proof::dnssec::Anchors;
use crate::proof::trust::{Auth, Cause, ClockMode, Evidence, Judgement, Policy, Service};
use crate::proof::trust::{State, Timing, Trust};
use crate::state::certificates;
use crate::state::trust_store;
use crate::transport::tls;

pub struct Target {
    pub service: Service,
    pub address: SocketAddr,
    pub raw_public_key: bool,
    pub anchors: Anchors,
    pub ca_file: Option<PathBuf>,
    /// For each connection, of which there are at most two.
    pub time_limit: Duration,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error(transparent)]
    Tls(#[from] tls::Error),
    #[error("{0}; the server may not offer a raw public key")]
    RawKey(tls::Error),
    #[error("{0}")]
    Refused(String),
    #[error("{0} did not finish within {1:?}")]
    TimedOut(&'static str, Duration),
    #[error("the server is authentic, but a query failed: {0}")]
    Query(#[from] io::Error),
    #[error("the server is authentic, but its response does not fit the query")]
    WrongAnswer,
    #[error("the server is authentic, but answers a query for the root's servers with \"{0}\"")]
    Rcode(ResponseCode),
}

/// One connection serves every `auth`, unless the queries for a chain break it.
pub async fn probe(target: &Target) -> Report {
    let first = Attempt::new(target, None).run().await;
    if !first.is_querying {
        return first.report;
    }
    Attempt::new(target, Some(first.report.failure())).run().await.report
}

struct Attempt<'a> {
    target: &'a Target,
    trust: Trust,
    /// Why queries for a chain are not to be tried again.
    queries_failed: Option<String>,
    is_querying: bool,
    /// What the handshake itself showed.
    handshake: Option<Evidence>,
    step_began: Instant,
    report: Report,
}

impl<'a> Attempt<'a> {
    fn new(target: &'a Target, queries_failed: Option<String>) -> Self {
        let policy = Policy {
            anchors: target.anchors.clone(),
            authorities: certificates::authorities(target.ca_file.clone()),
            clock: ClockMode::default(),
            max_pin: None,
        };
        Self {
            target,
            trust: Trust::new(policy, State::default()),
            queries_failed,
            is_querying: false,
            handshake: None,
            step_began: Instant::now(),
            report: Report::new(target),
        }
    }

    async fn run(mut self) -> Self {
        let limit = self.target.time_limit;
        let ended = tokio::time::timeout(limit, self.converse()).await;
        if let Err(failure) = ended.unwrap_or_else(|_| Err(Failure::TimedOut(self.step(), limit))) {
            self.report.fail(failure);
        }
        self
    }

    async fn converse(&mut self) -> Result<(), Failure> {
        let Target { service, address, raw_public_key, .. } = self.target;
        let stream = TcpStream::connect(address).await.map_err(Failure::Connect)?;
        stream.set_nodelay(true).map_err(Failure::Connect)?;
        self.report.timings.connect = Some(self.lap());
        let judge = async |evidence| self.judge(evidence);
        let outcome = tls::authenticate(stream, service, *raw_public_key, judge).await;
        let outcome = outcome.map_err(|error| match error {
            tls::Error::Protocol(_) if *raw_public_key => Failure::RawKey(error),
            _ => error.into(),
        })?;
        self.report.timings.authenticate = Some(self.lap());
        self.report.saw(outcome.handshake, outcome.queried);
        let (stream, _) = outcome.verdict.map_err(|why| Failure::Refused(why.to_string()))?;
        let auth = self.report.verdict().map_err(Failure::Refused)?;
        ask_for_root_servers(stream).await?;
        self.report.timings.query = Some(self.lap());
        self.report.succeed(auth);
        Ok(())
    }

    /// Goes from the strongest `auth` to the weakest, and is called again after queries.
    fn judge(&mut self, evidence: Evidence) -> Judgement {
        self.is_querying = false;
        let handshake = match self.handshake.take() {
            Some(handshake) => handshake,
            None => {
                self.report.timings.handshake = Some(self.lap());
                if let accepted @ Judgement::Accept(_) = self.judge_as(Auth::Chain, &evidence) {
                    return accepted;
                }
                evidence.clone()
            }
        };
        if let Some(why) = self.queries_failed.take() {
            self.report.refused(Auth::ChainOrQuery, why);
            return self.judge_as(Auth::ChainOrPkix, &handshake);
        }
        match self.judge_as(Auth::ChainOrQuery, &evidence) {
            Judgement::Refuse(_) => self.judge_as(Auth::ChainOrPkix, &handshake),
            judgement => {
                self.is_querying = matches!(judgement, Judgement::Query(_));
                self.handshake = Some(handshake);
                judgement
            }
        }
    }

    fn judge_as(&mut self, auth: Auth, evidence: &Evidence) -> Judgement {
        let clock = trust_store::read_clock();
        let judgement = self.trust.judge(&self.target.service, auth, evidence, clock);
        match &judgement {
            Judgement::Query(_) => {}
            Judgement::Refuse(refusal) => {
                self.report.found(&refusal.findings);
                let why = match &refusal.cause {
                    // Its own words would send the user to `danestub probe`.
                    Cause::NoChain => "no chain was stapled".into(),
                    cause => cause.to_string(),
                };
                self.report.refused(auth, why);
            }
            Judgement::Accept(acceptance) => {
                self.report.found(&acceptance.findings);
                if acceptance.timing == Timing::Ahead {
                    let (expires, now) = (acceptance.expires, clock.now);
                    let why = format!(
                        "the proof expired {expires}, and this machine's unsynchronised clock \
                         says {now}; only the names of time servers would be resolved"
                    );
                    self.report.refused(auth, why);
                } else {
                    self.report.accept(auth, acceptance);
                }
            }
        }
        judgement
    }

    fn lap(&mut self) -> Duration {
        std::mem::replace(&mut self.step_began, Instant::now()).elapsed()
    }

    fn step(&self) -> &'static str {
        let timings = &self.report.timings;
        match (timings.connect, timings.handshake, timings.authenticate) {
            (None, ..) => "connecting",
            (_, None, _) => "the TLS handshake",
            (.., None) => "querying for the chain",
            _ => "the server is authentic, but a query",
        }
    }
}

/// Every working resolver can answer this, and it says nothing about the user.
async fn ask_for_root_servers(stream: impl AsyncRead + AsyncWrite) -> Result<(), Failure> {
    let question = Question::new(&Name::root(), RecordType::NS, Variant::ORDINARY);
    let mut query = Vec::new();
    question.key().write_query(0, Envelope::Padded { hide_subnet: true }, &mut query);
    let pipeline = tls::Pipeline::default();
    let (reader, writer) = tokio::io::split(stream);
    let asking = async {
        let response = pipeline.ask(&query).await;
        pipeline.close();
        response
    };
    let ((), response) = tokio::try_join!(biased; pipeline.run(reader, writer, |_| {}), asking)?;
    let message = Message::parse(&response).ok();
    match message.filter(|message| question.key().is_answered_by(message)).map(|m| m.rcode()) {
        Some(ResponseCode::NoError | ResponseCode::NXDomain) => Ok(()),
        Some(rcode) => Err(Failure::Rcode(rcode)),
        None => Err(Failure::WrongAnswer),
    }
}
