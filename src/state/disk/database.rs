//! The daemon's side of the sled database: starting the child, and ending it if it takes too long.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Child, Command, Output, Stdio};
use std::time::Instant;
use std::{env, fs};

use super::child::{DAMAGED, UNAVAILABLE};
use super::folder::{self, DATABASE, Folder, Trouble};
use super::limits::{CHILD_POLL, CHILD_STACK_BYTES, MAX_VALUE_BYTES};
use super::limits::{READ_PATIENCE, WRITE_PATIENCE};
use super::value::Value;

/// Followed by the daemon's process id, so that the child of a killed daemon is in nobody's way.
const NEXT_DATABASE: &str = "state.sled.new.";

/// The value that the database holds.
pub fn read(folder: &Folder) -> Result<Value, Trouble> {
    let (child, began) = (start(folder, "read", &folder.0.join(DATABASE))?, Instant::now());
    Ok(Value::check(finish(child, &|| began.elapsed() > READ_PATIENCE)?)?)
}

/// Replaces the database with a new one that holds `value`, unless that ceases to be wanted.
/// One that is written in place grows, and can fall back to an older value without a word.
pub fn write(folder: &Folder, value: &Value, unwanted: &dyn Fn() -> bool) -> Result<(), Trouble> {
    let next = folder.0.join(format!("{NEXT_DATABASE}{}", process::id()));
    let replace = || {
        let ((child, mut stream), began) = (start(folder, "write", &next)?, Instant::now());
        // If it does not take the value, its exit code says why.
        let _ = stream.write_all(&value.bytes).and_then(|()| stream.shutdown(Shutdown::Write));
        finish((child, stream), &|| unwanted() || began.elapsed() > WRITE_PATIENCE)?;
        folder::remove(&folder.0.join(DATABASE));
        fs::rename(&next, folder.0.join(DATABASE))?;
        Ok(folder::sync(&folder.0)?)
    };
    folder.remove_all(NEXT_DATABASE);
    replace().inspect_err(|_| folder::remove(&next))
}

/// A child, and its standard input and output. Unlike a pipe, a socket can have a time limit.
type Running = (Child, UnixStream);

fn start(folder: &Folder, job: &str, database: &Path) -> Result<Running, Trouble> {
    let spawn = |command: &mut Command| {
        let (stream, far_end) = UnixStream::pair()?;
        stream.set_read_timeout(Some(CHILD_POLL))?;
        stream.set_write_timeout(Some(READ_PATIENCE))?;
        command.args(["store", job, "--"]).arg(database).stderr(Stdio::piped());
        command.stdin(OwnedFd::from(far_end.try_clone()?)).stdout(OwnedFd::from(far_end));
        command.env("RUST_MIN_STACK", CHILD_STACK_BYTES.to_string()).env("RUST_BACKTRACE", "0");
        if let Some((user, group)) = folder.foreign_owner() {
            command.uid(user).gid(group);
        }
        Ok((command.spawn()?, stream))
    };
    #[cfg(test)]
    let spawn = |_: &mut Command| spawn(&mut super::tests::child_command());
    let failed = |why| Trouble::Unavailable(format!("cannot start `danestub store`: {why}"));
    start_own_program(&spawn).map_err(failed)
}

/// Returns the child's output, unless `is_late` says first to kill it.
fn finish((mut child, stream): Running, is_late: &dyn Fn() -> bool) -> Result<Vec<u8>, Trouble> {
    let (mut stream, mut output) = (stream.take(MAX_VALUE_BYTES), Vec::new());
    while stream.read_to_end(&mut output).is_err_and(|why| why.kind() == ErrorKind::WouldBlock) {
        if is_late() {
            child.kill().and_then(|()| child.wait())?;
            return Err(Trouble::Unfinished("sled did not finish in time".into()));
        }
    }
    let Output { status, stderr, .. } = child.wait_with_output()?;
    let said = String::from_utf8_lossy(&stderr).trim().replace('\n', " ");
    match status.code().and_then(|code| u8::try_from(code).ok()) {
        Some(0) => Ok(output),
        Some(DAMAGED) => Err(Trouble::Damaged(said)),
        Some(UNAVAILABLE) => Err(Trouble::Unavailable(said)),
        _ => Err(Trouble::Unfinished(format!("sled crashed ({status}) {said}").trim().into())),
    }
}

/// Has `spawn` run the program that this process runs.
fn start_own_program(spawn: &dyn Fn(&mut Command) -> io::Result<Running>) -> io::Result<Running> {
    let name = env::args_os().next().unwrap_or_default();
    // This link leads to the running program even after an upgrade has replaced or removed it.
    spawn(Command::new("/proc/self/exe").arg0(&name)).or_else(|error| {
        let path = env::current_exe().map_or(name, Into::into);
        match error.raw_os_error() {
            // The program is for another CPU. qemu-user leaves this second link leading to itself.
            Some(libc::ENOEXEC) => spawn(Command::new("/proc/thread-self/exe").arg(path)),
            // There is no /proc, as in a jail or on macOS.
            _ => spawn(&mut Command::new(path)),
        }
    })
}
