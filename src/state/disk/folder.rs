//! The files of the state folder, other than sled's own.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use tracing::warn;

use super::envelope::{Unreadable, Value};
use super::limits::{LOCK_PATIENCE, MAX_DAMAGED_COPIES, MAX_VALUE_BYTES};
use super::{OpenError, format};

pub const BACKUP: &str = "state.backup";
const NEXT_BACKUP: &str = "state.backup.new";
pub const DATABASE: &str = "state.sled";

pub struct Folder(pub PathBuf);

/// Why stored state could not be had.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    /// The disk's fault or the permissions', so the state may well be sound.
    #[error("{0}")]
    Unavailable(io::Error),
    #[error("{0}")]
    Damaged(String),
    /// The daemon was killed while sled read its files, or sled hung or crashed on them.
    #[error("the last attempt to open it never ended")]
    Interrupted,
    #[error("{0}")]
    Newer(Unreadable),
}

impl From<Unreadable> for Trouble {
    fn from(why: Unreadable) -> Self {
        match why {
            Unreadable::Newer(_) => Self::Newer(why),
            Unreadable::Checksum | Unreadable::Malformed => Self::Damaged(why.to_string()),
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
            _ => Self::Unavailable(error),
        }
    }
}

impl Folder {
    /// Locks the folder itself, which needs no write and so works on a read-only disk.
    pub fn lock(&self) -> Result<Option<File>, OpenError> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            let locked = File::open(&self.0)
                .map_err(TryLockError::Error)
                .and_then(|folder| folder.try_lock().map(|()| folder));
            match locked {
                Ok(folder) => return Ok(Some(folder)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(10));
                }
                Err(TryLockError::WouldBlock) => return Err(OpenError::InUse(self.0.clone())),
                Err(TryLockError::Error(error)) => {
                    warn!("cannot lock {} against a second daemon: {error}", self.0.display());
                    return Ok(None);
                }
            }
        }
    }

    pub fn read_backup(&self) -> Result<Option<Value>, Trouble> {
        self.read_value(BACKUP)
    }

    /// A backup that was written whole but not yet renamed. Reading it makes a change safe from a
    /// kill without waiting for the disk.
    pub fn read_next_backup(&self) -> Result<Option<Value>, Trouble> {
        self.read_value(NEXT_BACKUP)
    }

    fn read_value(&self, name: &str) -> Result<Option<Value>, Trouble> {
        let file = match File::open(self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let mut bytes = Vec::new();
        file.take(MAX_VALUE_BYTES).read_to_end(&mut bytes)?;
        Ok(Some(checked(&bytes)?))
    }

    pub fn write_backup(&self, value: &Value) -> io::Result<()> {
        let (next, bytes) = (self.0.join(NEXT_BACKUP), value.seal());
        // It may have been impossible at the start.
        fs::DirBuilder::new().recursive(true).mode(0o755).create(&self.0)?;
        // Not emptied first, since it may hold the only copy of these same bytes.
        let mut file =
            File::options().write(true).create(true).truncate(false).mode(0o600).open(&next)?;
        file.write_all(&bytes)?;
        file.set_len(bytes.len() as u64)?;
        file.sync_all()?;
        fs::rename(next, self.0.join(BACKUP))?;
        sync(&self.0)
    }

    /// Renames `name` to `name.damaged.1`, moving earlier copies up, and returns the new path.
    pub fn move_aside(&self, name: &str) -> io::Result<PathBuf> {
        let copy = |number| self.0.join(format!("{name}.damaged.{number}"));
        // Any of the earlier copies may be missing, and a copy is a file or a folder.
        let oldest = copy(MAX_DAMAGED_COPIES);
        let _ = fs::remove_file(&oldest).or_else(|_| fs::remove_dir_all(&oldest));
        for number in (1..MAX_DAMAGED_COPIES).rev() {
            let _ = fs::rename(copy(number), copy(number + 1));
        }
        fs::rename(self.0.join(name), copy(1))?;
        Ok(copy(1))
    }
}

/// The value in `bytes`, if both its checksum and its content are sound.
pub fn checked(bytes: &[u8]) -> Result<Value, Unreadable> {
    let value = Value::unseal(bytes)?;
    format::decode(&value.body)?;
    Ok(value)
}

/// Flushes a file or a folder to the disk.
pub fn sync(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some file systems cannot do it for a folder.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        done => done,
    }
}
