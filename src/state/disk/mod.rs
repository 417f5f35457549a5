//! Trust's state on disk: one value, in sled and in a backup file. See `docs/state.md`.
//!
//! Callers never touch the disk. One thread reads and writes the backup, and another, started only
//! when there is a database to read or a value to write, runs sled. The backup is always written
//! first, so nothing that sled does can hold it up.

mod database;
mod envelope;
mod folder;
mod format;
mod limits;
#[cfg(test)]
mod tests;
mod threads;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;

use self::envelope::Value;
use self::folder::Folder;
use self::limits::{CLOSE_PATIENCE, STALL_PATIENCE};
use crate::proof::trust::State;

pub struct Store {
    shared: Arc<Shared>,
    lock: Option<File>,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another danestub is using {}; stop it, or give this one its own state_dir", .0.display())]
    InUse(PathBuf),
    #[error("cannot start a thread for the stored state: {0}")]
    Thread(#[from] io::Error),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Health {
    /// Whether every change that was to be saved is on disk.
    pub saved: bool,
    /// Values written since the start.
    pub writes: u64,
    /// What is wrong now, and what damage was found since the start; a line each.
    pub problems: Vec<String>,
}

impl Store {
    /// Takes the folder's lock and starts reading.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let folder = Folder(path.into());
        let lock = folder.lock()?;
        let shared = Arc::new(Shared { folder, progress: Mutex::default(), moved: Condvar::new() });
        let for_thread = shared.clone();
        thread::Builder::new().name("state".into()).spawn(move || threads::backup(&for_thread))?;
        Ok(Self { shared, lock })
    }

    /// Waits for the reading to end. Empty if there was nothing, or nothing sound.
    pub fn load(&self) -> State {
        let progress = self.shared.wait(|progress| progress.loaded.is_some());
        format::decode(&progress.wanted.body).unwrap_or_default()
    }

    /// Has `state` written soon, in place of any that is still waiting. Call `load` first.
    pub fn save(&self, state: &State) {
        let body = format::encode(state);
        self.shared.update(|progress| {
            if progress.wanted.body != body {
                let generation = progress.wanted.generation.saturating_add(1);
                progress.wanted = Value { generation, body };
                progress.backup_due = true;
            }
        });
    }

    /// Tries again whatever failed. There is no timer for it, so an idle daemon never wakes.
    pub fn retry(&self) {
        let mut progress = self.shared.progress();
        if progress.backup_error.is_some() || progress.database_error.is_some() {
            progress.backup_due = true;
            self.shared.moved.notify_all();
        }
    }

    pub fn health(&self) -> Health {
        let progress = self.shared.progress();
        let stalled = progress.in_sled_since.filter(|since| since.elapsed() > STALL_PATIENCE);
        let stalled = stalled.map(|_| "sled is stuck; only the backup is kept up to date".into());
        let current = [&progress.untouched, &progress.backup_error, &progress.database_error];
        let current = current.into_iter().flatten().cloned().chain(stalled);
        Health {
            saved: progress.backed_up == progress.wanted,
            writes: progress.writes,
            problems: current.chain(progress.damage.iter().cloned()).collect(),
        }
    }

    /// Waits a bounded time for the last write, then gives the folder up.
    pub fn close(&self) {
        self.retry();
        let patience = if self.shared.progress().closed { Duration::ZERO } else { CLOSE_PATIENCE };
        self.shared.wait_at_most(patience, Progress::is_idle).closed = true;
        self.shared.moved.notify_all();
        if let Some(lock) = &self.lock {
            // The lock goes with the process at the latest.
            let _ = lock.unlock();
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close();
    }
}

/// Reads `bytes` as a stored value and as its body, and checks that what was read can be stored.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    let body = Value::unseal(bytes).map_or_else(|_| bytes.to_vec(), |value| value.body);
    if let Ok(state) = format::decode(&body) {
        assert_eq!(format::decode(&format::encode(&state)), Ok(state));
    }
}

/// `state` as it would be after a restart.
#[cfg(test)]
pub fn through_format(state: &State) -> State {
    format::decode(&format::encode(state)).unwrap()
}

struct Shared {
    folder: Folder,
    progress: Mutex<Progress>,
    moved: Condvar,
}

/// Never locked during I/O.
#[derive(Default)]
struct Progress {
    /// The generation that the daemon started from, once it is known.
    loaded: Option<u64>,
    wanted: Value,
    backed_up: Value,
    backup_due: bool,
    writing_backup: bool,
    database_due: bool,
    in_sled_since: Option<Instant>,
    /// Set once sled is not to be used again before a restart.
    database_given_up: bool,
    closed: bool,
    writes: u64,
    /// Why the state on disk could not be taken up. While this is set, nothing is written.
    untouched: Option<String>,
    backup_error: Option<String>,
    database_error: Option<String>,
    damage: Vec<String>,
}

impl Progress {
    fn database_is_idle(&self) -> bool {
        self.database_given_up || (!self.database_due && self.in_sled_since.is_none())
    }

    fn is_idle(&self) -> bool {
        let backup_is_idle = self.loaded.is_some() && !self.backup_due && !self.writing_backup;
        self.untouched.is_some() || (backup_is_idle && self.database_is_idle())
    }
}

impl Shared {
    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut Progress)) {
        change(&mut self.progress());
        self.moved.notify_all();
    }

    fn wait(&self, done: impl Fn(&Progress) -> bool) -> MutexGuard<'_, Progress> {
        let waited = self.moved.wait_while(self.progress(), |progress| !done(progress));
        waited.unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_at_most(
        &self,
        patience: Duration,
        done: impl Fn(&Progress) -> bool,
    ) -> MutexGuard<'_, Progress> {
        let waited = self.moved.wait_timeout_while(self.progress(), patience, |now| !done(now));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}
