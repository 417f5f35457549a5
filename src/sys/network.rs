//! This machine's own addresses.

use std::io;
use std::net::SocketAddr;

use ipnet::IpNet;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;

/// Each address of a running interface, with the length of its network's prefix.
pub fn attached() -> io::Result<Vec<IpNet>> {
    let running = |flags: InterfaceFlags| {
        flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING)
    };
    let interfaces = nix::ifaddrs::getifaddrs()?.filter(|interface| running(interface.flags));
    Ok(interfaces
        .filter_map(|interface| {
            let (address, mask) =
                (socket_address(&interface.address?)?, socket_address(&interface.netmask?)?);
            IpNet::with_netmask(address.ip(), mask.ip()).ok()
        })
        .collect())
}

/// The IP address and port in `storage`, unless it is of another family.
pub(super) fn socket_address(storage: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = storage.as_sockaddr_in().map(|&address| SocketAddr::V4(address.into()));
    v4.or_else(|| storage.as_sockaddr_in6().map(|&address| SocketAddr::V6(address.into())))
}
