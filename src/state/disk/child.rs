//! `danestub store`, the only process that runs sled. It moves one value, and ends.
//!
//! The value passes through standard input or output, and a failure is a line on standard error
//! and an exit code. A daemon may meet the child of a later version, so none of this may change.

use std::fs;
use std::io::{self, Read, Write};
use std::mem::ManuallyDrop;
use std::path::Path;

use super::folder::Trouble;
use super::limits::{MAX_DATABASE_BYTES, MAX_VALUE_BYTES, WRITE_PATIENCE};
use super::note;
use super::value::Value;

/// The exit code for files that are unsound.
pub(super) const DAMAGED: u8 = 3;
/// The exit code for files that may well be sound, but cannot be used.
pub(super) const UNAVAILABLE: u8 = 4;

const KEY: &str = "state";
/// sled refuses a database that was made with another size. Its default writes 529 kB on opening.
const SEGMENT_BYTES: usize = 64 << 10;
const CACHE_BYTES: u64 = 64 << 10;

/// What the child is started for.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Job {
    Read,
    Write,
}

/// Does `job` on `database`, and returns the exit code.
pub fn run(job: Job, database: &Path, input: impl Read, output: impl Write) -> u8 {
    // Ends a hang even if the daemon is gone.
    nix::unistd::alarm::set(WRITE_PATIENCE.as_secs() as _);
    let outcome = match job {
        Job::Read => read(database, output),
        Job::Write => write(database, input),
    };
    let Err(trouble) = outcome else { return 0 };
    let _ = writeln!(io::stderr(), "{trouble}");
    if matches!(trouble, Trouble::Damaged(_)) { DAMAGED } else { UNAVAILABLE }
}

fn read(database: &Path, mut output: impl Write) -> Result<(), Trouble> {
    for entry in fs::read_dir(database)? {
        let path = entry?.path();
        // sled would take a half-written snapshot for damage.
        if path.extension().is_some_and(|ending| ending == "generating") {
            fs::remove_file(path)?;
        } else if path.metadata()?.len() > MAX_DATABASE_BYTES {
            return Err(Trouble::Damaged(format!("{} is far too large", path.display())));
        }
    }
    let bytes = open(database)?.get(KEY)?.ok_or(Trouble::Damaged("it holds no value".into()))?;
    Ok(output.write_all(&bytes).and_then(|()| output.flush())?)
}

fn write(database: &Path, input: impl Read) -> Result<(), Trouble> {
    let mut bytes = Vec::new();
    input.take(MAX_VALUE_BYTES).read_to_end(&mut bytes)?;
    let value = Value::check(bytes)?;
    let sled = open(database)?;
    sled.insert(KEY, value.bytes)?;
    sled.flush()?;
    Ok(note::write(database, value.generation)?)
}

/// It is never closed, since that could change its files after the note, or wait for ever.
fn open(database: &Path) -> sled::Result<ManuallyDrop<sled::Db>> {
    let config = sled::Config::new().segment_size(SEGMENT_BYTES).cache_capacity(CACHE_BYTES);
    config.path(database).flush_every_ms(None).open().map(ManuallyDrop::new)
}

impl From<sled::Error> for Trouble {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => Self::Damaged(other.to_string()),
        }
    }
}
