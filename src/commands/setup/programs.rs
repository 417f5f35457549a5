//! Running other programs.

use std::io::ErrorKind;
use std::path::Path;
use std::process::{Command, Stdio};

use super::error::Error;
use super::root::Root;
use crate::values::text;

/// A file put in place by a rename has its folder's SELinux label, not that of its own name.
pub fn relabel(root: &Root, path: &Path) {
    if root.is_machine() && root.has("/sys/fs/selinux/enforce") {
        let _ = run_if_installed("restorecon", &["-i", &path.to_string_lossy()]);
    }
}

/// Runs a command. A program that is not there has nothing to be told.
pub fn run_if_installed(program: &str, arguments: &[&str]) -> Result<(), Error> {
    output_of(program, arguments).map(drop)
}

/// What a command prints, which is nothing if the program is not there.
pub fn output_of(program: &str, arguments: &[&str]) -> Result<String, Error> {
    let mut command = Command::new(program);
    let cause = match command.args(arguments).env("LC_ALL", "C").stdin(Stdio::null()).output() {
        Ok(output) if output.status.success() => return Ok(text::decode(&output.stdout)),
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(String::new()),
        Ok(output) if output.stderr.is_empty() => output.status.to_string(),
        Ok(output) => text::decode(&output.stderr).trim().replace('\n', " "),
        Err(error) => error.to_string(),
    };
    Err(Error::Command { command: format!("{program} {}", arguments.join(" ")), cause })
}
