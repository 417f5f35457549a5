//! A private temporary folder that goes when it is dropped.

use std::path::{Path, PathBuf};

use crate::values::text::FileError;

/// A folder that only this user can enter.
pub struct Folder(PathBuf);

impl Folder {
    pub fn new() -> Result<Self, FileError> {
        let parent = std::env::temp_dir();
        let made = nix::unistd::mkdtemp(&parent.join("danestub-XXXXXX"));
        made.map(Self).map_err(|error| {
            let cause = format_args!("cannot make a temporary folder ({error}); set TMPDIR");
            FileError::new(&parent, cause)
        })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
