//! The server that a probe tries, and the config block that describes it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use data_encoding::BASE64;

use crate::dns::wire::DOT_PORT;
use crate::proof::dnssec::Anchors;
use crate::proof::trust::{Auth, KeyDigest, Service};
use crate::transport::{Destination, Egress, HTTPS_PORT};

/// One address of a server, how to reach it, and what to judge it by.
pub struct Target {
    pub service: Service,
    pub address: SocketAddr,
    pub https_path: Option<String>,
    pub raw_public_key: bool,
    /// The keys that `chain-or-key` accepts. If there are any, it is tried in place of
    /// `chain-or-pkix`.
    pub keys: Vec<KeyDigest>,
    pub interface: Option<String>,
    pub mark: Option<u32>,
    pub anchors: Anchors,
    pub ca_file: Option<PathBuf>,
    /// For each step: connecting, the handshake, fetching a chain, a query.
    pub time_limit: Duration,
}

impl Target {
    /// A server of DNS over TLS, with every other setting at its default.
    pub fn new(service: Service, address: SocketAddr, anchors: Anchors, limit: Duration) -> Self {
        Self {
            service,
            address,
            https_path: None,
            raw_public_key: false,
            keys: Vec::new(),
            interface: None,
            mark: None,
            anchors,
            ca_file: None,
            time_limit: limit,
        }
    }

    /// Whom to shake hands with, and in which protocol.
    pub(super) fn destination(&self) -> Destination<'_> {
        let (service, https_path) = (&self.service, self.https_path.as_deref());
        Destination { service, https_path, raw_public_key: self.raw_public_key }
    }

    /// The interface and firewall mark that connections leave by.
    pub(super) fn egress(&self) -> Egress<'_> {
        Egress { interface: self.interface.as_deref(), mark: self.mark }
    }

    /// The `[[upstream]]` table with which the daemon would do as the probe did.
    pub(super) fn config(&self, auth: Auth) -> String {
        let (name, port, address) = (self.service.host(), self.service.port, self.address);
        // A scope is written only in the form with a port.
        let is_plain = address == SocketAddr::new(address.ip(), port);
        let address = if is_plain { address.ip().to_string() } else { address.to_string() };
        let usual_port = if self.https_path.is_some() { HTTPS_PORT } else { DOT_PORT };
        let keys: Vec<_> = self.keys.iter().map(|key| BASE64.encode(key)).collect();
        let lines = [
            Some(format!("[[upstream]]\nname = \"{name}\"\naddresses = [\"{address}\"]\n")),
            (port != usual_port).then(|| format!("port = {port}\n")),
            self.https_path.as_ref().map(|path| format!("https_path = \"{path}\"\n")),
            Some(format!("auth = \"{auth}\"\n")),
            (auth == Auth::ChainOrKey).then(|| format!("spki_sha256 = {keys:?}\n")),
            self.raw_public_key.then(|| "raw_public_key = true\n".into()),
            self.interface.as_ref().map(|interface| format!("interface = {interface:?}\n")),
            self.mark.map(|mark| format!("mark = {mark:#x}\n")),
        ];
        lines.into_iter().flatten().collect()
    }
}
