//! A scripted resolver, over TLS or plain. It answers DNSSEC questions from a signed world.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, SystemTime};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use rcgen::{CertifiedKey, KeyPair, PublicKeyData};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;

use super::framed;
use crate::testkit::{Rr, World};

pub const HOST: &str = "dns.resolver.example";

pub static IDENTITY: LazyLock<CertifiedKey<KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed([HOST.to_owned()]).unwrap());

/// A world that vouches for [`IDENTITY`], signed from a day ago until `seconds` from now.
pub fn world(seconds: i64) -> World {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let mut world = World::new((now - 86_400, now + seconds));
    let rdata = [&[3, 1, 0][..], &IDENTITY.signing_key.subject_public_key_info()].concat();
    world.add(Rr::new(&format!("_853._tcp.{HOST}"), RecordType::TLSA, rdata));
    world
}

/// A query as the script gets it.
#[derive(Clone)]
pub struct Asked {
    pub bytes: Vec<u8>,
    pub name: String,
    pub kind: RecordType,
    pub peer: SocketAddr,
    pub over_udp: bool,
    question_end: usize,
}

impl Asked {
    /// A response with the AD bit and these further flags, and a record for each RDATA.
    pub fn response(&self, flags: u16, ttl: u32, rdata: &[&[u8]]) -> Vec<u8> {
        let header = [0x81a0 | flags, 1, rdata.len() as u16, 0, 0].map(u16::to_be_bytes);
        let mut response =
            [&self.bytes[..2], header.as_flattened(), &self.bytes[12..self.question_end]].concat();
        for rdata in rdata {
            let kind = u16::from(self.kind).to_be_bytes();
            response.extend(
                [&b"\xc0\x0c"[..], &kind, &[0, 1], &ttl.to_be_bytes(), &framed(rdata)].concat(),
            );
        }
        response
    }

    pub fn marked(&self, mark: u8, ttl: u32) -> Vec<u8> {
        self.response(0, ttl, &[&[192, 0, 2, mark]])
    }

    pub fn answer(&self, mark: u8) -> Vec<Step> {
        vec![Step::Send(self.marked(mark, 300))]
    }
}

/// One thing that the mock does in reply to a query. Waits are in milliseconds.
pub enum Step {
    Wait(u64),
    Send(Vec<u8>),
    /// Bytes as they are, without a length.
    Raw(Vec<u8>),
    Close,
}

type Script = Box<dyn Fn(&Asked) -> Vec<Step> + Send>;

/// How a mock behaves, and what it has seen.
pub struct Mind {
    script: Script,
    pub world: World,
    /// Even the questions for the world go unanswered.
    pub is_deaf: bool,
    /// The script gets the questions for the world too.
    pub scripts_all: bool,
    pub asked: Vec<Asked>,
    pub key_set_queries: usize,
    pub connections: usize,
}

/// A server on a port of its own, which stops when dropped.
pub struct Mock {
    pub address: SocketAddr,
    mind: Arc<Mutex<Mind>>,
    is_tls: bool,
    /// Keeps the port while the mock is stopped. Bound and not listening, it refuses connections.
    _reservation: socket2::Socket,
    runtime: Option<Runtime>,
}

impl Mock {
    pub fn tls(script: impl Fn(&Asked) -> Vec<Step> + Send + 'static) -> Self {
        Self::at("127.0.0.1:0", true, script)
    }

    pub fn plain(script: impl Fn(&Asked) -> Vec<Step> + Send + 'static) -> Self {
        Self::at("127.0.0.1:0", false, script)
    }

    pub fn at(
        address: &str,
        is_tls: bool,
        script: impl Fn(&Asked) -> Vec<Step> + Send + 'static,
    ) -> Self {
        let reserve = || {
            let socket = shared_socket(address.parse().unwrap());
            let address = socket.local_addr().unwrap().as_socket().unwrap();
            std::net::UdpSocket::bind(address).ok().map(|_| (socket, address))
        };
        let (_reservation, address) = (0..20).find_map(|_| reserve()).unwrap();
        let mind = Mind {
            script: Box::new(script),
            world: world(86_400),
            is_deaf: false,
            scripts_all: false,
            asked: Vec::new(),
            key_set_queries: 0,
            connections: 0,
        };
        let mut mock =
            Self { address, mind: Arc::new(Mutex::new(mind)), is_tls, _reservation, runtime: None };
        mock.start();
        mock
    }

    pub fn start(&mut self) {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let _context = runtime.enter();
        let socket = shared_socket(self.address);
        socket.listen(128).unwrap();
        runtime.spawn(serve_streams(
            TcpListener::from_std(socket.into()).unwrap(),
            self.is_tls,
            self.mind.clone(),
        ));
        if !self.is_tls {
            let socket = std::net::UdpSocket::bind(self.address).unwrap();
            socket.set_nonblocking(true).unwrap();
            runtime.spawn(serve_datagrams(UdpSocket::from_std(socket).unwrap(), self.mind.clone()));
        }
        self.runtime = Some(runtime);
    }

    pub fn stop(&mut self) {
        self.runtime = None;
    }

    pub fn mind(&self) -> std::sync::MutexGuard<'_, Mind> {
        self.mind.lock().unwrap()
    }

    pub fn rescript(&self, script: impl Fn(&Asked) -> Vec<Step> + Send + 'static) {
        self.mind().script = Box::new(script);
    }

    /// The names that went to the script.
    pub fn names(&self) -> Vec<String> {
        self.mind().asked.iter().map(|asked| asked.name.clone()).collect()
    }

    /// The config block for this mock.
    pub fn upstream(&self) -> String {
        format!(
            "[[upstream]]\nname = '{HOST}'\naddresses = ['{}']\nauth = 'chain-or-query'\n",
            self.address
        )
    }
}

fn shared_socket(address: SocketAddr) -> socket2::Socket {
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::STREAM, None)
            .unwrap();
    socket.set_reuse_port(true).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket.bind(&address.into()).unwrap();
    socket
}

impl Mind {
    fn steps(&mut self, bytes: &[u8], peer: SocketAddr, over_udp: bool) -> Vec<Step> {
        use RecordType::{DNSKEY, DS, NS, SOA, TLSA};
        let question = Message::from_vec(bytes).unwrap().queries.remove(0);
        let (name, kind) = (question.name().to_ascii(), question.query_type());
        self.key_set_queries += usize::from(kind == DNSKEY);
        if self.is_deaf {
            return Vec::new();
        }
        if !self.scripts_all && matches!(kind, DNSKEY | DS | NS | SOA | TLSA) {
            return vec![Step::Send(self.world.respond(bytes))];
        }
        let question_end = 12 + name.trim_start_matches('.').len() + 1 + 4;
        let asked = Asked {
            bytes: bytes.into(),
            name: name.trim_end_matches('.').into(),
            kind,
            peer,
            over_udp,
            question_end,
        };
        let steps = (self.script)(&asked);
        self.asked.push(asked);
        steps
    }
}

async fn serve_datagrams(socket: UdpSocket, mind: Arc<Mutex<Mind>>) {
    let mut query = [0; 1500];
    while let Ok((length, peer)) = socket.recv_from(&mut query).await {
        let steps = mind.lock().unwrap().steps(&query[..length], peer, true);
        for step in steps {
            if let Step::Send(response) = step {
                socket.send_to(&response, peer).await.unwrap();
            }
        }
    }
}

async fn serve_streams(listener: TcpListener, is_tls: bool, mind: Arc<Mutex<Mind>>) {
    let key = IDENTITY.signing_key.serialize_der().try_into().unwrap();
    #[expect(deprecated, reason = "ring has no post-quantum key exchange")]
    let config = rustls::ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![IDENTITY.cert.der().clone()], key);
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    while let Ok((stream, peer)) = listener.accept().await {
        mind.lock().unwrap().connections += 1;
        stream.set_nodelay(true).unwrap();
        let (acceptor, mind) = (acceptor.clone(), mind.clone());
        tokio::spawn(async move {
            if is_tls {
                converse(acceptor.accept(stream).await?, peer, mind).await
            } else {
                converse(stream, peer, mind).await
            }
        });
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite,
    peer: SocketAddr,
    mind: Arc<Mutex<Mind>>,
) -> std::io::Result<()> {
    let ((mut reader, mut writer), (sender, mut due)) =
        (tokio::io::split(stream), mpsc::unbounded_channel());
    let read = async {
        loop {
            let mut query = vec![0; reader.read_u16().await?.into()];
            reader.read_exact(&mut query).await?;
            let (steps, sender) = (mind.lock().unwrap().steps(&query, peer, false), sender.clone());
            tokio::spawn(async move {
                for step in steps {
                    match step {
                        Step::Wait(millis) => {
                            tokio::time::sleep(Duration::from_millis(millis)).await
                        }
                        Step::Send(message) => drop(sender.send(Some(framed(&message)))),
                        Step::Raw(bytes) => drop(sender.send(Some(bytes))),
                        Step::Close => drop(sender.send(None)),
                    }
                }
            });
        }
    };
    let write = async {
        while let Some(Some(bytes)) = due.recv().await {
            writer.write_all(&bytes).await?;
            writer.flush().await?;
        }
        Ok(())
    };
    tokio::select! { outcome = read => outcome, outcome = write => outcome }
}
