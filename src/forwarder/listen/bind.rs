//! Opens listening sockets, and explains a refusal.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::{fmt, io};

use socket2::{Domain, Socket, Type};

use super::limits::{TCP_BACKLOG, UDP_RECEIVE_BUFFER};
use crate::sys;

#[derive(Debug, thiserror::Error)]
pub struct BindError {
    pub address: SocketAddr,
    pub source: io::Error,
}

/// A non-blocking TCP listener.
pub fn tcp(address: SocketAddr) -> Result<TcpListener, BindError> {
    open(address, Type::STREAM, |socket| {
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(TCP_BACKLOG)
    })
}

/// Non-blocking UDP and TCP sockets on one port, which the kernel picks if it is 0.
pub fn udp_and_tcp(address: SocketAddr) -> Result<(UdpSocket, TcpListener), BindError> {
    let both = || {
        let udp: UdpSocket = open(address, Type::DGRAM, |socket| {
            // Only a wish: the kernel may cap it or refuse.
            let _ = socket.set_recv_buffer_size(UDP_RECEIVE_BUFFER);
            socket.bind(&address.into())
        })?;
        let tcp = tcp(udp.local_addr().map_err(|source| BindError { address, source })?)?;
        Ok((udp, tcp))
    };
    // A port that is free for UDP may be taken for TCP.
    let retries = if address.port() == 0 { 8 } else { 0 };
    (0..retries).fold(both(), |sockets, _| sockets.or_else(|_| both()))
}

fn open<T: From<Socket>>(
    address: SocketAddr,
    kind: Type,
    bind: impl FnOnce(&Socket) -> io::Result<()>,
) -> Result<T, BindError> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_nonblocking(true)?;
        bind(&socket)?;
        Ok(socket.into())
    };
    open().map_err(|source| BindError { address, source })
}

impl BindError {
    /// Whether the machine lacks the address, or its whole family.
    pub fn is_missing_address(&self) -> bool {
        matches!(self.source.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
    }
}

impl fmt::Display for BindError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.address.port();
        write!(f, "cannot listen on {}: ", self.address)?;
        match self.source.kind() {
            io::ErrorKind::AddrInUse => match sys::port_holder(self.address) {
                Some((name, id)) => write!(f, "the port is in use by {name} (process {id}). {}", way_past(&name)),
                None => write!(f, "the port is in use. `sudo lsof -i :{port}` shows by whom. {}", way_past("")),
            },
            io::ErrorKind::PermissionDenied => write!(
                f,
                "permission denied. Port {port} takes root or CAP_NET_BIND_SERVICE: start it as root or as a service, \
                 run `sudo setcap cap_net_bind_service=+ep` on the binary, or listen on a port above 1023"
            ),
            _ if self.is_missing_address() => f.write_str(
                "this machine has no such address. To serve an interface that comes up later, listen on 0.0.0.0 or [::]",
            ),
            _ => write!(f, "{}", self.source),
        }
    }
}

fn way_past(holder: &str) -> &'static str {
    match holder {
        "systemd-resolve" => {
            "Listen on 127.0.0.1 alone, or set DNSStubListener=no in /etc/systemd/resolved.conf"
        }
        "dnsmasq" => {
            "Listen on another port and have dnsmasq forward to it, or set port=0 in its config"
        }
        "danestub" => "Stop that instance first; SIGHUP makes it reload its config",
        _ => "Stop that program, or listen on another address or port",
    }
}
