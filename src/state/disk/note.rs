//! A file beside sled's own that says what they hold, so that a start seldom has to open them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::folder;
use super::limits::MAX_DATABASE_BYTES;
use crate::values::{compact, text};

const NAME: &str = "generation";
const HEADER: &[u8; 10] = b"danestub\0\x01";

/// Records that the files of `database` hold `generation`, and makes them survive a power cut,
/// which sled's `flush` does not.
pub fn write(database: &Path, generation: u64) -> io::Result<()> {
    fs::write(database.join(NAME), note(generation, checksum(database)?))?;
    tree(database)?.iter().try_for_each(|path| folder::sync(path))
}

/// The generation that `database` was written with, and its files' checksum then.
pub fn read(database: &Path) -> Option<(u64, u32)> {
    let bytes = text::read_bytes(&database.join(NAME)).ok()?;
    let (generation, rest) = bytes.strip_prefix(HEADER)?.split_first_chunk()?;
    let (generation, checksum) =
        (u64::from_be_bytes(*generation), u32::from_be_bytes(*rest.first_chunk()?));
    (bytes == note(generation, checksum)).then_some((generation, checksum))
}

/// It ends in a checksum of its own, so that its damage is not taken for the database's.
fn note(generation: u64, checksum: u32) -> Vec<u8> {
    let mut bytes = [&HEADER[..], &generation.to_be_bytes(), &checksum.to_be_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

/// Covers the names and the content of sled's files.
pub fn checksum(database: &Path) -> io::Result<u32> {
    let mut hasher = crc32fast::Hasher::new();
    let mut buffer = [0; 1024];
    for file in tree(database)?.iter().filter(|file| file.is_file() && !file.ends_with(NAME)) {
        hasher.update(file.file_name().unwrap_or_default().as_encoded_bytes());
        let mut file = File::open(file)?.take(MAX_DATABASE_BYTES);
        while let count @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
        }
    }
    Ok(hasher.finalize())
}

/// Everything in the folder and below, then the folder itself, in a fixed order.
fn tree(path: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = vec![path.to_owned()];
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => found.extend(tree(&entry.path())?),
            false => found.push(entry.path()),
        }
    }
    Ok(compact::sorted(found).into_iter().rev().collect())
}
