//! Listening on an address that the machine does not have yet.
#![allow(unsafe_code)]

use std::io;

use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::Uid;
use socket2::Socket;

/// Lets `socket` be bound to an absent address (ip(7)). It receives whenever the address is there.
pub fn allow_absent_address(socket: &Socket) -> io::Result<()> {
    // This form serves both families, and the one for IPv6 came only with Linux 4.15.
    socket.set_freebind_v4(true)
}

/// Runs `change_user`, and keeps one of root's capabilities: that of binding ports below 1024.
/// Capabilities belong to a thread, so this must come before any other thread starts.
pub fn keeping_low_ports(change_user: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    if !Uid::effective().is_root() {
        return change_user();
    }
    prctl::set_keepcaps(true)?;
    change_user()?;
    prctl::set_keepcaps(false)?;
    if Uid::effective().is_root() {
        return Ok(());
    }
    const CAP_NET_BIND_SERVICE: u32 = 1 << 10;
    // In a container, root itself may lack it.
    set_capabilities(CAP_NET_BIND_SERVICE).or_else(|_| set_capabilities(0))
}

/// Makes `mask` the effective and the permitted set. No program that is run inherits it.
fn set_capabilities(mask: u32) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    const THIS_THREAD: u32 = 0;
    let mut header = [VERSION_3, THIS_THREAD];
    // Effective, permitted and inheritable, for capabilities 0 to 31 and for the rest.
    let sets = [[mask, mask, 0], [0; 3]];
    // SAFETY: the arrays have the layout that capset(2) gives for version 3, and outlive the call.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()) })?;
    Ok(())
}
