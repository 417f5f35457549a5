//! A few TCP connections to the resolver, which all clients share.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::timeout;

use super::limits::{
    BACKEND_ATTEMPTS, BACKEND_CONNECTIONS, BACKEND_TIMEOUT, BUSY_CONNECTION, FULL_CONNECTION,
    PRIVATE_CONNECTIONS,
};
use crate::sys;
use crate::transport::Pipeline;
use crate::values::compact;

pub struct Backend {
    pub address: SocketAddr,
    pool: RefCell<Vec<Rc<Connection>>>,
    private: Semaphore,
}

/// Closed when neither the pool nor a query holds it.
struct Connection {
    pipeline: Rc<Pipeline>,
    task: AbortHandle,
}

impl Backend {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, pool: RefCell::default(), private: Semaphore::new(PRIVATE_CONNECTIONS) }
    }

    /// The response to `query`, under another ID.
    pub async fn ask(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        for _ in 1..BACKEND_ATTEMPTS {
            match self.attempt(query).await {
                Err(error)
                    if matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe) => {}
                outcome => return outcome,
            }
        }
        // A resolver drops a query by closing its connection, which must not take others along.
        let alone = async {
            let _turn = self.private.acquire().await;
            let connection = Connection::open(self.address);
            connection.pipeline.ask(query).await
        };
        timeout(BACKEND_TIMEOUT, alone).await.unwrap_or_else(|_| Err(timed_out()))
    }

    async fn attempt(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let connection = self.choose()?;
        timeout(BACKEND_TIMEOUT, connection.pipeline.ask(query)).await.unwrap_or_else(|_| {
            // The connection may be dead, and a query that was dropped would stay on it for good.
            self.pool.borrow_mut().retain(|other| !Rc::ptr_eq(other, &connection));
            Err(timed_out())
        })
    }

    fn choose(&self) -> io::Result<Rc<Connection>> {
        let mut pool = self.pool.borrow_mut();
        let load = |connection: &Connection| connection.pipeline.unanswered();
        pool.retain(|connection| {
            // Queries whose clients have left never time out, and must not clog the pool.
            let is_clogged =
                Rc::strong_count(connection) == 1 && load(connection) >= BUSY_CONNECTION;
            !is_clogged && !connection.pipeline.is_closed()
        });
        let enough =
            if pool.len() < BACKEND_CONNECTIONS { BUSY_CONNECTION } else { FULL_CONNECTION };
        match pool.iter().min_by_key(|connection| load(connection)) {
            Some(lightest) if load(lightest) < enough => Ok(lightest.clone()),
            _ if pool.len() < BACKEND_CONNECTIONS => {
                let connection = Rc::new(Connection::open(self.address));
                pool.push(connection.clone());
                Ok(connection)
            }
            _ => Err(io::Error::other("too many queries are waiting")),
        }
    }
}

fn timed_out() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "no answer in time")
}

impl Connection {
    /// Takes queries at once, and sends them when it has connected.
    fn open(address: SocketAddr) -> Self {
        let pipeline = Rc::new(Pipeline::default());
        let own = pipeline.clone();
        let task = spawn_local(compact::task(async move {
            let mut stream =
                TcpStream::connect(address).await.inspect_err(|error| own.fail(error))?;
            let _ = stream.set_nodelay(true);
            let (reader, writer) = stream.split();
            own.run(reader, writer, |reader| sys::acknowledge_now(reader.as_ref())).await
        }));
        Self { pipeline, task: task.abort_handle() }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}
