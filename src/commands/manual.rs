//! Manual pages and shell completions, made from the definitions of the commands.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Answer, Command, Error, Outcome};
use crate::values::text::FileError;

/// Each shell's own place under a `share` folder.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "danestub"),
    (Shell::Zsh, "zsh/site-functions", "_danestub"),
    (Shell::Fish, "fish/vendor_completions.d", "danestub.fish"),
];

/// Write the man pages and the bash, zsh and fish completions
#[derive(clap::Args)]
pub struct Args {
    /// A `share` folder, such as /usr/local/share or ~/.local/share
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    write(&args.folder).map_err(|error| Error::failed(FileError::new(&args.folder, error)))?;
    Ok(Answer::Yes)
}

fn write(share: &Path) -> io::Result<()> {
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(Command::command(), pages)?;
    for (shell, folder, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Command::command(), "danestub", &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(name), script)?;
    }
    Ok(())
}
