//! Addresses as people write them: with or without a port, and perhaps with an interface.

use std::fmt;
use std::net::SocketAddr;

use serde::Deserialize;
use toml::Spanned;

use super::flaw::Flaw;
use super::values::BadValue;
use crate::sys;

/// Reads an address, which gets `port` if it has none.
pub fn parse_address(text: &str, port: u16) -> Result<SocketAddr, BadValue> {
    Address::try_from(text.to_owned())?.or_port(port).locate()
}

/// Whether what is sent to `target` would arrive at one of the `listen` addresses.
pub fn loops_back(listen: &[SocketAddr], target: SocketAddr) -> bool {
    let ip = target.ip().to_canonical();
    let is_ours = || {
        ip.is_loopback() || sys::network::attached().iter().flatten().any(|net| net.addr() == ip)
    };
    listen.iter().filter(|own| own.port() == target.port() && own.is_ipv4() == ip.is_ipv4()).any(
        |own| own.ip() == ip || ip.is_unspecified() || (own.ip().is_unspecified() && is_ours()),
    )
}

/// The addresses of a list that may not be empty, with `port` for those that have none.
pub fn listed(list: &Spanned<Vec<Address>>, port: u16) -> Result<Vec<ScopedAddress>, Flaw> {
    if list.get_ref().is_empty() {
        return Err(Flaw::at(list, "the list needs at least one address"));
    }
    Ok(list.get_ref().iter().map(|address| address.or_port(port)).collect())
}

/// Checks that queries could be sent to `address`, and would not come back to `listen`.
pub fn check_destination(address: SocketAddr, listen: &[SocketAddr]) -> Result<(), String> {
    if loops_back(listen, address) {
        return Err(format!("danestub listens on {address}, so it would forward to itself"));
    }
    if address.port() == 0 || address.ip().is_unspecified() {
        return Err(format!("nothing can be sent to {address}"));
    }
    Ok(())
}

/// An address whose interface may come and go, as in `fe80::1%wg0`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScopedAddress {
    pub socket: SocketAddr,
    interface: Option<String>,
}

impl ScopedAddress {
    /// Whether it has an interface's name, whose number changes when the interface is made anew.
    pub fn names_interface(&self) -> bool {
        self.interface.is_some()
    }

    /// With the number that its interface has now.
    pub fn locate(&self) -> Result<SocketAddr, BadValue> {
        let (SocketAddr::V6(mut address), Some(name)) = (self.socket, &self.interface) else {
            return Ok(self.socket);
        };
        let index = nix::net::if_::if_nametoindex(name.as_str());
        address.set_scope_id(index.map_err(|_| BadValue::Interface(name.clone()))?);
        Ok(address.into())
    }
}

impl From<SocketAddr> for ScopedAddress {
    fn from(socket: SocketAddr) -> Self {
        Self { socket, interface: None }
    }
}

impl fmt::Display for ScopedAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.interface {
            Some(name) => write!(f, "[{}%{name}]:{}", self.socket.ip(), self.socket.port()),
            None => self.socket.fmt(f),
        }
    }
}

/// An address as it was written, which may lack a port.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    scoped: ScopedAddress,
    has_port: bool,
}

impl Address {
    /// With `port`, unless it has one of its own.
    pub fn or_port(&self, port: u16) -> ScopedAddress {
        let mut scoped = self.scoped.clone();
        if !self.has_port {
            scoped.socket.set_port(port);
        }
        scoped
    }
}

impl TryFrom<String> for Address {
    type Error = BadValue;

    fn try_from(given: String) -> Result<Self, BadValue> {
        let (bare, marked_port) = without_marked_port(given.trim());
        let (text, interface) = without_interface(bare);
        let with_port = text.parse::<SocketAddr>().ok().filter(|_| marked_port.is_none());
        let port = marked_port.unwrap_or(0);
        let socket = with_port
            .or_else(|| format!("{text}:{port}").parse().ok())
            .or_else(|| format!("[{text}]:{port}").parse().ok());
        let has_port = with_port.is_some() || marked_port.is_some();
        match socket {
            Some(socket) => Ok(Self { scoped: ScopedAddress { socket, interface }, has_port }),
            None if names_a_server(&given) => Err(BadValue::NotAnUpstream(given)),
            None => Err(BadValue::Address(given)),
        }
    }
}

fn names_a_server(text: &str) -> bool {
    let is_name = |(_, name): (&str, &str)| name.contains(char::is_alphabetic);
    text.split_once('#').is_some_and(is_name) || text.contains("://")
}

/// Splits off a port as Unbound and Stubby write it, `@53`, or as dnsmasq and dig do, `#53`.
pub fn without_marked_port(text: &str) -> (&str, Option<u16>) {
    let split = text.rsplit_once(['@', '#']);
    split.and_then(|(rest, port)| Some((rest, Some(port.parse().ok()?)))).unwrap_or((text, None))
}

/// Turns `[fe80::1%eth0]:53` into `[fe80::1%0]:53` and `eth0`. A number stays where it is.
fn without_interface(text: &str) -> (String, Option<String>) {
    let split = text.split_once('%').and_then(|(ip, rest)| {
        let (name, tail) = rest.split_at(rest.find(']').unwrap_or(rest.len()));
        let is_number = name.bytes().all(|byte| byte.is_ascii_digit());
        (!is_number).then(|| (format!("{ip}%0{tail}"), Some(name.into())))
    });
    split.unwrap_or_else(|| (text.into(), None))
}
