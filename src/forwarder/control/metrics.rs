//! The status for Prometheus, at `/metrics`.

use std::fmt::{Display, Write};
use std::io;
use std::rc::Rc;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::{Controlled, Status, TIME_LIMIT};
use crate::forwarder::listen::connection_limit::ConnectionLimit;
use crate::forwarder::upstream::{self, State};
use crate::values::text::Escaped;

const CLIENTS: usize = 4;
const LONGEST_REQUEST: u64 = 8192;

/// Serves the clients that may ask DNS questions. Never returns.
pub async fn serve(listener: TcpListener, controlled: Rc<Controlled>) {
    let attend = |stream, _, permit| {
        let attend = attend(stream, controlled.clone());
        async move {
            let _ = tokio::time::timeout(TIME_LIMIT, attend).await;
            drop(permit);
        }
    };
    ConnectionLimit::new(CLIENTS)
        .accept(listener, |peer| controlled.resolver.allows(peer.ip()), attend)
        .await;
}

async fn attend(mut stream: TcpStream, controlled: Rc<Controlled>) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(LONGEST_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (code, body) =
        if request.starts_with("GET /metrics ") || request.starts_with("GET /metrics?") {
            ("200 OK", render(&controlled.status().await))
        } else {
            ("404 Not Found", "see /metrics\n".into())
        };
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + &body).as_bytes()).await
}

fn render(status: &Status) -> String {
    let mut page = Page::default();
    page.family("queries_total", "Queries from clients, by what became of them.");
    for (result, count) in status.queries.by_name() {
        page.sample(&[("result", &result)], count);
    }
    if let Some(validation) = &status.validation {
        page.family("validated_answers_total", "Answers from upstreams, by their verdict.");
        for (verdict, count) in validation.answers.by_name() {
            page.sample(&[("verdict", &verdict)], count);
        }
        page.family("stripping_upstreams", "Upstreams that strip DNSSEC records.");
        page.sample(&[], validation.stripping_upstreams.len());
    }
    for (name, help, value) in [
        ("pending_queries", "Queries that wait for an upstream.", status.pending_queries),
        ("cache_entries", "Answers in the cache.", status.cache.entries),
        ("cache_bytes", "Memory that the cache uses.", status.cache.bytes),
        ("pins", "Live extension pins.", status.pins.len()),
        ("clock_set", "1 if the clock is taken as right.", status.clock.set.into()),
        ("store_saved", "1 if the stored state is up to date.", status.store.saved.into()),
        (
            "portal_mode",
            "1 while names go to the network's own resolver.",
            status.portal.is_some().into(),
        ),
    ] {
        page.family(name, help);
        page.sample(&[], value);
    }
    type Value = fn(&upstream::Report) -> Option<f64>;
    let per_upstream: [(_, _, Value); 6] = [
        ("upstream_up", "0 while the upstream is down.", |upstream| {
            Some((upstream.state != State::Down).into())
        }),
        ("upstream_latency_seconds", "Smoothed time to an answer.", |upstream| {
            Some(upstream.latency_ms? / 1000.0)
        }),
        ("upstream_chain_expiry_timestamp_seconds", "When the last chain expires.", |upstream| {
            Some(upstream.chain_expires?.unix() as f64)
        }),
        ("upstream_queries_total", "Queries sent.", |upstream| Some(upstream.queries as f64)),
        ("upstream_connections_total", "Handshakes accepted.", |upstream| {
            Some(upstream.connections as f64)
        }),
        ("upstream_failures_total", "Failed attempts.", |upstream| Some(upstream.failures as f64)),
    ];
    for (name, help, value) in per_upstream {
        page.family(name, help);
        for (index, upstream) in status.upstreams.iter().enumerate() {
            if let Some(value) = value(upstream) {
                page.sample(&[("index", &index), ("name", &upstream.name)], value);
            }
        }
    }
    page.family("anchor", "1 for each trust anchor, with its state.");
    for anchor in &status.anchors {
        page.sample(
            &[("zone", &anchor.zone), ("key_tag", &anchor.key_tag), ("state", &anchor.state)],
            1,
        );
    }
    page.text
}

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP danestub_{name} {help}\n# TYPE danestub_{name} {kind}");
        self.family = name;
    }

    fn sample(&mut self, labels: &[(&str, &dyn Display)], value: impl Display) {
        let label = |(name, value): &(&str, &dyn Display)| {
            format!(
                "{name}=\"{}\"",
                Escaped(value).to_string().replace('\\', r"\\").replace('"', "\\\"")
            )
        };
        let labels: Vec<String> = labels.iter().map(label).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "danestub_{}{labels} {value}", self.family);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_break_out() {
        let mut page = Page { text: String::new(), family: "x" };
        page.sample(&[("name", &"a\"} 1\n\\")], 2);
        assert_eq!(page.text, "danestub_x{name=\"a\\\"} 1\\\\n\\\\\"} 2\n");
    }
}
