//! `danestub flush`: empties the running daemon's cache.

use super::Outcome;
use super::remote::Remote;
use crate::forwarder::control::Request;

/// Empty the running daemon's cache
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
}

pub fn run(args: Args) -> Outcome {
    args.remote.call(&Request::Flush)
}
