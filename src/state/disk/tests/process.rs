//! Kills, full disks and missing permissions. Each test runs itself again as a child process.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::{Command, Stdio};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{Uid, setuid};

use super::*;

const CHILD_FOLDER: &str = "DANESTUB_TEST_STATE_FOLDER";
const NOBODY: u32 = 65_534;
/// The exit code of a child whose test passed, which one that found no test cannot give.
const PASSED: i32 = 42;

/// Runs the current test, after which its thread is named.
fn child(folder: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", "--quiet", thread::current().name().unwrap()]);
    command.env(CHILD_FOLDER, folder);
    command
}

/// For a test that changes the process's limits or its user.
fn in_child(body: fn(&Path)) {
    if let Some(folder) = env::var_os(CHILD_FOLDER) {
        let passed = std::panic::catch_unwind(|| body(folder.as_ref())).is_ok();
        std::process::exit(if passed { PASSED } else { 1 });
    }
    let output = child(tempdir().unwrap().path()).output().unwrap();
    assert_eq!(output.status.code(), Some(PASSED), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn sixty_kills_leave_the_last_or_the_previous_state() {
    if let Some(folder) = env::var_os(CHILD_FOLDER) {
        return save_until_killed(folder.as_ref());
    }
    // A kill cannot tell memory from a disk, and waiting for one would take most of the time.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempdir()).unwrap();
    let mut last = 0;
    for round in 0..60_u32 {
        let random = crc32fast::hash(&round.to_be_bytes());
        let mut process = child(folder.path()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut numbers = lines.filter_map(|line| line.strip_prefix("state ")?.parse::<i64>().ok());
        let loaded = numbers.next();
        // Half the kills fall while the store is opening, and half among the writes that follow.
        let saved = if random.is_multiple_of(2) { numbers.nth(1) } else { None };
        thread::sleep(Duration::from_micros((random % 20_000).into()));
        process.kill().unwrap();
        assert_eq!(process.wait().unwrap().code(), None, "the child ended by itself");
        assert!(loaded == Some(last) || loaded == Some(last - 1), "{loaded:?} after {last}");
        last = numbers.last().or(saved).or(loaded).unwrap();
    }
    let (store, loaded) = open(folder.path());
    assert!(loaded >= 15 && (last - 1..=last).contains(&loaded), "{loaded} after {last}");
    assert_eq!(store.settled().problems, [""; 0]);
}

/// Prints the state that it loaded, then each state just before saving it.
fn save_until_killed(folder: &Path) {
    let (store, loaded) = open(folder);
    println!("\nstate {loaded}");
    for number in (loaded + 1..).take(10_000) {
        println!("state {number}");
        store.save(&numbered(number));
        assert_eq!(store.settled().problems, [""; 0]);
    }
}

#[test]
fn a_full_disk_loses_nothing_and_is_written_once_there_is_room() {
    in_child(|_| {
        let (_, unlimited) = getrlimit(Resource::RLIMIT_FSIZE).unwrap();
        // Room for nothing, for part of the backup, and for the backup but not for sled.
        for (room, saved) in [(0, false), (20, false), (100, true)] {
            let folder = written(3);
            setrlimit(Resource::RLIMIT_FSIZE, room, unlimited).unwrap();
            let (store, loaded) = open(folder.path());
            store.save(&numbered(4));
            let health = store.settled();
            setrlimit(Resource::RLIMIT_FSIZE, unlimited, unlimited).unwrap();
            assert_eq!((loaded, health.saved), (3, saved));
            assert!(health.problems[0].contains("File too large"), "{health:?}");
            assert_eq!(open(copy_of(folder.path()).path()).1, if saved { 4 } else { 3 });

            store.retry();
            assert_eq!(store.settled(), Health { saved: true, writes: 1, problems: vec![] });
            assert_eq!(in_database(folder.path()), 4);
        }
    });
}

#[test]
fn a_read_only_folder_is_read_and_written_once_it_can_be() {
    in_child(|folder| {
        if Uid::effective().is_root() {
            chown(folder, Some(NOBODY), None).unwrap();
            setuid(NOBODY.into()).unwrap();
        }
        tempfile::env::override_temp_dir(folder).unwrap();
        let folder = written(3);
        let allow = |mode| {
            for path in [folder.path().into(), folder.path().join(DATABASE)] {
                fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
            }
        };
        allow(0o500);
        let (store, loaded) = open(folder.path());
        assert!(matches!(Store::open(folder.path()), Err(OpenError::InUse(_))));
        store.save(&numbered(4));
        let health = store.settled();
        assert!(loaded == 3 && !health.saved && health.problems[0].contains("Permission denied"));
        for _ in 0..10 {
            store.retry();
            assert_eq!(store.settled(), health);
        }

        allow(0o700);
        store.retry();
        assert_eq!(store.settled(), Health { saved: true, writes: 1, problems: vec![] });
        assert_eq!(in_database(folder.path()), 4);
    });
}
