//! The kernel's routes, and its news of them and of addresses (rtnetlink(7)).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::unix::AsyncFd;

/// The sizes of `nlmsghdr` and `rtmsg`, after which a route's attributes start.
const HEADER: usize = size_of::<libc::nlmsghdr>();
const ROUTE_HEADER: usize = HEADER + 12;
/// Asks for the table's entry in place of the result of following it (from Linux 4.13 on).
const RTM_F_FIB_MATCH: u32 = 0x2000;
/// A gateway of the other address family.
const RTA_VIA: u16 = 18;
const RTA_MARK: u16 = 16;
/// Marks a route whose interface has no carrier.
const RTNH_F_LINKDOWN: u32 = 16;
/// `RTNLGRP_IPV6_RULE` as a bit, for which the kernel's headers have no name.
const RTMGRP_IPV6_RULE: i32 = 1 << 18;

/// A subscription to changes of links, addresses, routes and routing rules.
pub struct NetworkChanges(AsyncFd<OwnedFd>);

impl NetworkChanges {
    /// Subscribes to changes of links, addresses, routes and routing rules.
    pub fn open() -> io::Result<Self> {
        let socket = open()?;
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE
            | libc::RTMGRP_IPV4_RULE
            | RTMGRP_IPV6_RULE;
        socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        Ok(Self(crate::sys::watch_input(socket)?))
    }

    /// Waits for news and takes all there is. Much of it changes nothing, as when a router
    /// advertisement renews a route, so the caller compares what it needs with what it knew.
    pub async fn next(&mut self) -> io::Result<()> {
        let mut ready = self.0.readable().await?;
        loop {
            match socket::recv(self.0.as_raw_fd(), &mut [0; HEADER], MsgFlags::empty()) {
                Ok(_) | Err(Errno::ENOBUFS) => {}
                Err(Errno::EAGAIN) => break,
                Err(error) => return Err(error.into()),
            }
        }
        ready.clear_ready();
        Ok(())
    }
}

/// The way that packets to one address take: the route's prefix, the interface, the gateway and
/// the source address. A route's lifetime and metric are no part of it.
#[derive(Debug, PartialEq, Eq)]
pub struct Path(Vec<u8>);

impl Path {
    /// Asks the kernel, which sends nothing for it. `None` if there is no way.
    pub fn to(address: IpAddr, interface: Option<&str>, mark: Option<u32>) -> Option<Self> {
        let mut attributes = Vec::new();
        let mut add = |kind: u16, value: &[u8]| {
            attributes
                .extend([(4 + value.len() as u16).to_ne_bytes(), kind.to_ne_bytes()].concat());
            attributes.extend(value);
        };
        let family = match address.to_canonical() {
            IpAddr::V4(address) => {
                add(libc::RTA_DST, &address.octets());
                libc::AF_INET
            }
            IpAddr::V6(address) => {
                add(libc::RTA_DST, &address.octets());
                libc::AF_INET6
            }
        };
        if let Some(name) = interface {
            add(libc::RTA_OIF, &nix::net::if_::if_nametoindex(name).ok()?.to_ne_bytes());
        }
        if let Some(mark) = mark {
            add(RTA_MARK, &mark.to_ne_bytes());
        }
        let socket = open().ok()?;
        let mut path = next_hop(&get_route(&socket, family, 0, &attributes)?);
        if let Some(entry) = get_route(&socket, family, RTM_F_FIB_MATCH, &attributes) {
            let flags = u32::from_ne_bytes(*entry[..ROUTE_HEADER].last_chunk()?);
            path.extend([entry[HEADER + 1], u8::from(flags & RTNH_F_LINKDOWN != 0)]);
        }
        Some(Self(path))
    }
}

fn open() -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)
}

/// The kernel's reply to `RTM_GETROUTE`, which is there as soon as the request is sent.
fn get_route(socket: &OwnedFd, family: i32, flags: u32, attributes: &[u8]) -> Option<Vec<u8>> {
    let prefix_length = if family == libc::AF_INET { 32 } else { 128 };
    let request = [
        &((ROUTE_HEADER + attributes.len()) as u32).to_ne_bytes()[..],
        &libc::RTM_GETROUTE.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[family as u8, prefix_length, 0, 0, 0, 0, 0, 0],
        &flags.to_ne_bytes(),
        attributes,
    ];
    socket::send(socket.as_raw_fd(), &request.concat(), MsgFlags::empty()).ok()?;
    let mut reply = vec![0; 1024];
    let length = socket::recv(socket.as_raw_fd(), &mut reply, MsgFlags::empty()).ok()?;
    reply.truncate(length);
    (length >= ROUTE_HEADER && reply[4..6] == libc::RTM_NEWROUTE.to_ne_bytes()).then_some(reply)
}

/// The attributes of a route that say where its packets go, and from which address.
fn next_hop(route: &[u8]) -> Vec<u8> {
    let (mut rest, mut kept) = (&route[ROUTE_HEADER..], Vec::new());
    while let Some(&[a, b, c, d]) = rest.first_chunk() {
        let length = usize::from(u16::from_ne_bytes([a, b])).max(4);
        let kind = u16::from_ne_bytes([c, d]);
        if matches!(kind, libc::RTA_OIF | libc::RTA_GATEWAY | RTA_VIA | libc::RTA_PREFSRC) {
            kept.extend(rest.iter().take(length));
        }
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_the_same_each_time_and_needs_its_interface() {
        let path = |interface| Path::to([127, 0, 0, 1].into(), interface, None);
        assert!(path(None).unwrap().0.windows(4).any(|bytes| bytes == [127, 0, 0, 1]));
        assert_eq!(path(None), path(None));
        assert_eq!(path(Some("absent0")), None);
    }
}
