//! The daemon's side of the sled database: starting the child, and ending it if it takes too long.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Child, Command, Stdio};
use std::time::{Duration, Instant};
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
    let child = Running::start(folder, "read", &folder.0.join(DATABASE))?;
    Ok(Value::check(child.finish(&[], READ_PATIENCE, &|| false)?)?)
}

/// Replaces the database with a new one that holds `value`, unless that ceases to be wanted.
///
/// A database that is written in place grows with each opening, and can fall back to an older
/// value without a word.
pub fn write(folder: &Folder, value: &Value, unwanted: &dyn Fn() -> bool) -> Result<(), Trouble> {
    let next = folder.0.join(format!("{NEXT_DATABASE}{}", process::id()));
    let replace = || {
        Running::start(folder, "write", &next)?.finish(&value.bytes, WRITE_PATIENCE, unwanted)?;
        folder::remove(&folder.0.join(DATABASE));
        fs::rename(&next, folder.0.join(DATABASE))?;
        Ok(folder::sync(&folder.0)?)
    };
    folder.remove_all(NEXT_DATABASE);
    replace().inspect_err(|_| folder::remove(&next))
}

/// A child, which is killed when this is dropped.
struct Running {
    child: Child,
    /// Its standard input and output. Unlike a pipe, a socket can be read with a time limit.
    stream: UnixStream,
}

impl Running {
    fn start(folder: &Folder, job: &str, database: &Path) -> Result<Self, Trouble> {
        let spawn = |mut command: Command| {
            let (stream, far_end) = UnixStream::pair()?;
            stream.set_read_timeout(Some(CHILD_POLL))?;
            stream.set_write_timeout(Some(READ_PATIENCE))?;
            command.args(["store", job, "--"]).arg(database).stderr(Stdio::piped());
            command.stdin(OwnedFd::from(far_end.try_clone()?)).stdout(OwnedFd::from(far_end));
            command.env("RUST_MIN_STACK", CHILD_STACK_BYTES.to_string());
            if let Some((user, group)) = folder.foreign_owner() {
                command.uid(user).gid(group);
            }
            Ok(Self { child: command.spawn()?, stream })
        };
        #[cfg(test)]
        let spawn = |_| spawn(super::tests::child_command());
        start_own_program(&spawn).map_err(|error| {
            Trouble::Unavailable(format!("cannot start `danestub store`: {error}"))
        })
    }

    /// Gives it `input`, and returns its output.
    fn finish(
        mut self,
        input: &[u8],
        patience: Duration,
        unwanted: &dyn Fn() -> bool,
    ) -> Result<Vec<u8>, Trouble> {
        // If it does not take its input, its exit code says why.
        let _ = self.stream.write_all(input).and_then(|()| self.stream.shutdown(Shutdown::Write));
        let (deadline, mut output) = (Instant::now() + patience, Vec::new());
        let mut stream = (&self.stream).take(MAX_VALUE_BYTES);
        while stream.read_to_end(&mut output).is_err_and(|e| e.kind() == ErrorKind::WouldBlock) {
            if unwanted() || Instant::now() > deadline {
                let seconds = patience.as_secs();
                return Err(Trouble::Unfinished(format!("sled did not finish in {seconds} s")));
            }
        }
        let (status, mut said) = (self.child.wait()?, String::new());
        self.child.stderr.take().map(|mut stderr| stderr.read_to_string(&mut said));
        let said = said.trim().lines().take(2).collect::<Vec<_>>().join(" ");
        match status.code().and_then(|code| u8::try_from(code).ok()) {
            Some(0) => Ok(output),
            Some(DAMAGED) => Err(Trouble::Damaged(said)),
            Some(UNAVAILABLE) => Err(Trouble::Unavailable(said)),
            _ => Err(Trouble::Unfinished(format!("sled crashed ({status}) {said}").trim().into())),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Neither does anything to a child that has been waited for.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Has `spawn` run the program that this process runs.
fn start_own_program(spawn: &dyn Fn(Command) -> io::Result<Running>) -> io::Result<Running> {
    let name = env::args_os().next().unwrap_or_default();
    // This link leads to the running program even after an upgrade has replaced or removed it.
    let mut command = Command::new("/proc/self/exe");
    command.arg0(&name);
    spawn(command).or_else(|error| {
        if error.raw_os_error() == Some(libc::ENOEXEC) {
            // The program is for another CPU. qemu-user leaves this second link leading to itself.
            let mut emulator = Command::new("/proc/thread-self/exe");
            emulator.arg(env::current_exe()?);
            return spawn(emulator);
        }
        // There is no /proc, as in a jail or on macOS.
        spawn(Command::new(env::current_exe().map_or(name, Into::into)))
    })
}
