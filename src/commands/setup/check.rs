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
use crate::dns::wire::message::{Message, Section};
use crate::dns::wire::question::{Envelope, Question, Variant};
use crate::forwarder::daemon::Daemon;
use crate::values::text::Escaped;

/// Longer than the daemon takes to give up on a query.
const ANSWER_TIME: Duration = Duration::from_secs(10);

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
}

/// Runs `config` in this process, on a port and with a state of its own.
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
    let daemon = Daemon::start(config).map_err(|error| Failure::Trial(error.into()))?;
    let result = ask(daemon.addresses()[0]).await;
    daemon.stop().await;
    result
}

/// Asks where programs will ask. The control socket tells danestub from another resolver there.
pub async fn service(config: &Config, server: IpAddr) -> Result<(), Failure> {
    let socket = &config.control_socket;
    UnixStream::connect(socket).map_err(|error| Failure::NotRunning(socket.clone(), error))?;
    ask((server, 53).into()).await
}

/// Every resolver knows the root's SOA record, and asking for it tells nobody anything.
async fn ask(server: SocketAddr) -> Result<(), Failure> {
    let mut query = Vec::new();
    let question = Question::new(&Name::root(), RecordType::SOA, Variant::ORDINARY);
    question.key().write_query(0, Envelope::Plain, &mut query);
    let silent = |error| Failure::Silent(server, error);
    let answer = tokio::time::timeout(ANSWER_TIME, exchange(server, &query)).await;
    let answer = answer.map_err(|timeout| silent(timeout.into()))?.map_err(silent)?;
    let answer = Message::parse(&answer).map_err(|error| silent(io::Error::other(error)))?;

    if answer.records().any(|it| it.section == Section::Answer && it.kind == RecordType::SOA) {
        return Ok(());
    }
    Err(match answer.opt.as_ref().and_then(|opt| opt.gravest_error()) {
        Some([_, _, text @ ..]) if !text.is_empty() => {
            Failure::Explained(String::from_utf8_lossy(text).into_owned())
        }
        _ => Failure::NoRecord(answer.rcode()),
    })
}

async fn exchange(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::bind((server.ip(), 0)).await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    let mut answer = Vec::with_capacity(u16::MAX.into());
    socket.recv_buf(&mut answer).await?;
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
