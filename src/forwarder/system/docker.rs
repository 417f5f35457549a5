//! Whom Docker's containers ask.
//!
//! A container cannot reach this machine's loopback addresses. When resolv.conf names no others,
//! Docker gives those on its default bridge Google's servers, to be asked in plain DNS.

use std::net::IpAddr;

use serde::Deserialize;

/// Docker's settings.
pub const SETTINGS: &str = "/etc/docker/daemon.json";
/// One of these is there if Docker is installed.
pub const PROGRAMS: [&str; 4] =
    ["/usr/bin/dockerd", "/usr/sbin/dockerd", "/usr/local/bin/dockerd", "/snap/bin/docker"];

/// The servers that the text of [`SETTINGS`] gives to containers.
pub fn servers(settings: &str) -> Vec<IpAddr> {
    #[derive(Deserialize)]
    struct Settings {
        dns: Vec<String>,
    }
    let listed = serde_json::from_slice(settings.as_bytes()).map(|it: Settings| it.dns);
    listed.unwrap_or_default().iter().flat_map(|server| server.parse()).collect()
}
