//! `danestub probe`: one server, explained.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use hickory_proto::rr::Name;

use crate::commands::probe::{Report, Target, probe};
use crate::commands::{Error, Outcome, block_on, say};
use crate::config;
use crate::dns::wire;
use crate::dns::wire::DOT_PORT;
use crate::proof::dnssec::Anchors;
use crate::proof::trust::Service;
use crate::state::certificates::pem;
use crate::values::text::FileError;

/// Try a DNS-over-TLS server, explain each step, and print a config block for it
#[derive(clap::Args)]
pub struct Args {
    /// The server's host name
    #[arg(value_parser = wire::name::parse)]
    host: Name,
    /// Its IP address, with or without a port: 192.0.2.1, [2001:db8::1]:8853
    address: String,
    /// The TLSA port, and the TCP port of an address without one
    #[arg(long, default_value_t = DOT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// DS or DNSKEY records to trust [default: the built-in root anchors]
    #[arg(long, value_name = "FILE")]
    anchor: Option<PathBuf>,
    /// The certificate authorities [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Ask for a raw public key (RFC 7250) in place of certificates
    #[arg(long)]
    raw_public_key: bool,
    /// Keep the chain in this file, for `danestub verify`
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Give up a connection after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    timeout: u16,
}

pub fn run(args: Args) -> Outcome {
    let target = target(&args)?;
    block_on(async {
        let report = probe(&target).await;
        if args.json {
            say(serde_json::to_string_pretty(&report).map_err(Error::failed)?);
        } else {
            say(&report);
            if report.strongest().is_some() {
                remind_of("trust_anchor_file", args.anchor.as_deref());
                remind_of("ca_file", args.ca_file.as_deref());
            }
        }
        if let Some(file) = &args.save {
            save(&report, file)?;
        }
        Ok(report.strongest().is_some().into())
    })
}

fn target(args: &Args) -> Result<Target, Error> {
    if let Some(ca_file) = &args.ca_file {
        pem::certificates(ca_file)?;
    }
    Ok(Target {
        service: Service { name: args.host.clone(), port: args.port },
        address: config::parse_address(&args.address, args.port).map_err(Error::input)?,
        raw_public_key: args.raw_public_key,
        anchors: args.anchor.as_deref().map_or_else(|| Ok(Anchors::built_in()), Anchors::read)?,
        ca_file: args.ca_file.clone(),
        time_limit: Duration::from_secs(args.timeout.into()),
    })
}

/// As a comment, since a top-level key pasted below a table would become part of that table.
fn remind_of(key: &str, file: Option<&Path>) {
    if let Some(file) = file {
        let file = std::path::absolute(file).unwrap_or_else(|_| file.into());
        say(format_args!("# and at the top of the config: {key} = {file:?}"));
    }
}

fn save(report: &Report, file: &Path) -> Result<(), FileError> {
    let Some(chain) = report.chain_bytes() else {
        let _ = writeln!(io::stderr(), "danestub: no chain came; {} not written", file.display());
        return Ok(());
    };
    std::fs::write(file, chain).map_err(|error| FileError::new(file, error))
}
