//! sled, with the precautions that `docs/state.md` explains. Every call here may block for ever.

use std::cell::RefCell;
use std::fs;
use std::io::{self, ErrorKind, Read};
use std::panic;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::thread;

use super::envelope::Value;
use super::folder::{self, Trouble};
use super::limits::MAX_DATABASE_BYTES;
use crate::values::compact;

const KEY: &str = "state";
const SEGMENT_BYTES: usize = 64 << 10;
const CACHE_BYTES: u64 = 64 << 10;

/// Exists while sled reads its files. If it is found, that reading never ended.
const OPENING_MARK: &str = "opening";
/// The generation last written, which shows up a rollback, and a checksum of the files then.
const NOTE: &str = "generation";

/// sled's own threads are `sled-io-N`.
const THREAD_PREFIX: &str = "sled-";
pub const THREAD_NAME: &str = "sled-state";

pub struct Database {
    path: PathBuf,
    sled: sled::Db,
}

impl Database {
    /// Opens or creates it, and reads its value, which has generation zero if there is none.
    pub fn open(path: &Path) -> Result<(Self, Value), Trouble> {
        if let Err(error) = fs::create_dir(path)
            && error.kind() != ErrorKind::AlreadyExists
        {
            return Err(error.into());
        }
        let mark = path.join(OPENING_MARK);
        if mark.exists() {
            return Err(Trouble::Interrupted);
        }
        tidy(path)?;
        fs::File::create(&mark)?;
        let opened = Self::open_marked(path);
        fs::remove_file(mark)?;
        opened
    }

    fn open_marked(path: &Path) -> Result<(Self, Value), Trouble> {
        let sled = sled::Config::new()
            .path(path)
            .segment_size(SEGMENT_BYTES)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None)
            .open()?;
        let value = sled.get(KEY)?.map(|bytes| folder::checked(&bytes)).transpose()?;
        Ok((Self { path: path.into(), sled }, value.unwrap_or_default()))
    }

    pub fn write(&self, value: &Value) -> Result<(), Trouble> {
        self.sled.insert(KEY, value.seal())?;
        self.sled.flush()?;
        // `flush` hands the data to the kernel, but does not make it survive a power cut.
        for path in tree(&self.path)?.into_iter().chain([self.path.join("..")]) {
            match folder::sync(&path) {
                // sled deletes old blobs in the background.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                done => done?,
            }
        }
        Ok(())
    }

    /// Records that the files, as they are now, hold `generation`.
    pub fn note(&self, generation: u64) -> Result<(), Trouble> {
        self.sled.flush()?;
        // Without a checksum, the next start merely has to open the database.
        let note = Value { generation, body: checksum(&self.path).unwrap_or_default() };
        if read_note(&self.path).as_ref() != Some(&note) {
            fs::write(self.path.join(NOTE), note.seal())?;
        }
        Ok(())
    }
}

pub fn noted_generation(path: &Path) -> Option<u64> {
    read_note(path).map(|note| note.generation)
}

/// Whether the files are just as they were left with `generation`, so that sled need not start.
pub fn is_known_to_hold(path: &Path, generation: u64) -> bool {
    checksum(path).is_ok_and(|body| read_note(path) == Some(Value { generation, body }))
}

/// Sealed like a value, so that damage to the note is not taken for damage to the database.
fn read_note(path: &Path) -> Option<Value> {
    Value::unseal(&crate::values::text::read_bytes(&path.join(NOTE)).ok()?).ok()
}

fn checksum(path: &Path) -> io::Result<Vec<u8>> {
    let mut hasher = crc32fast::Hasher::new();
    let mut buffer = [0; 4096];
    for file in tree(path)?.iter().filter(|file| file.is_file() && !file.ends_with(NOTE)) {
        hasher.update(file.file_name().unwrap_or_default().as_encoded_bytes());
        let mut file = fs::File::open(file)?.take(MAX_DATABASE_BYTES);
        while let count @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
        }
    }
    Ok(hasher.finalize().to_be_bytes().into())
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

/// Removes half-written snapshots, which sled would take for damage, and checks sizes.
fn tidy(path: &Path) -> Result<(), Trouble> {
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("snap.") && name.ends_with(".generating") {
            fs::remove_file(entry.path())?;
        } else if entry.metadata()?.len() > MAX_DATABASE_BYTES {
            return Err(Trouble::Damaged(format!("its file {name} is far too large")));
        }
    }
    Ok(())
}

impl From<sled::Error> for Trouble {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            sled::Error::Corruption { .. } => Self::Damaged("sled found it corrupt".into()),
            other => Self::Damaged(other.to_string()),
        }
    }
}

type PanicReport = Box<dyn FnOnce(String)>;

thread_local! {
    static ON_PANIC: RefCell<Option<PanicReport>> = const { RefCell::new(None) };
}

/// Keeps a panic in sled from ending the process, and has `report` called for one on this thread.
///
/// Release builds abort on panic, but only once the panic hook returns. For sled's threads it
/// never does.
pub fn contain_panics(report: impl FnOnce(String) + 'static) {
    static HOOK: Once = Once::new();
    ON_PANIC.set(Some(Box::new(report)));
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !thread::current().name().is_some_and(|name| name.starts_with(THREAD_PREFIX)) {
                return usual(panic);
            }
            let message = format!("sled panicked: {}", panic.payload_as_str().unwrap_or("?"));
            match ON_PANIC.try_with(RefCell::take) {
                Ok(Some(report)) => report(message),
                _ => tracing::error!("{message}"),
            }
            loop {
                thread::park();
            }
        }));
    });
}
