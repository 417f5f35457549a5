//! `danestub clock`.

use super::Outcome;
use super::remote::Remote;
use crate::forwarder::control::{Request, View};

/// Show how far the running daemon believes the clock, or tell it that the clock is set
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Say that the clock is set, for a time service that does not tell the kernel
    Confirm,
}

/// Runs the command.
pub fn run(args: Args) -> Outcome {
    match args.action {
        Some(Action::Confirm) => args.remote.call(&Request::ConfirmClock),
        None => args.remote.show(View::Clock, args.json),
    }
}
