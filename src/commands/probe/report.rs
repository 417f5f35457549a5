//! What a probe found, for people and as JSON.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Serialize, Serializer};

use super::Target;
use crate::dns::wire::DOT_PORT;
use crate::proof::dane::{Match, Peer};
use crate::proof::dnssec::{Chain, Path};
use crate::proof::trust::{Acceptance, Auth, Findings, Timing};
use crate::transport::tls::Handshake;
use crate::values::text::Escaped;
use crate::values::time::WallTime;

/// Scripts rely on these field names. Whatever was not reached is null.
#[derive(Serialize)]
pub struct Report {
    name: String,
    address: SocketAddr,
    port: u16,
    raw_public_key: bool,
    tls_version: Option<String>,
    certificates: Option<usize>,
    stapled_bytes: Option<usize>,
    lifetime_hours: Option<u16>,
    chain: Option<Proof>,
    tlsa_match: Option<Match>,
    trials: Vec<Trial>,
    #[serde(rename = "timings_ms")]
    pub(super) timings: Timings,
    auth: Option<Auth>,
    config: Option<String>,
    error: Option<String>,
    #[serde(skip)]
    chain_bytes: Option<Vec<u8>>,
}

#[derive(Serialize)]
struct Proof {
    verdict: &'static str,
    summary: String,
    path: Path,
}

#[derive(Serialize)]
struct Trial {
    auth: Auth,
    accepted: bool,
    reason: String,
    expires: Option<WallTime>,
}

#[derive(Default, Serialize)]
pub(super) struct Timings {
    #[serde(serialize_with = "milliseconds")]
    pub connect: Option<Duration>,
    #[serde(serialize_with = "milliseconds")]
    pub handshake: Option<Duration>,
    #[serde(serialize_with = "milliseconds")]
    pub authenticate: Option<Duration>,
    #[serde(serialize_with = "milliseconds")]
    pub query: Option<Duration>,
}

fn milliseconds<S: Serializer>(span: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
    span.map(|span| span.as_micros() as f64 / 1000.0).serialize(to)
}

impl Report {
    /// The strongest `auth` under which the server was accepted and then answered a query.
    pub fn strongest(&self) -> Option<Auth> {
        self.auth
    }

    /// One line on why no `auth` works.
    pub fn failure(&self) -> String {
        self.error.clone().unwrap_or_default()
    }

    /// The chain as `verify` reads it: the extension's data as it came, or the queried records.
    pub fn chain_bytes(&self) -> Option<&[u8]> {
        self.chain_bytes.as_deref()
    }

    /// The size of the stapled chain, its path from the anchor, and the record that matched.
    #[cfg(feature = "demo")]
    pub fn proof(&self) -> Option<(usize, &Path, &Match)> {
        Some((self.stapled_bytes?, &self.chain.as_ref()?.path, self.tlsa_match.as_ref()?))
    }

    pub(super) fn new(target: &Target) -> Self {
        Self {
            name: target.service.host(),
            address: target.address,
            port: target.service.port,
            raw_public_key: target.raw_public_key,
            tls_version: None,
            certificates: None,
            stapled_bytes: None,
            lifetime_hours: None,
            chain: None,
            tlsa_match: None,
            trials: Vec::new(),
            timings: Timings::default(),
            auth: None,
            config: None,
            error: None,
            chain_bytes: None,
        }
    }

    pub(super) fn saw(&mut self, handshake: Handshake, queried: Option<Chain>) {
        self.tls_version = Some(handshake.version.to_string());
        self.certificates = Some(match handshake.peer {
            Peer::Certificates(sent) => sent.len(),
            Peer::RawPublicKey(_) => 0,
        });
        self.stapled_bytes = handshake.extension.as_ref().map(Vec::len);
        self.chain_bytes = handshake.extension.or_else(|| {
            let mut bytes = Vec::new();
            queried?.records().iter().for_each(|record| record.encode(&mut bytes));
            Some(bytes)
        });
    }

    pub(super) fn found(&mut self, findings: &Findings) {
        self.lifetime_hours = self.lifetime_hours.or(findings.lifetime_hours);
        self.tlsa_match = self.tlsa_match.take().or_else(|| findings.matched.clone());
        if let Some(validation) = &findings.validation {
            let (verdict, path) = (validation.verdict(), validation.path().clone());
            self.chain =
                Some(Proof { verdict: verdict.word(), summary: verdict.to_string(), path });
        }
    }

    pub(super) fn accept(&mut self, auth: Auth, acceptance: &Acceptance) {
        let mut reason = acceptance.method.to_string();
        if acceptance.timing == Timing::Behind {
            reason += ", provisionally, as this machine's clock seems to be behind";
        }
        self.trials.push(Trial { auth, accepted: true, reason, expires: Some(acceptance.expires) });
    }

    pub(super) fn refused(&mut self, auth: Auth, reason: String) {
        self.trials.push(Trial { auth, accepted: false, reason, expires: None });
    }

    /// The `auth` that accepted the server, or why even the last one tried did not.
    pub(super) fn verdict(&self) -> Result<Auth, String> {
        match self.trials.last() {
            Some(trial) if trial.accepted => Ok(trial.auth),
            last => Err(last.map(|trial| trial.reason.clone()).unwrap_or_default()),
        }
    }

    pub(super) fn succeed(&mut self, auth: Auth) {
        let Self { name, address, port, .. } = self;
        // A scope is written only in the form with a port.
        let is_plain = *address == SocketAddr::new(address.ip(), *port);
        let address = if is_plain { address.ip().to_string() } else { address.to_string() };
        let mut config = format!("[[upstream]]\nname = \"{name}\"\naddresses = [\"{address}\"]\n");
        if *port != DOT_PORT {
            config += &format!("port = {port}\n");
        }
        config += &format!("auth = \"{auth}\"\n");
        if self.raw_public_key {
            config += "raw_public_key = true\n";
        }
        (self.auth, self.config) = (Some(auth), Some(config));
    }

    pub(super) fn fail(&mut self, why: impl fmt::Display) {
        self.error = Some(why.to_string());
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, address, port, .. } = self;
        row(f, "Server", format_args!("{name} at {address}, TLSA port {port}"))?;
        self.show_handshake(f)?;
        if let Some(Proof { summary, path, .. }) = &self.chain {
            let how = if self.stapled_bytes.is_some() { "" } else { " (fetched by queries)" };
            row(f, "DNSSEC", format_args!("{summary}{how}"))?;
            path.to_string().lines().try_for_each(|line| writeln!(f, "{:11}{line}", ""))?;
        }
        if let Some(found) = &self.tlsa_match {
            row(f, "TLSA", found)?;
        }
        self.show_trials(f)?;
        if self.auth.is_some() {
            row(f, "Query", "answered")?;
        }
        self.show_timings(f)?;
        self.show_advice(f)
    }
}

impl Report {
    fn show_handshake(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(version) = &self.tls_version else { return Ok(()) };
        match self.certificates {
            Some(count @ 2..) => {
                row(f, "Handshake", format_args!("{version}, {count} certificates"))
            }
            Some(1) => row(f, "Handshake", format_args!("{version}, 1 certificate")),
            _ => row(f, "Handshake", format_args!("{version}, a raw public key")),
        }?;
        match self.stapled_bytes {
            Some(bytes) => row(f, "Chain", format_args!("stapled, {bytes} bytes")),
            None if self.address.port() == self.port => row(f, "Chain", "not stapled"),
            None => row(f, "Chain", "not stapled; --port asks for that of another TLSA port"),
        }?;
        match self.lifetime_hours {
            Some(0) => row(f, "Lifetime", "0 hours: no promise to go on stapling"),
            Some(hours) => row(f, "Lifetime", format_args!("promises to staple for {hours} h")),
            None => Ok(()),
        }
    }

    fn show_trials(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut previous = None;
        for Trial { auth, accepted, reason, .. } in &self.trials {
            let title = if previous.is_none() { "Auth" } else { "" };
            let verdict = if *accepted { "accepted by" } else { "refused:" };
            if previous.replace(reason) == Some(reason) {
                row(f, title, format_args!("{auth:15} refused likewise"))?;
            } else {
                row(f, title, format_args!("{auth:15} {verdict} {reason}"))?;
            }
        }
        Ok(())
    }

    fn show_timings(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Timings { connect, handshake, authenticate, query } = self.timings;
        let steps = ["connect", "handshake", "authenticate", "query"];
        let reached: Vec<_> = (steps.iter().zip([connect, handshake, authenticate, query]))
            .filter_map(|(step, span)| Some(format!("{step} {:.1} ms", span?.as_secs_f64() * 1e3)))
            .collect();
        if reached.is_empty() { Ok(()) } else { row(f, "Timings", reached.join(", ")) }
    }

    fn show_advice(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Some(auth), Some(config)) = (self.auth, &self.config) else {
            return write!(f, "\nNo auth works: {}", Escaped(self.failure()));
        };
        let was_refuted = |proof: &Proof| matches!(proof.verdict, "secure" | "bogus");
        if auth == Auth::ChainOrPkix && self.chain.as_ref().is_some_and(was_refuted) {
            writeln!(
                f,
                "\nWarning: the server's DNSSEC records do not vouch for it. Find out why."
            )?;
        }
        write!(f, "\nThe strongest auth that works is {auth}:\n\n{}", config.trim_end())
    }
}

fn row(f: &mut fmt::Formatter<'_>, title: &str, text: impl fmt::Display) -> fmt::Result {
    writeln!(f, "{title:11}{}", Escaped(text))
}
