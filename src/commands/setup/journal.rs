//! What was there before: recorded ahead of each change, so that any prefix of a setup can be
//! undone.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::change::Role;
use super::resolv_text;
use super::root::{Node, Root};
use crate::values::text::FileError;

/// Not in `state_dir`: root restores files from it, so the daemon's user must not reach it.
const PATH: &str = "/etc/danestub-setup.json";
const LOCK: &str = "/etc/.danestub-setup.lock";
const VERSION: u32 = 1;
/// Long enough for `danestub route follow` to finish a change and let go of the lock.
const LOCK_WAIT: Duration = Duration::from_secs(3);

/// Everything that an undo needs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Journal {
    version: u32,
    /// `None` until setup starts the service.
    pub service_was_running: Option<bool>,
    /// Whether the socket unit was in use by then.
    #[serde(default)]
    pub had_socket: bool,
    /// In the order of the changes.
    pub entries: Vec<Entry>,
}

/// One path that setup has changed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub path: PathBuf,
    pub role: Role,
    pub before: Node,
    /// Fingerprints of what setup wrote here, which tell its own work from someone's edit.
    written: Vec<u32>,
}

impl Journal {
    /// A journal of no changes.
    pub fn new() -> Self {
        Self { version: VERSION, service_was_running: None, had_socket: false, entries: Vec::new() }
    }

    /// The stored journal, if there has been a setup.
    pub fn load(root: &Root) -> Result<Option<Self>, FileError> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        let Some(bytes) = root.read(PATH)? else { return Ok(None) };
        let place = root.locate(PATH)?;
        let damaged = |error| FileError::new(&place, format_args!("damaged journal: {error}"));
        match serde_json::from_slice(&bytes).map_err(damaged)? {
            Header { version: VERSION } => serde_json::from_slice(&bytes).map_err(damaged),
            Header { version } => Err(FileError::new(
                &place,
                format_args!("journal version {version} needs the danestub that wrote it"),
            )),
        }
    }

    /// Stores the journal, or removes it if there is nothing to undo.
    pub fn save(&self, root: &Root) -> Result<(), FileError> {
        let path = Path::new(PATH);
        if self.entries.is_empty() && self.service_was_running.is_none() {
            return Self::remove(root);
        }
        let bytes = serde_json::to_vec_pretty(self).map_err(|error| FileError::new(path, error))?;
        root.put(path, &Node::File { bytes, mode: 0o600, owner: None })
    }

    /// Whether setup has changed `path`.
    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.entries.iter().any(|entry| entry.path == path.as_ref())
    }

    /// Forgets the setup.
    pub fn remove(root: &Root) -> Result<(), FileError> {
        root.remove_draft(Path::new(PATH))?;
        root.put(Path::new(PATH), &Node::Missing)
    }

    /// Notes that `next` is about to replace `now`. The first original of a path is kept.
    pub fn record(&mut self, path: &Path, role: Role, now: &Node, next: &Node) {
        let written = fingerprint(next);
        match self.entries.iter_mut().find(|entry| entry.path == path) {
            Some(entry) => {
                if role == Role::Config && entry.is_edited(now) {
                    entry.before = now.clone();
                }
                entry.written.push(written);
            }
            None => self.entries.push(Entry {
                path: path.into(),
                role,
                before: now.clone(),
                written: vec![written],
            }),
        }
    }
}

impl Entry {
    /// Whether `now` is a file or link that neither was there first nor came from setup.
    pub fn is_edited(&self, now: &Node) -> bool {
        matches!(now, Node::File { .. } | Node::Link { .. })
            && !now.reads_as(&self.before)
            && !self.written.contains(&fingerprint(now))
    }
}

/// The networks' search domains come and go, and are nobody's edit.
fn fingerprint(node: &Node) -> u32 {
    let own_text;
    crc32fast::hash(match node {
        Node::File { bytes, .. } => match str::from_utf8(bytes) {
            Ok(text) if resolv_text::is_own(text) => {
                own_text = resolv_text::without_followed(text);
                own_text.as_bytes()
            }
            _ => bytes,
        },
        Node::Link { target, .. } => target.as_os_str().as_encoded_bytes(),
        Node::Missing | Node::Folder => &[],
    })
}

/// Keeps a second setup out while it lives.
pub struct Lock {
    place: PathBuf,
    _file: File,
}

impl Lock {
    /// Waits a moment for another holder, and then fails.
    pub fn take(root: &Root) -> Result<Self, FileError> {
        let (place, deadline) = (root.locate(LOCK)?, Instant::now() + LOCK_WAIT);
        loop {
            let file = File::options().append(true).create(true).mode(0o600).open(&place).map_err(
                |error| FileError::new(&place, format_args!("{error}; setup must be run as root")),
            )?;
            // The last holder removes the file, and a lock on a removed file keeps nobody out.
            if file.try_lock().is_ok() && file.metadata().is_ok_and(|file| file.nlink() > 0) {
                return Ok(Self { place, _file: file });
            } else if Instant::now() >= deadline {
                return Err(FileError::new(&place, "another danestub setup is running"));
            }
            std::thread::sleep(LOCK_WAIT / 30);
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.place);
    }
}
