//! The store's thread. It chooses the newest sound copy, and then keeps both copies up to date.

use std::fmt::Display;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};

use nix::sys::signal::{SigSet, Signal};
use tracing::{error, info, warn};

use super::folder::{BACKUP, DATABASE, Folder, NEXT_BACKUP, Trouble};
use super::limits::MAX_DATABASE_ATTEMPTS;
use super::progress::Shared;
use super::value::Value;
use super::{database, note};

const UPGRADE: &str = "upgrade danestub, or choose another state_dir";

/// Runs until the store is closed.
pub fn run(shared: &Shared, folder: &Folder) {
    // Under a file size limit, have writes fail rather than kill.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    let mut worker =
        Worker { shared, folder, database: Database::Behind { attempts: 0 }, tried: None };
    worker.load();
    loop {
        let mut progress = shared.wait(|progress| progress.due || progress.closed);
        if progress.closed || progress.untouched.is_some() {
            return;
        }
        (progress.due, progress.writing) = (false, true);
        let (wanted, backed_up) = (progress.wanted.clone(), progress.backed_up.clone());
        drop(progress);
        if wanted != backed_up {
            worker.write_backup(&wanted, &backed_up);
        }
        // sled must not take room that the backup needs.
        if wanted == shared.progress().backed_up {
            worker.write_database(&wanted);
        }
        shared.update(|progress| progress.writing = false);
    }
}

struct Worker<'a> {
    shared: &'a Shared,
    folder: &'a Folder,
    database: Database,
    /// The last value whose writing began. It may be in the backup in spite of an error.
    tried: Option<Value>,
}

/// How the database stands to the backup.
#[derive(PartialEq)]
enum Database {
    Level,
    Behind {
        attempts: u8,
    },
    /// It could not be read and may be the newer, so it is kept for the next start.
    Unread,
}

impl Worker<'_> {
    fn load(&mut self) {
        let backup = self.read_backup();
        let path = self.folder.0.join(DATABASE);
        let note = note::read(&path);
        let mut newest = backup.clone();
        // The backup is written first, so the database is the newer only after a mishap.
        let may_be_newer = note.map_or(1, |(generation, _)| generation) > backup.generation;
        if may_be_newer && path.exists() && self.shared.progress().untouched.is_none() {
            newest = self.read_database(&backup, note.map_or(0, |(generation, _)| generation));
        }
        let current =
            note.filter(|&(generation, _)| !may_be_newer && generation == backup.generation);
        self.shared.update(|progress| {
            (progress.wanted, progress.backed_up) = (newest, backup);
            (progress.loaded, progress.due) = (true, true);
        });

        match current.map(|(_, checksum)| note::checksum(&path).map(|found| found == checksum)) {
            Some(Ok(true)) => self.database = Database::Level,
            Some(Ok(false)) if self.shared.progress().untouched.is_none() => {
                self.move_aside(DATABASE, "its files fail their checksum");
            }
            _ => {}
        }
    }

    fn read_backup(&self) -> Value {
        let backup = self.folder.read(BACKUP).unwrap_or_else(|trouble| {
            match trouble {
                Trouble::Damaged(why) | Trouble::Unfinished(why) => self.move_aside(BACKUP, why),
                Trouble::Newer(why) => self.leave_untouched(why, UPGRADE),
                Trouble::Unavailable(why) => self.leave_untouched(
                    format!("cannot read {BACKUP}: {why}"),
                    "mend that, and restart danestub",
                ),
            }
            Value::default()
        });
        match self.folder.read(NEXT_BACKUP) {
            Ok(next) if next.generation > backup.generation => {
                if self.shared.progress().untouched.is_none() {
                    // If this fails, it is found here again at the next start.
                    let _ = self.folder.adopt_next_backup();
                }
                return next;
            }
            Err(Trouble::Newer(why)) => self.leave_untouched(why, UPGRADE),
            _ => {}
        }
        backup
    }

    /// Returns the newer of its value and `backup`.
    fn read_database(&mut self, backup: &Value, noted: u64) -> Value {
        match database::read(self.folder) {
            Ok(held) => {
                if held.generation < noted {
                    let why =
                        format!("it fell back from generation {noted} to {}", held.generation);
                    self.move_aside(DATABASE, why);
                }
                if held.generation > backup.generation {
                    return held;
                }
            }
            Err(Trouble::Newer(why)) => self.leave_untouched(why, UPGRADE),
            Err(Trouble::Damaged(why)) => self.move_aside(DATABASE, why),
            // Beside a sound backup, it is not worth a delay at every start.
            Err(Trouble::Unfinished(why)) if backup.generation > 0 => {
                self.move_aside(DATABASE, why)
            }
            Err(Trouble::Unfinished(why) | Trouble::Unavailable(why)) => {
                self.database = Database::Unread;
                self.database_failed(format!(
                    "{why}; it may hold newer state, so restart danestub"
                ));
            }
        }
        backup.clone()
    }

    fn write_backup(&mut self, value: &Value, last: &Value) {
        // As when the folder's disk is mounted after the start.
        let found = self.folder.read(BACKUP).unwrap_or_default();
        if found.generation > 0
            && found.generation >= last.generation
            && ![Some(last), self.tried.as_ref()].contains(&Some(&found))
        {
            return self
                .leave_untouched("it appeared after the start", "restart danestub to use it");
        }
        self.tried = Some(value.clone());
        let mut outcome = self.folder.write_backup(value);
        let is_full =
            outcome.as_ref().is_err_and(|e| matches!(e.kind(), StorageFull | QuotaExceeded));
        if self.database != Database::Unread {
            self.database = Database::Behind { attempts: 0 };
            if is_full && found.generation > 0 {
                // One copy of the new state is worth more than two of the old.
                self.folder.remove_all(DATABASE);
                outcome = self.folder.write_backup(value);
            }
        }

        let folder = self.folder.0.display();
        let line = outcome.err().map(|why| {
            format!("cannot save state in {folder}: {why}; keeping it in memory meanwhile")
        });
        let mut progress = self.shared.progress();
        if line.is_none() {
            (progress.backed_up, progress.writes) = (value.clone(), progress.writes + 1);
        }
        let is_news = std::mem::replace(&mut progress.backup_error, line.clone()) != line;
        drop(progress);
        match line {
            Some(line) if is_news => warn!("{line}"),
            None if is_news => info!("state is being saved again"),
            _ => {}
        }
    }

    fn write_database(&mut self, value: &Value) {
        let Database::Behind { attempts } = self.database else { return };
        if value.generation == 0 || attempts == MAX_DATABASE_ATTEMPTS {
            return;
        }
        let unwanted = || {
            let progress = self.shared.progress();
            progress.closed || progress.wanted.generation != value.generation
        };
        match database::write(self.folder, value, &unwanted) {
            Ok(()) => {
                self.database = Database::Level;
                self.shared.progress().database_error = None;
            }
            Err(_) if unwanted() => {}
            Err(why) => {
                self.database = Database::Behind { attempts: attempts + 1 };
                self.database_failed(format!("{why}; the state is saved in {BACKUP} alone"));
            }
        }
    }

    fn move_aside(&self, name: &str, why: impl Display) {
        let outcome = match self.folder.move_aside(name) {
            Ok(copy) => format!("moved it to {}", copy.display()),
            Err(error) => format!("cannot move it aside: {error}"),
        };
        let line = format!("{} is damaged ({why}); {outcome}", self.folder.0.join(name).display());
        warn!("{line}");
        self.shared.progress().damage.push(line);
    }

    fn database_failed(&self, why: String) {
        let line = format!("cannot use {}: {why}", self.folder.0.join(DATABASE).display());
        if self.shared.progress().database_error.replace(line.clone()).as_ref() != Some(&line) {
            warn!("{line}");
        }
    }

    fn leave_untouched(&self, why: impl Display, remedy: &str) {
        let line = format!(
            "the state in {} is left untouched and nothing will be saved: {why}; {remedy}",
            self.folder.0.display()
        );
        error!("{line}");
        self.shared.update(|progress| progress.untouched = Some(line));
    }
}
