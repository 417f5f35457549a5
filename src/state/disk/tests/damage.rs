//! Files that were cut, flipped or replaced.

use super::*;

/// Expects state 3 in spite of the damage, and both copies mended. Returns what was reported.
#[track_caller]
fn recovers(folder: &TempDir) -> String {
    let (store, loaded) = open(folder.path());
    assert_eq!(loaded, 3);
    store.save(&numbered(4));
    let health = store.settled();
    assert!(health.saved, "{health:?}");
    assert_eq!(in_database(folder.path()), 4, "{health:?}");
    health.problems.join("\n")
}

fn change(folder: &TempDir, file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(folder.path().join(file)).unwrap();
    change(&mut bytes);
    fs::write(folder.path().join(file), bytes).unwrap();
}

fn without_backup(folder: TempDir) -> TempDir {
    fs::remove_file(folder.path().join(BACKUP)).unwrap();
    folder
}

/// Opening this pipe blocks sled for ever.
fn make_sled_hang(folder: &TempDir) {
    let settings = folder.path().join("state.sled/conf");
    fs::remove_file(&settings).unwrap();
    nix::unistd::mkfifo(&settings, nix::sys::stat::Mode::S_IRWXU).unwrap();
}

#[test]
fn no_cut_or_flipped_file_loses_the_state() {
    let sound = written(3);
    for file in files(sound.path()).into_iter().filter(|file| !file.ends_with("state.lock")) {
        let length = fs::read(sound.path().join(&file)).unwrap().len();
        for at in [0, length / 2, length - 1] {
            let damages: [fn(&mut Vec<u8>, usize); 2] =
                [Vec::truncate, |bytes, at| bytes[at] ^= 0x10];
            for damage in damages {
                let folder = copy_of(sound.path());
                change(&folder, &file, |bytes| damage(bytes, at));
                let is_reported = recovers(&folder).contains("is damaged");
                assert_eq!(is_reported, !file.ends_with("generation"), "{file:?} at {at}");
            }
        }
    }
}

#[test]
fn a_damaged_backup_is_moved_aside_and_reported() {
    let folder = written(3);
    change(&folder, BACKUP.as_ref(), |bytes| bytes[25] ^= 1);
    assert!(recovers(&folder).contains("state.backup is damaged (it fails its checksum)"));
    assert!(folder.path().join("state.backup.damaged.1").is_file());
}

#[test]
fn a_database_that_has_fallen_back_serves_as_a_last_resort() {
    let folder = without_backup(written(3));
    note::write(&folder.path().join(DATABASE), 4).unwrap();
    assert_eq!(recovers(&folder), "");
}

#[test]
fn half_written_snapshots_and_databases_are_no_damage() {
    let folder = without_backup(written(3));
    fs::write(folder.path().join("state.sled/snap.7FFFFFFFFFFFFFFF.generating"), "").unwrap();
    fs::create_dir_all(folder.path().join("state.sled.new.1/blobs")).unwrap();
    assert_eq!(recovers(&folder), "");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn a_huge_file_is_not_given_to_sled() {
    let folder = without_backup(written(3));
    let file = File::options().write(true).open(folder.path().join("state.sled/db"));
    file.unwrap().set_len(limits::MAX_DATABASE_BYTES + 1).unwrap();
    assert!(open(folder.path()).0.settled().problems[0].contains("far too large"));
}

#[test]
fn a_file_in_place_of_the_database_is_replaced() {
    let folder = written(3);
    fs::remove_dir_all(folder.path().join(DATABASE)).unwrap();
    fs::write(folder.path().join(DATABASE), "").unwrap();
    assert_eq!(recovers(&folder), "");
}

#[test]
fn a_database_that_crashes_sled_is_kept_for_one_more_start() {
    let folder = without_backup(written(3));
    // Two segments with one sequence number fail an assertion.
    change(&folder, "state.sled/db".as_ref(), |bytes| {
        bytes.resize(64 << 10, 0);
        bytes.extend_from_within(..);
    });
    let (store, loaded) = open(folder.path());
    store.save(&numbered(1));
    let health = store.settled();
    assert!(
        loaded == 0 && health.saved && health.problems[0].contains("sled crashed"),
        "{health:?}"
    );
    store.close();

    let (store, loaded) = open(folder.path());
    assert!(loaded == 1 && store.settled().problems[0].contains("state.sled is damaged"));
    assert_eq!(in_database(folder.path()), 1);
}

#[test]
fn a_database_that_hangs_sled_is_not_opened_beside_a_sound_backup() {
    let folder = written(3);
    make_sled_hang(&folder);
    let (store, loaded) = open(folder.path());
    assert!(loaded == 3 && store.settled().problems[0].contains("fail their checksum"));
}

#[test]
fn a_hang_on_the_only_copy_delays_the_start_for_a_bounded_time() {
    let (folder, start) = (without_backup(written(3)), Instant::now());
    make_sled_hang(&folder);
    let (store, loaded) = open(folder.path());
    assert!(loaded == 0 && start.elapsed() < limits::WRITE_PATIENCE);
    store.save(&numbered(1));
    let health = store.settled();
    assert!(health.saved && health.problems[0].contains("did not finish"), "{health:?}");
    assert!(!folder.path().join("state.sled/conf").is_file(), "it was replaced");
}

#[test]
fn with_everything_damaged_it_starts_empty_and_keeps_few_copies() {
    let folder = written(3);
    for _ in 0..=limits::MAX_DAMAGED_COPIES {
        for file in [BACKUP, "state.sled/db"] {
            change(&folder, file.as_ref(), |bytes| bytes.fill(0xa5));
        }
        let (store, loaded) = open(folder.path());
        store.save(&numbered(1));
        assert_eq!((loaded, store.settled().problems.len()), (0, 2));
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3 + 2 * limits::MAX_DAMAGED_COPIES);
}

#[test]
fn a_newer_format_is_left_untouched_and_named() {
    let folder = written(3);
    change(&folder, BACKUP.as_ref(), |bytes| {
        bytes[9] = 200;
        bytes.truncate(bytes.len() - 4);
        bytes.extend(crc32fast::hash(bytes).to_be_bytes());
    });
    let before = contents(folder.path());
    let (store, loaded) = open(folder.path());
    store.save(&numbered(4));
    store.close();
    let health = store.health();
    assert!(
        loaded == 0 && !health.saved && health.problems[0].contains("format 200"),
        "{health:?}"
    );
    assert!(contents(folder.path()) == before);
}

#[test]
fn state_that_could_not_be_read_is_never_overwritten() {
    let folder = tempdir().unwrap();
    let backup = folder.path().join(BACKUP);
    // Unlike a lack of permission, a loop stops root too.
    std::os::unix::fs::symlink(BACKUP, &backup).unwrap();
    let (store, _) = open(folder.path());
    store.save(&numbered(1));
    assert!(store.settled().problems[0].contains("cannot read") && backup.is_symlink());
}

#[test]
fn state_that_appears_after_the_start_is_never_overwritten() {
    let (folder, mounted) = (tempdir().unwrap(), written(2));
    let (store, _) = open(folder.path());
    fs::copy(mounted.path().join(BACKUP), folder.path().join(BACKUP)).unwrap();
    store.save(&numbered(7));
    assert!(store.settled().problems[0].contains("restart danestub"));
    assert_eq!(open(copy_of(folder.path()).path()).1, 2);
}

#[test]
fn a_folder_that_was_missing_at_the_start_is_made_for_the_first_write() {
    let parent = tempdir().unwrap();
    let (store, _) = open(&parent.path().join("state"));
    store.save(&numbered(1));
    assert!(store.settled().saved);
}
