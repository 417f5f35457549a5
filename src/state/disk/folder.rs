//! The files of the state folder, other than sled's own.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use nix::unistd::Uid;
use tracing::warn;

use super::envelope::Unreadable;
use super::limits::{LOCK_PATIENCE, MAX_DAMAGED_COPIES, MAX_VALUE_BYTES};
use super::value::Value;

/// How the name of everything that the store keeps in its folder begins.
pub const FILE_PREFIX: &str = "state.";
pub const BACKUP: &str = "state.backup";
/// The backup while it is written. It counts if it is whole, so a kill need not wait for the disk.
pub const NEXT_BACKUP: &str = "state.backup.new";
pub const DATABASE: &str = "state.sled";
const LOCK: &str = "state.lock";

/// The config's `state_dir`.
pub struct Folder(pub PathBuf);

/// Why the daemon cannot have the store.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another danestub is using {}; stop it, or give this one its own state_dir", .0.display())]
    InUse(PathBuf),
    #[error("cannot start a thread for the stored state: {0}")]
    Thread(#[from] io::Error),
}

/// Why a copy of the state could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    /// The disk's fault or the permissions', so the copy may well be sound.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Damaged(String),
    /// sled hung or crashed, for which damage and a starved machine are both causes.
    #[error("{0}")]
    Unfinished(String),
    #[error("{0}; upgrade danestub, or choose another state_dir")]
    Newer(Unreadable),
}

impl From<Unreadable> for Trouble {
    fn from(why: Unreadable) -> Self {
        match why {
            Unreadable::Newer(_) => Self::Newer(why),
            _ => Self::Damaged(why.to_string()),
        }
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        use ErrorKind::*;
        match error.kind() {
            UnexpectedEof | InvalidData | InvalidInput | NotFound | AlreadyExists
            | NotADirectory | IsADirectory => Self::Damaged(error.to_string()),
            _ if error.raw_os_error() == Some(libc::EIO) => Self::Damaged(error.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

/// Keeps other daemons out of the folder until the file is dropped. Any user could lock the folder
/// itself, so it locks a file that only the folder's owner can open.
pub fn lock(path: &Path) -> Result<Option<File>, OpenError> {
    let _ = Folder(path.into()).create(LOCK);
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        let opened = File::open(path.join(LOCK)).map_err(TryLockError::Error);
        match opened.and_then(|file| file.try_lock().map(|()| file)) {
            Ok(file) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(10));
            }
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse(path.into())),
            Err(TryLockError::Error(error)) => {
                warn!("cannot lock {} against a second daemon: {error}", path.display());
                return Ok(None);
            }
        }
    }
}

impl Folder {
    /// The value in the file `name`; the default if there is no such file.
    pub fn read(&self, name: &str) -> Result<Value, Trouble> {
        match read(&self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Value::default()),
            bytes => Ok(Value::check(bytes?)?),
        }
    }

    /// Replaces the backup in one step, and returns once the disk has it.
    pub fn write_backup(&self, value: &Value) -> io::Result<()> {
        // It may have been impossible at the start.
        fs::DirBuilder::new().recursive(true).mode(0o755).create(&self.0)?;
        remove(&self.0.join(NEXT_BACKUP));
        self.create(NEXT_BACKUP)?.write_all(&value.bytes).and_then(|()| self.adopt_next_backup())
    }

    /// A new file cannot be a link that the folder's owner has laid for root.
    fn create(&self, name: &str) -> io::Result<File> {
        let file =
            File::options().write(true).create_new(true).mode(0o600).open(self.0.join(name))?;
        // Some file systems have no owners.
        let _ = self.foreign_owner().map(|(user, group)| fchown(&file, Some(user), Some(group)));
        Ok(file)
    }

    /// Makes [`NEXT_BACKUP`] the backup.
    pub fn adopt_next_backup(&self) -> io::Result<()> {
        sync(&self.0.join(NEXT_BACKUP))?;
        fs::rename(self.0.join(NEXT_BACKUP), self.0.join(BACKUP))?;
        sync(&self.0)
    }

    /// The user and group of a folder that root writes in. Their next daemon must read its files.
    pub fn foreign_owner(&self) -> Option<(u32, u32)> {
        let folder = fs::metadata(&self.0).ok().filter(|_| Uid::effective().is_root())?;
        (folder.uid() != 0).then_some((folder.uid(), folder.gid()))
    }

    /// Renames `name` to `name.damaged.1`, moving earlier copies up, and returns the new path.
    pub fn move_aside(&self, name: &str) -> io::Result<PathBuf> {
        let copy = |number| self.0.join(format!("{name}.damaged.{number}"));
        remove(&copy(MAX_DAMAGED_COPIES));
        for number in (1..MAX_DAMAGED_COPIES).rev() {
            // Any of the earlier copies may be missing.
            let _ = fs::rename(copy(number), copy(number + 1));
        }
        fs::rename(self.0.join(name), copy(1)).map(|()| copy(1))
    }

    /// Removes whatever has a name that begins with `prefix`, as far as it can.
    pub fn remove_all(&self, prefix: &str) {
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()) {
                remove(&entry.path());
            }
        }
    }
}

/// Reads a file, as far as a value can go.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_VALUE_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

/// Removes a file or a folder if it can. Whatever needed the name or the room reports a failure.
pub fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

/// Flushes a file or a folder to the disk.
pub fn sync(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some file systems cannot do it for a folder.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        done => done,
    }
}
