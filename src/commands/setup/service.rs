//! danestub as a systemd service, and the few commands that setup runs.

use std::io::ErrorKind;
use std::path::Path;
use std::process::{Command, Stdio};

use super::plan::Change;
use super::root::{Node, Root};
use super::{Error, Role};
use crate::values::text::{self, FileError};

const UNIT: &str = "danestub.service";
const SOCKET: &str = "danestub.socket";
const UNIT_TEXT: &str = include_str!("../../../packaging/systemd/danestub.service");
const ENABLED: &str = "/etc/systemd/system/multi-user.target.wants/danestub.service";
const INSTALLED_UNITS: [&str; 3] = [
    "/etc/systemd/system/danestub.service",
    "/usr/lib/systemd/system/danestub.service",
    "/lib/systemd/system/danestub.service",
];
/// Where the unit and the program go when no package brought them. The unit's sandbox hides
/// home folders, so the program cannot stay where Cargo put it.
const LOCAL_UNIT: &str = "/usr/local/lib/systemd/system/danestub.service";
const LOCAL_PROGRAM: &str = "/usr/local/bin/danestub";

/// The files that make systemd start danestub at boot; none on a system without systemd.
pub fn changes(root: &Root) -> Result<Vec<Change>, FileError> {
    if !has_systemd(root) {
        return Ok(Vec::new());
    }
    let change = |path: &str, node| Change { path: path.into(), role: Role::Service, node };
    let installed = INSTALLED_UNITS.into_iter().find(|path| root.has(path));
    let mut changes = Vec::new();
    if installed.is_none() {
        changes.push(change(LOCAL_PROGRAM, this_program()?));
        changes.push(change(LOCAL_UNIT, Node::file(local_unit())));
    }
    if !root.has(ENABLED) {
        let target = installed.unwrap_or(LOCAL_UNIT).into();
        changes.push(change(ENABLED, Node::Link { target, owner: None }));
    }
    Ok(changes)
}

pub fn has_systemd(root: &Root) -> bool {
    match root.is_machine() {
        true => Systemd::find(root).is_some(),
        false => root.has("/etc/systemd/system"),
    }
}

fn this_program() -> Result<Node, FileError> {
    let bytes = std::env::current_exe().and_then(std::fs::read);
    let bytes = bytes.map_err(|error| FileError::new(Path::new("this program"), error))?;
    Ok(Node::File { bytes, mode: 0o755, owner: None })
}

/// With a dynamic user there is no account to create, or to remove later.
fn local_unit() -> String {
    UNIT_TEXT
        .replace("/usr/bin/danestub", LOCAL_PROGRAM)
        .replace("\nUser=danestub\n", "\nUser=danestub\nDynamicUser=yes\n")
}

/// The systemd that runs this machine. A scratch root never has one.
#[derive(Clone, Copy)]
pub struct Systemd(());

impl Systemd {
    pub fn find(root: &Root) -> Option<Self> {
        (root.is_machine() && root.has("/run/systemd/system")).then_some(Self(()))
    }

    pub fn runs_danestub(self) -> bool {
        self.is_active(UNIT)
    }

    pub fn has_socket(self) -> bool {
        self.is_active(SOCKET)
            || run_if_installed("systemctl", &["is-enabled", "--quiet", SOCKET]).is_ok()
    }

    /// It would keep port 53 from the resolver of before. Only a package brings this unit.
    pub fn disable_socket(self) {
        let _ = run_if_installed("systemctl", &["disable", "--now", SOCKET]);
    }

    /// Returns once the daemon has said that it is ready.
    pub fn restart_danestub(self) -> Result<(), Error> {
        self.read_units()?;
        run_if_installed("systemctl", &["restart", UNIT])
    }

    /// Also ends the retries of a service that could not start.
    pub fn stop_danestub(self) -> Result<(), Error> {
        match run_if_installed("systemctl", &["stop", UNIT]) {
            Err(error) if self.runs_danestub() => Err(error),
            // A unit that was never installed cannot be stopped, and need not be.
            _ => Ok(()),
        }
    }

    pub fn read_units(self) -> Result<(), Error> {
        run_if_installed("systemctl", &["daemon-reload"])
    }

    pub fn if_active(self, verb: &str, unit: &str) -> Result<(), Error> {
        if self.is_active(unit) { run_if_installed("systemctl", &[verb, unit]) } else { Ok(()) }
    }

    pub fn is_active(self, unit: &str) -> bool {
        run_if_installed("systemctl", &["is-active", "--quiet", unit]).is_ok()
    }
}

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
