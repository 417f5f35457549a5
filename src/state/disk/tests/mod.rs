//! The store, on real folders.

mod damage;
mod format;
mod process;

use std::io::{self};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use tempfile::{TempDir, tempdir};

use super::folder::{BACKUP, DATABASE};
use super::*;
use crate::proof::trust::Zone;
use crate::values::time::WallTime;

/// Stands in for `danestub`, which this program is not. It runs the test below.
pub fn child_command() -> Command {
    let script = r#"JOB=$2 DATABASE=$4 exec "$0" --exact --nocapture --ignored "$TEST" >/dev/null"#;
    let mut command = Command::new("sh");
    command.args(["-c", script]).arg(env::current_exe().unwrap());
    command.env("TEST", "state::disk::tests::be_the_child");
    command
}

#[test]
#[ignore = "the other tests start it"]
fn be_the_child() {
    let (Ok(job), Some(database)) = (env::var("JOB"), env::var_os("DATABASE")) else { return };
    let job = clap::ValueEnum::from_str(&job, false).unwrap();
    // The test harness prints to standard output, but standard input is the same socket.
    let socket = File::from(io::stdin().as_fd().try_clone_to_owned().unwrap());
    std::process::exit(child::run(job, database.as_ref(), &socket, &socket).into());
}

/// A state that tells which it is. Zero is the empty one.
fn numbered(number: i64) -> State {
    let zone = Zone { signed: Some(WallTime::from_unix(number)), keys: Vec::new() };
    let zones = (number > 0).then(|| (crate::testkit::name("."), zone));
    State { zones: zones.into_iter().collect(), ..State::default() }
}

fn number(state: &State) -> i64 {
    state.zones.values().next().map_or(0, |zone| zone.signed.unwrap().unix())
}

impl Store {
    /// Once the thread has done all that it can.
    fn settled(&self) -> Health {
        assert!(self.shared.wait(Some(Duration::from_secs(60)), Progress::is_idle).is_idle());
        self.health()
    }
}

fn open(path: &Path) -> (Store, i64) {
    let store = Store::open(path).unwrap();
    let loaded = number(&store.load());
    (store, loaded)
}

/// A closed folder to which states 1 to `last` were written.
fn written(last: i64) -> TempDir {
    let folder = tempdir().unwrap();
    let (store, _) = open(folder.path());
    for number in 1..=last {
        store.save(&numbered(number));
        store.settled();
    }
    folder
}

fn copy_of(path: &Path) -> TempDir {
    let copy = tempdir().unwrap();
    for file in files(path) {
        fs::create_dir_all(copy.path().join(&file).parent().unwrap()).unwrap();
        fs::copy(path.join(&file), copy.path().join(&file)).unwrap();
    }
    copy
}

/// Every file below `path`, relative to it.
fn files(path: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        match entry.path().is_dir() {
            true => found.extend(files(&entry.path()).iter().map(|file| name.join(file))),
            false => found.push(name),
        }
    }
    found.sort();
    found
}

fn contents(path: &Path) -> Vec<(Vec<u8>, PathBuf)> {
    files(path).into_iter().map(|file| (fs::read(path.join(&file)).unwrap(), file)).collect()
}

/// The state that the database alone would give.
fn in_database(path: &Path) -> i64 {
    let copy = copy_of(path);
    fs::remove_file(copy.path().join(BACKUP)).unwrap();
    open(copy.path()).1
}

#[test]
fn nothing_but_the_lock_is_written_until_there_is_a_change() {
    let folder = tempdir().unwrap();
    let (store, loaded) = open(folder.path());
    assert_eq!((loaded, store.settled()), (0, Health { saved: true, ..Health::default() }));
    assert_eq!(files(folder.path()), [Path::new("state.lock")]);
}

#[test]
fn the_last_state_is_in_both_places_and_is_not_written_again() {
    let folder = written(3);
    assert_eq!(in_database(folder.path()), 3);
    let before = contents(folder.path());
    let (store, loaded) = open(folder.path());
    store.save(&numbered(3));
    assert_eq!((loaded, store.settled()), (3, Health { saved: true, ..Health::default() }));
    assert!(contents(folder.path()) == before, "sled was opened");
}

#[test]
fn many_writes_leave_as_few_bytes_as_one() {
    let size = |last| contents(written(last).path()).iter().map(|file| file.0.len()).sum::<usize>();
    assert_eq!(size(10), size(1));
    assert!(size(1) < 2000);
}

#[test]
fn the_newer_good_copy_wins_and_mends_the_other() {
    let (older, newer) = (written(2), written(3));
    let backups = [&older, &newer].map(|folder| fs::read(folder.path().join(BACKUP)).unwrap());
    for (folder, backup) in [(&older, &backups[1]), (&newer, &backups[0])] {
        fs::write(folder.path().join(BACKUP), backup).unwrap();
        let (store, loaded) = open(folder.path());
        assert_eq!((loaded, store.settled().problems), (3, vec![]));
        assert_eq!(fs::read(folder.path().join(BACKUP)).unwrap(), backups[1]);
        assert_eq!(in_database(folder.path()), 3);
    }
}

#[test]
fn a_backup_that_was_not_yet_renamed_counts_if_it_is_whole() {
    let next = fs::read(written(3).path().join(BACKUP)).unwrap();
    for (bytes, expected) in [(&next[..], 3), (&next[..20], 2)] {
        let folder = written(2);
        fs::write(folder.path().join("state.backup.new"), bytes).unwrap();
        let (store, loaded) = open(folder.path());
        assert_eq!((loaded, store.settled().problems), (expected, vec![]));
    }
}

#[test]
fn another_user_has_nothing_to_lock_the_daemon_out_with() {
    let folder = written(1);
    let held = File::open(folder.path()).unwrap();
    held.lock().unwrap();
    assert_eq!(open(folder.path()).1, 1);
    let lock = fs::metadata(folder.path().join("state.lock")).unwrap();
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&lock) & 0o077, 0);
}

#[test]
fn a_second_opener_is_refused_though_sled_was_never_opened() {
    let folder = tempdir().unwrap();
    let first = Store::open(folder.path()).unwrap();
    let refusal = Store::open(folder.path()).err().unwrap().to_string();
    assert!(refusal.starts_with(&format!("another danestub is using {}", folder.path().display())));
    first.close();
    assert!(Store::open(folder.path()).is_ok());
}
