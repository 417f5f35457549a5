//! What sockets need after the start: an address that comes later, and some of root's rights.
#![allow(unsafe_code)]

use std::io;

use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::Uid;
use socket2::{Domain, Socket, Type};

use crate::sys::rights::Rights;

const CAP_NET_BIND_SERVICE: u32 = 1 << 10;
const CAP_NET_ADMIN: u32 = 1 << 12;
const CAP_NET_RAW: u32 = 1 << 13;

/// Lets `socket` be bound to an absent address (ip(7)). It receives whenever the address is there.
pub fn allow_absent_address(socket: &Socket) -> io::Result<()> {
    // This form serves both families, and the one for IPv6 came only with Linux 4.15.
    socket.set_freebind_v4(true)
}

/// Runs `change_user`, and keeps of root's capabilities only those that `rights` take.
/// Capabilities belong to a thread, so this must come before any other thread starts.
pub fn keeping(rights: Rights, change_user: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    if rights == Rights::default() || !Uid::effective().is_root() {
        return change_user();
    }
    prctl::set_keepcaps(true)?;
    change_user()?;
    prctl::set_keepcaps(false)?;
    if Uid::effective().is_root() {
        return Ok(());
    }
    // In a container, root itself may lack some.
    let permitted = capabilities(libc::SYS_capget, 0, 0)?;
    let mut kept = if rights.low_ports { CAP_NET_BIND_SERVICE } else { 0 };
    if rights.marks {
        // The narrower of the two suffices from Linux 5.17 on.
        capabilities(libc::SYS_capset, CAP_NET_RAW & permitted, permitted)?;
        let trial = Socket::new(Domain::IPV4, Type::DGRAM, None).and_then(|own| own.set_mark(1));
        kept |= if trial.is_ok() { CAP_NET_RAW } else { CAP_NET_ADMIN };
    }
    capabilities(libc::SYS_capset, kept & permitted, kept & permitted).map(drop)
}

/// Calls capget(2) or capset(2), and returns the permitted set. Nothing is made inheritable, so no
/// program that is run gets any of it.
fn capabilities(call: libc::c_long, effective: u32, permitted: u32) -> io::Result<u32> {
    const VERSION_3: u32 = 0x2008_0522;
    const THIS_THREAD: u32 = 0;
    let mut header = [VERSION_3, THIS_THREAD];
    // Effective, permitted and inheritable, for capabilities 0 to 31 and for the rest.
    let mut sets = [[effective, permitted, 0], [0; 3]];
    // SAFETY: the arrays have the layout that both calls take for version 3, and outlive the call.
    Errno::result(unsafe { libc::syscall(call, header.as_mut_ptr(), sets.as_mut_ptr()) })?;
    Ok(sets[0][1])
}
