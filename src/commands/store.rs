//! `danestub store`: the child process in which sled runs.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::state::disk::child::{self, Job};

/// Move the stored state into or out of sled; the daemon runs this for itself
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    job: Job,
    database: PathBuf,
}

/// Its exit codes are for the daemon, and are not those of the other commands.
pub fn run(args: Args) -> ExitCode {
    child::run(args.job, &args.database, io::stdin(), io::stdout()).into()
}
