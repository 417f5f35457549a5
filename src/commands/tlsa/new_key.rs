//! Writes the files of `--new-key`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::proof::dane::Identity;
use crate::values::text::FileError;

/// Writes both files or neither, and replaces nothing. The two paths may be the same.
pub fn save(identity: &Identity, certificate: &Path, key: &Path) -> Result<(), FileError> {
    if certificate == key {
        return create(key, 0o600, &(identity.key_pem() + &identity.certificate_pem));
    }
    create(key, 0o600, &identity.key_pem())?;
    create(certificate, 0o644, &identity.certificate_pem).inspect_err(|_| {
        let _ = fs::remove_file(key);
    })
}

fn create(path: &Path, mode: u32, text: &str) -> Result<(), FileError> {
    let opened = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let mut file = opened.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => FileError::new(path, "already exists; nothing was written"),
        _ => FileError::new(path, error),
    })?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        let _ = fs::remove_file(path);
        FileError::new(path, error)
    })
}
