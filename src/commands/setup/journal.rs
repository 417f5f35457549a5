//! What was there before: recorded ahead of each change, so that any prefix of a setup can be
//! undone.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::root::{Node, Root};
use crate::values::text::FileError;

/// Not in `state_dir`: root restores files from it, so the daemon's user must not reach it.
const PATH: &str = "/etc/danestub-setup.json";
const LOCK: &str = "/etc/.danestub-setup.lock";
const VERSION: u32 = 1;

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

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub path: PathBuf,
    pub role: Role,
    pub before: Node,
    /// Fingerprints of what setup wrote here, which tell its own work from someone's edit.
    written: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// danestub's config and the files it names. Once edited, they are their editor's.
    Config,
    /// Makes danestub run.
    Service,
    /// Points the system at danestub.
    Resolver,
}

impl Journal {
    pub fn new() -> Self {
        Self { version: VERSION, service_was_running: None, had_socket: false, entries: Vec::new() }
    }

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

fn fingerprint(node: &Node) -> u32 {
    crc32fast::hash(match node {
        Node::File { bytes, .. } => bytes,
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
    pub fn take(root: &Root) -> Result<Self, FileError> {
        let place = root.locate(LOCK)?;
        let file = File::options().append(true).create(true).mode(0o600).open(&place).map_err(
            |error| FileError::new(&place, format_args!("{error}; setup must be run as root")),
        )?;
        // The last holder removes the file, and a lock on a removed file keeps nobody out.
        if file.try_lock().is_err() || !file.metadata().is_ok_and(|file| file.nlink() > 0) {
            return Err(FileError::new(&place, "another danestub setup is running"));
        }
        Ok(Self { place, _file: file })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.place);
    }
}
