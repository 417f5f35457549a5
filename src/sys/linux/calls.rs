//! System calls with no safe wrapper that spares an allocation.
#![allow(unsafe_code)]

use std::mem::{MaybeUninit, zeroed};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, ptr};

use crate::sys::datagram::{BATCH, LONGEST_RECEIVED, ReturnPath};

/// The kernel's word on whether a time service has set the clock; `None` if it will not say.
pub fn clock_is_synchronised() -> Option<bool> {
    /// `maxerror`, in microseconds, starts here and grows back to it in nine hours without news.
    const UNKNOWN_ERROR: i32 = 16_000_000;
    // SAFETY: `timex` is plain data, for which zero is a value.
    let mut timex: libc::timex = unsafe { zeroed() };
    timex.maxerror = UNKNOWN_ERROR as _;
    // SAFETY: with `modes` zero the call only fills `timex` in.
    let state = unsafe { libc::adjtimex(&mut timex) };
    // Without `rtcsync`, chrony reports its error but leaves the flag at "unsynchronised".
    (state >= 0).then_some(state != libc::TIME_ERROR || timex.maxerror < UNKNOWN_ERROR as _)
}

/// The descriptors that the service manager passed (sd_listen_fds(3)); nothing on a second call.
pub fn inherited_sockets() -> Vec<OwnedFd> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    if number("LISTEN_PID") != Some(std::process::id()) || TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    // SAFETY: a descriptor without close-on-exec was inherited, since all of our own have that
    // flag, and `TAKEN` ensures that it gets one owner.
    let adopt =
        |fd| unsafe { (libc::fcntl(fd, libc::F_GETFD) == 0).then(|| OwnedFd::from_raw_fd(fd)) };
    (3..).take(number("LISTEN_FDS").unwrap_or(0) as usize).map_while(adopt).collect()
}

/// What one message header points to, apart from the payload.
#[repr(C)]
struct Slot {
    payload: libc::iovec,
    control: Control,
    peer: Peer,
}

/// One control message, laid out as the `CMSG_` macros would.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    /// musl aligns its `cmsghdr` less strictly than the kernel does.
    align: [usize; 0],
    info: Info,
}

#[repr(C)]
union Info {
    v4: libc::in_pktinfo,
    v6: libc::in6_pktinfo,
}

#[repr(C)]
union Peer {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl Slot {
    fn new(payload: *mut u8, length: usize) -> Self {
        // SAFETY: a `Slot` is plain data, for which zero is a value.
        Self {
            payload: libc::iovec { iov_base: payload.cast(), iov_len: length },
            ..unsafe { zeroed() }
        }
    }

    fn header(&mut self, control_length: usize) -> libc::mmsghdr {
        // SAFETY: `mmsghdr` is plain data, for which zero is a value.
        let mut header: libc::mmsghdr = unsafe { zeroed() };
        header.msg_hdr.msg_name = (&raw mut self.peer).cast();
        header.msg_hdr.msg_namelen = size_of::<Peer>() as _;
        header.msg_hdr.msg_iov = &raw mut self.payload;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = (&raw mut self.control).cast();
        header.msg_hdr.msg_controllen = control_length as _;
        header
    }

    fn path(&self) -> ReturnPath {
        // SAFETY: each union was zeroed, and any bytes are a value of either of its fields.
        let (v4, v6, info4, info6) =
            unsafe { (self.peer.v4, self.peer.v6, self.control.info.v4, self.control.info.v6) };
        let peer = match i32::from(v4.sin_family) {
            libc::AF_INET => (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into(),
            _ => SocketAddrV6::new(
                v6.sin6_addr.s6_addr.into(),
                u16::from_be(v6.sin6_port),
                0,
                v6.sin6_scope_id,
            )
            .into(),
        };
        let local = match (self.control.header.cmsg_level, self.control.header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                // The first is zero if the datagram came before the option was set.
                let known =
                    [info4.ipi_spec_dst, info4.ipi_addr].into_iter().find(|ip| ip.s_addr != 0);
                known.map(|ip| ip.s_addr.to_ne_bytes().into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some(info6.ipi6_addr.s6_addr.into()),
            _ => None,
        };
        ReturnPath { peer, local }
    }

    /// Returns the length of the control message.
    fn set_path(&mut self, path: &ReturnPath) -> usize {
        match path.peer {
            SocketAddr::V4(peer) => {
                self.peer.v4.sin_family = libc::AF_INET as _;
                self.peer.v4.sin_port = peer.port().to_be();
                self.peer.v4.sin_addr.s_addr = u32::from_ne_bytes(peer.ip().octets());
            }
            SocketAddr::V6(peer) => {
                self.peer.v6.sin6_family = libc::AF_INET6 as _;
                self.peer.v6.sin6_port = peer.port().to_be();
                self.peer.v6.sin6_addr.s6_addr = peer.ip().octets();
                self.peer.v6.sin6_scope_id = peer.scope_id();
            }
        }
        let (level, kind, size) = match path.local {
            None => return 0,
            Some(IpAddr::V4(local)) => {
                self.control.info.v4.ipi_spec_dst.s_addr = u32::from_ne_bytes(local.octets());
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<libc::in_pktinfo>())
            }
            Some(IpAddr::V6(local)) => {
                self.control.info.v6.ipi6_addr.s6_addr = local.octets();
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of::<libc::in6_pktinfo>())
            }
        };
        let length = std::mem::offset_of!(Control, info) + size;
        (self.control.header.cmsg_level, self.control.header.cmsg_type) = (level, kind);
        self.control.header.cmsg_len = length as _;
        length
    }
}

/// Fills `buffers` from the front, noting each datagram's length and path in `received`.
pub fn receive(
    socket: BorrowedFd<'_>,
    buffers: &mut [[u8; LONGEST_RECEIVED]],
    received: &mut Vec<(usize, ReturnPath)>,
) -> io::Result<()> {
    let mut slots: [Slot; BATCH] =
        std::array::from_fn(|index| Slot::new(buffers[index].as_mut_ptr(), LONGEST_RECEIVED));
    let mut headers = slots.each_mut().map(|slot| slot.header(size_of::<Control>()));
    // SAFETY: each header points into `slots` and `buffers`, with their true lengths, and both
    // outlive the call.
    let count = unsafe {
        libc::recvmmsg(
            socket.as_raw_fd(),
            headers.as_mut_ptr(),
            BATCH as _,
            libc::MSG_WAITFORONE as _,
            ptr::null_mut(),
        )
    };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    received.extend(
        headers
            .iter()
            .zip(&slots)
            .take(count)
            .map(|(header, slot)| (header.msg_len as usize, slot.path())),
    );
    Ok(())
}

/// Sends ranges of `bytes` as datagrams, and returns how many of them went.
pub fn send(
    socket: BorrowedFd<'_>,
    bytes: &[u8],
    datagrams: &[(Range<usize>, ReturnPath)],
) -> io::Result<usize> {
    let mut slots = [const { MaybeUninit::<Slot>::uninit() }; BATCH];
    let mut headers = [const { MaybeUninit::<libc::mmsghdr>::uninit() }; BATCH];
    for ((slot, header), (range, path)) in slots.iter_mut().zip(&mut headers).zip(datagrams) {
        let payload = &bytes[range.clone()];
        let slot = slot.write(Slot::new(payload.as_ptr().cast_mut(), payload.len()));
        let control_length = slot.set_path(path);
        header.write(slot.header(control_length));
    }
    let count = datagrams.len().min(BATCH);
    // SAFETY: the first `count` headers are written and point into `slots` and `bytes`, which
    // outlive the call and which the kernel only reads.
    let sent =
        unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr().cast(), count as _, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}
