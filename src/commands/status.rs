use super::Outcome;
use super::remote::Remote;
use crate::forwarder::control::View;

/// Show the running daemon's upstreams, anchors, clock, store and cache
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(args: Args) -> Outcome {
    args.remote.show(View::Status, args.json)
}
