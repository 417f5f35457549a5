//! Seeing a config, or the running service, resolve.

use std::fs::{self, DirBuilder};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};
use ring::rand::{self, SystemRandom};
use tokio::net::UdpSocket;

use crate::config::{self, Config};
use crate::dns::wire::DNS_PORT;
use crate::dns::wire::message::{Header, Message, Section, flag};
use crate::dns::wire::question::{Envelope, Question, Variant};
use crate::forwarder::control::{self, Request};
use crate::forwarder::daemon::Daemon;
use crate::forwarder::system;
use crate::values::text::Escaped;

/// Longer than the daemon takes to give up on a query.
const ANSWER_TIME: Duration = Duration::from_secs(10);
/// For a resolver on the local network, which may have to ask the root first.
const HEALTH_TIME: Duration = Duration::from_secs(2);

/// Why a check did not pass.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot start a trial: {0}")]
    Trial(Box<dyn std::error::Error>),
    #[error(
        "danestub is not running ({0}: {1}); without systemd, start `danestub run` before setup"
    )]
    NotRunning(PathBuf, io::Error),
    #[error("no answer from {0}: {1}")]
    Silent(SocketAddr, io::Error),
    #[error("{}", Escaped(.0))]
    Explained(String),
    #[error("asked for the root's SOA record, the upstream gave none (\"{0}\")")]
    NoRecord(ResponseCode),
    #[error("the root's SOA record came back unproved")]
    Unproved,
}

/// How well a resolver does, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Silent,
    /// It refuses or fails, as one does that knows only its own network's names.
    Replies,
    Resolves,
}

/// Runs `config` in this process, on a port and with a state of its own. If it validates,
/// the answer must be proved.
pub async fn trial(config: &Config) -> Result<(), Failure> {
    let state = TrialState::new().map_err(|error| Failure::Trial(error.into()))?;
    let config = Config {
        listen: vec![SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()],
        state_dir: state.0.clone(),
        control_socket: state.0.join(config::CONTROL_SOCKET),
        user: None,
        allow: None,
        metrics: None,
        ..config.clone()
    };
    let must_be_proved = validates_the_root(&config);
    let daemon = Daemon::start(config).map_err(|error| Failure::Trial(error.into()))?;
    let result = ask(daemon.addresses()[0], must_be_proved).await;
    daemon.stop().await;
    result
}

/// Asks where programs will ask. The control socket tells danestub from another resolver there.
pub async fn service(config: &Config, server: IpAddr) -> Result<(), Failure> {
    let socket = &config.control_socket;
    UnixStream::connect(socket).map_err(|error| Failure::NotRunning(socket.clone(), error))?;
    ask((server, DNS_PORT).into(), false).await
}

/// Whether the running daemon gets an answer from an upstream at this moment.
pub fn is_online(config: &Config) -> bool {
    let faults = control::call(&config.control_socket, &Request::Check);
    faults.is_ok_and(|faults| !faults.contains(system::NO_UPSTREAM))
}

/// Asks any resolver, in plain DNS.
pub async fn health(server: SocketAddr) -> Health {
    let answer = exchange(server, HEALTH_TIME).await.unwrap_or_default();
    match Message::parse(&answer).map(|answer| answer.rcode()) {
        Ok(ResponseCode::NoError | ResponseCode::NXDomain) => Health::Resolves,
        Ok(_) => Health::Replies,
        Err(_) => Health::Silent,
    }
}

/// It does not with anchors for other zones only, or if the root is exempt or routed elsewhere.
fn validates_the_root(config: &Config) -> bool {
    let mut exempt = config.routes.iter().flat_map(|it| &it.suffixes).chain(&config.insecure_zones);
    config.validate
        && !exempt.any(Name::is_root)
        && config.policy().is_ok_and(|policy| policy.anchors.zones().any(|zone| zone.is_root()))
}

async fn ask(server: SocketAddr, must_be_proved: bool) -> Result<(), Failure> {
    let silent = |error| Failure::Silent(server, error);
    let bytes = exchange(server, ANSWER_TIME).await.map_err(silent)?;
    let answer = Message::parse(&bytes).map_err(|error| silent(io::Error::other(error)))?;

    if answer.records().any(|it| it.section == Section::Answer && it.kind == RecordType::SOA) {
        let is_proved = Header::read(&bytes).is_ok_and(|header| header.has(flag::AUTHENTIC_DATA));
        return if must_be_proved && !is_proved { Err(Failure::Unproved) } else { Ok(()) };
    }
    Err(match answer.opt.as_ref().and_then(|opt| opt.gravest_error()) {
        Some([_, _, text @ ..]) if !text.is_empty() => {
            Failure::Explained(String::from_utf8_lossy(text).into_owned())
        }
        _ => Failure::NoRecord(answer.rcode()),
    })
}

/// Every resolver knows the root's SOA record, and asking for it tells nobody anything.
async fn exchange(server: SocketAddr, limit: Duration) -> io::Result<Vec<u8>> {
    let mut query = Vec::new();
    let question = Question::new(&Name::root(), RecordType::SOA, Variant::ORDINARY);
    question.key().write_query(0, Envelope::Plain, &mut query);
    let any = if server.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0; 16]) };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(&query).await?;
    let mut answer = Vec::with_capacity(u16::MAX.into());
    tokio::time::timeout(limit, socket.recv_buf(&mut answer)).await??;
    Ok(answer)
}

struct TrialState(PathBuf);

impl TrialState {
    fn new() -> io::Result<Self> {
        let random = rand::generate(&SystemRandom::new()).map_err(|_| io::ErrorKind::Other)?;
        let name = format!("danestub-{:x}", u64::from_ne_bytes(random.expose()));
        let folder = std::env::temp_dir().join(name);
        DirBuilder::new().mode(0o700).create(&folder)?;
        Ok(Self(folder))
    }
}

impl Drop for TrialState {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
