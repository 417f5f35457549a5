//! `danestub tlsa`: DANE alone, without DNSSEC or a network.

mod new_key;
mod records;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use hickory_proto::rr::Name;

use super::{Answer, Error, Outcome, say};
use crate::dns::wire;
use crate::dns::wire::DOT_PORT;
use crate::proof::dane::{self, Authorities, Identity, Matching, Parameter, Peer, Selector};
use crate::proof::dane::{KeyKind, Tlsa, TlsaSet, Usage};
use crate::proof::trust::Service;
use crate::state::certificates::{self, pem};
use crate::sys;
use crate::values::text::FileError;
use crate::values::time::{WallTime, Window};

/// Make a TLSA record, or check certificates against some
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Match(MatchArgs),
    Generate(GenerateArgs),
}

/// Check a server's certificates against TLSA records
#[derive(clap::Args)]
struct MatchArgs {
    /// The records, as `usage selector type hex`, as zone lines or as dig prints them
    #[arg(long, value_name = "FILE")]
    records: PathBuf,
    #[command(flatten)]
    server: Server,
    /// The authorities for usages 0 and 1 [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Judge dates at this RFC 3339 time [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<WallTime>,
}

/// Print the TLSA record to publish, for a certificate that exists or for a new one
#[derive(clap::Args)]
struct GenerateArgs {
    #[command(flatten)]
    server: Server,
    /// Create a key in this file, and a self-signed certificate in --cert; neither may exist
    #[arg(long, value_name = "PEM")]
    new_key: Option<PathBuf>,
    /// 3 (DANE-EE) or 1 (PKIX-EE) names the server; 2 (DANE-TA) or 0 (PKIX-TA) names its issuer
    #[arg(long, default_value = "3", value_parser = parameter::<Usage>)]
    usage: Usage,
    /// 1 (SPKI) names the key, and outlasts a renewal; 0 (Cert) names the whole certificate
    #[arg(long, default_value = "1", value_parser = parameter::<Selector>)]
    selector: Selector,
    /// 1 (SHA2-256), 2 (SHA2-512) or 0 (Full)
    #[arg(long, value_name = "TYPE", default_value = "1", value_parser = parameter::<Matching>)]
    matching_type: Matching,
}

// The flags that both subcommands have.
#[derive(clap::Args)]
struct Server {
    /// The server's certificate, followed by its issuers
    #[arg(long, value_name = "PEM")]
    cert: PathBuf,
    /// The server's host name
    #[arg(long, value_name = "HOST", value_parser = wire::name::parse)]
    name: Name,
    /// The port in the name of the records
    #[arg(long, default_value_t = DOT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
}

/// Runs the subcommand.
pub fn run(args: Args) -> Outcome {
    match args.command {
        Command::Match(args) => check(args),
        Command::Generate(args) => generate(args),
    }
}

fn check(args: MatchArgs) -> Outcome {
    let mut usable = Vec::new();
    for entry in records::read(&args.records, &args.server.tlsa_name()?)? {
        match Tlsa::from_rdata(&entry.rdata) {
            Ok(record) => usable.push((entry.line, record)),
            Err(why) => ignore(&args.records, entry.line, why),
        }
    }
    let records = TlsaSet::unproved(usable.iter().map(|(_, record)| record.clone()));
    for (line, _) in usable.iter().filter(|(_, record)| !records.usable().contains(record)) {
        ignore(&args.records, *line, "the same usage and selector also have a stronger digest");
    }
    let chain = pem::certificates(&args.server.cert)?;
    let key_fault = KeyKind::of(&chain[0]).err();
    let peer = Peer::Certificates(chain);
    if let Some(ca_file) = &args.ca_file {
        pem::certificates(ca_file)?;
    }
    let authorities = certificates::authorities(args.ca_file);
    let when = Window::at(args.at.unwrap_or_else(sys::wall_time));
    let outcome = dane::authenticate(&records, &peer, &args.server.name, &authorities, when);
    match (outcome, key_fault) {
        (dane::Outcome::NoneUsable, _) => say("unusable: none of the TLSA records can be used"),
        (_, Some(why)) => say(format_args!("mismatch: {why}")),
        (dane::Outcome::Mismatch(why), None) => say(format_args!("mismatch: {why}")),
        (dane::Outcome::Match(found), None) => {
            say(format_args!("match: {found}"));
            return Ok(Answer::Yes);
        }
    }
    Ok(Answer::No)
}

fn generate(args: GenerateArgs) -> Outcome {
    let GenerateArgs { server, new_key, usage, selector, matching_type } = args;
    let owner = server.tlsa_name()?;
    let chain = match &new_key {
        None => pem::certificates(&server.cert)?,
        Some(_) if usage != Usage::DaneEe => {
            return Err(Error::input(
                "--new-key makes a self-signed certificate, for usage 3 only",
            ));
        }
        Some(key) => {
            let identity = Identity::generate(&server.name).map_err(Error::failed)?;
            new_key::save(&identity, &server.cert, key)?;
            note(format_args!("created {} and {}", key.display(), server.cert.display()));
            vec![identity.certificate]
        }
    };
    if dane::starts_with_issuer(&chain, &server.name) {
        let cause = "the first certificate issued a later one; put the server's own first";
        return Err(FileError::new(&server.cert, cause).into());
    }
    let named = dane::named_by(usage, &chain, &server.name);
    for certificate in chain.first().into_iter().chain(named) {
        KeyKind::of(certificate).map_err(|why| FileError::new(&server.cert, why))?;
    }
    let record = named.and_then(|der| Tlsa::of(der, usage, selector, matching_type));
    let record = record.ok_or_else(|| {
        let cause = format!("{usage} names the CA that issued the certificate, which is not here");
        FileError::new(&server.cert, cause)
    })?;
    if matches!(usage, Usage::DaneTa | Usage::PkixTa) && named == chain.first() {
        note("this names the certificate as a CA; if the server itself presents it, use usage 3");
    } else if usage == Usage::DaneTa {
        warn_unless_match(&record, Peer::Certificates(chain), &server.name);
    }
    say(format_args!("{} IN TLSA {record}", owner.to_ascii()));
    Ok(Answer::Yes)
}

fn warn_unless_match(record: &Tlsa, peer: Peer, name: &Name) {
    let (records, now) = (TlsaSet::unproved([record.clone()]), Window::at(sys::wall_time()));
    let outcome = dane::authenticate(&records, &peer, name, &Authorities::default(), now);
    if let dane::Outcome::Mismatch(why) = outcome {
        note(format_args!("clients will refuse this chain under this record: {why}"));
    }
}

impl Server {
    fn tlsa_name(&self) -> Result<Name, Error> {
        if self.name.is_root() {
            return Err(Error::input("--name takes a host name, not the root"));
        }
        if self.name.iter().nth(1) == Some(b"_tcp") {
            return Err(Error::input("--name takes the host name alone, and --port the port"));
        }
        let service = Service { name: self.name.clone(), port: self.port };
        service
            .tlsa_name()
            .ok_or_else(|| Error::input("the name is too long to have a TLSA record"))
    }
}

/// A number or its mnemonic.
fn parameter<P: Parameter>(text: &str) -> Result<P, String> {
    let named = P::KNOWN.iter().find(|(_, mnemonic)| mnemonic.eq_ignore_ascii_case(text));
    let value = named.map(|&(value, _)| value).or_else(|| P::from_code(text.parse().ok()?));
    value.ok_or_else(|| format!("a {} is from 0 to {}", P::TITLE, P::KNOWN.len() - 1))
}

fn ignore(path: &Path, line: usize, why: impl std::fmt::Display) {
    note(FileError::at_line(path, line, format_args!("ignored: {why}")));
}

fn note(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "danestub: {line}");
}
