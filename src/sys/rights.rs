//! What a daemon may still need of root's rights once it has become another user.

/// By default, none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Rights {
    /// To bind ports below 1024.
    pub low_ports: bool,
    /// To put a firewall mark on a socket.
    pub marks: bool,
}
