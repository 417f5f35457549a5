use std::num::NonZeroU16;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use hickory_proto::rr::Name;

use crate::commands::setup::{self, Named, Root, Setup};
use crate::commands::{Answer, Error, Outcome, block_on, say};
use crate::config;
use crate::dns::wire::name;
use crate::proof::trust::{Auth, Service};

/// Become the system's resolver, or stop being it
///
/// Proves that the config resolves, starts the service, and only then points the system at it.
/// If a check fails, everything is rolled back.
#[derive(clap::Args)]
pub struct Args {
    /// The upstream to use in place of those in the config
    #[arg(value_parser = name::parse)]
    name: Option<Name>,
    /// Its addresses; not needed for a resolver in public-resolvers.toml
    #[arg(value_name = "ADDRESS")]
    addresses: Vec<String>,
    /// What may stand in for its stapled chain [default: chain, that is nothing]
    #[arg(long, requires = "name", value_parser = auth_parser())]
    auth: Option<Auth>,
    /// Its TLSA port, and the TCP port of an address without one
    #[arg(long, requires = "name", default_value = "853")]
    port: NonZeroU16,
    /// Install this config as /etc/danestub/danestub.toml, with the files beside it that it names
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Put back what was there before the first setup
    #[arg(long, conflicts_with_all = ["name", "config"])]
    undo: bool,
    /// Print the changes and make none
    #[arg(long)]
    dry_run: bool,
    /// Change the system under this folder, and no file or service of this machine
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(args: Args) -> Outcome {
    let root = args.root.as_deref().map_or(Ok(Root::machine()), Root::scratch)?;
    let setup = Setup { root, dry_run: args.dry_run, say: |line| say(line) };
    if args.undo {
        return setup.undo().map(|()| Answer::Yes).map_err(Error::failed);
    }
    let named = args.named()?;
    block_on(async {
        use setup::Error::{File, NeedsConsent, NoAddress, NoUpstream, Unsupported};
        match setup.run(args.config.as_deref(), named.as_ref()).await {
            Ok(()) => Ok(Answer::Yes),
            Err(
                error @ (File(_)
                | NoUpstream(_)
                | NoAddress { .. }
                | NeedsConsent { .. }
                | Unsupported(_)),
            ) => Err(Error::input(error)),
            Err(error) => Err(Error::failed(error)),
        }
    })
}

impl Args {
    fn named(&self) -> Result<Option<Named>, Error> {
        let Some(name) = self.name.clone() else { return Ok(None) };
        let port = self.port.get();
        let addresses = self.addresses.iter().map(|text| config::parse_address(text, port));
        let addresses = addresses.collect::<Result<_, _>>().map_err(Error::input)?;
        Ok(Some(Named { service: Service { name, port }, addresses, auth: self.auth }))
    }
}

fn auth_parser() -> impl TypedValueParser<Value = Auth> {
    PossibleValuesParser::new(["chain", "chain-or-query", "chain-or-pkix"])
        .try_map(|word| serde_json::from_value(word.into()))
}
