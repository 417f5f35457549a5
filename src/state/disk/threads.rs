//! What the store's two threads do.

use std::fmt::Display;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use nix::sys::signal::{SigSet, Signal};
use tracing::{error, info, warn};

use super::database::{self, Database};
use super::envelope::Value;
use super::folder::{BACKUP, DATABASE, Trouble};
use super::limits::{MAX_OPENINGS, READ_PATIENCE};
use super::{Progress, Shared};
use crate::sys;

const UPGRADE: &str = "upgrade danestub, or choose another state_dir";

/// Reads the state, then keeps the backup up to date.
pub fn backup(shared: &Arc<Shared>) {
    // Under a file size limit, have writes fail rather than kill. sled's threads inherit this.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    let mut database = DatabaseThread { shared, started: false };
    read(shared, &mut database);
    let mut tried = None;
    loop {
        let mut progress = shared.wait(|progress| progress.backup_due || progress.closed);
        if progress.closed || progress.untouched.is_some() {
            return;
        }
        let value = progress.wanted.clone();
        let (is_new, last) = (value != progress.backed_up, progress.backed_up.clone());
        (progress.backup_due, progress.writing_backup) = (false, true);
        drop(progress);
        // As when the folder's disk is mounted after the start.
        let found = shared.folder.read_backup().ok().flatten();
        if found.is_some_and(|found| found != last && Some(found) != tried) {
            leave_untouched(shared, "it appeared after the start", "restart danestub to use it");
        } else if !is_new || write_backup(shared, tried.insert(value).clone()) {
            // A disk that cannot take the backup would only stall sled.
            database.wake();
        }
        shared.update(|progress| progress.writing_backup = false);
    }
}

fn read(shared: &Shared, database: &mut DatabaseThread<'_>) {
    let backup = shared.folder.read_backup().unwrap_or_else(|trouble| {
        match trouble {
            Trouble::Damaged(_) | Trouble::Interrupted => move_aside(shared, BACKUP, trouble),
            Trouble::Newer(why) => leave_untouched(shared, why, UPGRADE),
            Trouble::Unavailable(why) => {
                leave_untouched(
                    shared,
                    format_args!("cannot read {BACKUP}: {why}"),
                    "mend that, and restart danestub",
                );
            }
        }
        None
    });
    let next = shared.folder.read_next_backup().unwrap_or_else(|trouble| {
        if let Trouble::Newer(why) = trouble {
            leave_untouched(shared, why, UPGRADE);
        }
        None
    });
    let newest = backup.iter().chain(&next).max_by_key(|value| value.generation).cloned();
    let generation = newest.as_ref().map(|value| value.generation);
    shared.update(|progress| {
        progress.wanted = newest.unwrap_or_default();
        progress.backed_up = backup.unwrap_or_default();
    });

    let database_path = shared.folder.0.join(DATABASE);
    if database_path.exists() && shared.progress().untouched.is_none() {
        let noted = database::noted_generation(&database_path);
        database.wake();
        if noted.is_none() || noted > generation {
            let ended = shared.wait_at_most(READ_PATIENCE, Progress::database_is_idle);
            if !ended.database_is_idle() {
                drop(ended);
                warn!("{} is slow to open; going on without it", database_path.display());
            }
        }
    }
    shared.update(|progress| {
        progress.loaded = Some(progress.wanted.generation);
        progress.backup_due = progress.wanted != progress.backed_up;
    });
}

fn write_backup(shared: &Shared, value: Value) -> bool {
    if let Err(why) = shared.folder.write_backup(&value) {
        let folder = shared.folder.0.display();
        let line = format!("cannot save state in {folder}: {why}; keeping it in memory meanwhile");
        if shared.progress().backup_error.replace(line.clone()).as_ref() != Some(&line) {
            warn!("{line}");
        }
        return false;
    }
    let mut progress = shared.progress();
    progress.backed_up = value;
    progress.writes += 1;
    if progress.backup_error.take().is_some() {
        drop(progress);
        info!("state is being saved again");
    }
    true
}

/// Started once there is a database to check or a value to write.
struct DatabaseThread<'a> {
    shared: &'a Arc<Shared>,
    started: bool,
}

impl DatabaseThread<'_> {
    fn wake(&mut self) {
        if !self.started {
            if let Err(why) = self.start() {
                return note_database_error(self.shared, why);
            }
            self.started = true;
        }
        self.shared.update(|progress| progress.database_due = true);
    }

    fn start(&self) -> Result<(), String> {
        if sys::wall_time().unix() <= 0 {
            return Err("sled cannot start while the clock is before 1970".into());
        }
        let mirror = Mirror { shared: self.shared.clone(), open: None, openings: 0 };
        let thread = thread::Builder::new().name(database::THREAD_NAME.into());
        thread.spawn(|| mirror.run()).map(drop).map_err(|error| error.to_string())
    }
}

/// Keeps the database level with the backup. It opens sled no sooner than it must, since sled
/// writes on opening and brings seven threads that wake every second.
struct Mirror {
    shared: Arc<Shared>,
    /// With the value that it holds.
    open: Option<(Database, Value)>,
    openings: usize,
}

impl Mirror {
    fn run(mut self) {
        let shared = self.shared.clone();
        database::contain_panics(move |why| {
            move_aside(&shared, DATABASE, Trouble::Damaged(why));
            shared.update(|progress| {
                (progress.database_given_up, progress.in_sled_since) = (true, None);
            });
        });
        loop {
            let mut progress = self.shared.wait(|now| now.database_due || now.closed);
            if progress.closed || progress.database_given_up {
                return;
            }
            (progress.database_due, progress.in_sled_since) = (false, Some(Instant::now()));
            drop(progress);
            if let Err(trouble) = self.catch_up() {
                self.recover(trouble);
            }
            self.shared.update(|progress| progress.in_sled_since = None);
        }
    }

    fn catch_up(&mut self) -> Result<(), Trouble> {
        if self.open.is_none() {
            let generation = self.shared.progress().backed_up.generation;
            if database::is_known_to_hold(&self.shared.folder.0.join(DATABASE), generation) {
                self.shared.progress().database_error = None;
                return Ok(());
            }
            self.open()?;
        }
        let Some((database, held)) = &mut self.open else { return Ok(()) };
        let value = self.shared.progress().backed_up.clone();
        if value.generation > 0 && value.generation >= held.generation && value != *held {
            database.write(&value)?;
            *held = value;
        }
        database.note(held.generation)?;
        self.shared.progress().database_error = None;
        Ok(())
    }

    fn open(&mut self) -> Result<(), Trouble> {
        self.openings += 1;
        let path = self.shared.folder.0.join(DATABASE);
        let (database, held) = Database::open(&path)?;
        let noted = database::noted_generation(&path).unwrap_or(0);
        let mut progress = self.shared.progress();
        match progress.loaded {
            None if held.generation > progress.wanted.generation => progress.wanted = held.clone(),
            Some(loaded) if held.generation > loaded.max(progress.backed_up.generation) => {
                progress.database_given_up = true;
                drop(progress);
                let why = "it holds newer state that was not read in time; restart to use that";
                note_database_error(&self.shared, why);
                return Ok(());
            }
            _ => {}
        }
        // Only now, since a value that was rolled back is still better than none.
        if held.generation < noted {
            let why = format!("it fell back from generation {noted} to {}", held.generation);
            return Err(Trouble::Damaged(why));
        }
        self.open = Some((database, held));
        Ok(())
    }

    fn recover(&mut self, trouble: Trouble) {
        // After one error, sled refuses everything until it is opened again.
        self.open = None;
        let shared = &self.shared;
        let mut give_up = self.openings >= MAX_OPENINGS;
        match trouble {
            Trouble::Unavailable(why) => note_database_error(shared, why),
            Trouble::Newer(why) => {
                leave_untouched(shared, why, UPGRADE);
                give_up = true;
            }
            Trouble::Damaged(_) | Trouble::Interrupted => {
                move_aside(shared, DATABASE, trouble);
                give_up |= shared.folder.0.join(DATABASE).exists();
                shared.progress().database_due = true;
            }
        }
        shared.progress().database_given_up = give_up;
    }
}

fn move_aside(shared: &Shared, name: &str, why: Trouble) {
    let outcome = match shared.folder.move_aside(name) {
        Ok(copy) => format!("moved it to {}", copy.display()),
        Err(error) => format!("cannot move it aside: {error}"),
    };
    let path = path(shared, name);
    match why {
        Trouble::Interrupted => info!("starting {path} afresh, since {why}; {outcome}"),
        _ => note_damage(shared, format!("{path} is damaged ({why}); {outcome}")),
    }
}

fn note_damage(shared: &Shared, line: String) {
    warn!("{line}");
    shared.progress().damage.push(line);
}

fn note_database_error(shared: &Shared, why: impl Display) {
    let line = format!("cannot use {}: {why}", path(shared, DATABASE));
    if shared.progress().database_error.replace(line.clone()).as_ref() != Some(&line) {
        warn!("{line}");
    }
}

fn leave_untouched(shared: &Shared, why: impl Display, remedy: &str) {
    let line = format!(
        "the state in {} is left untouched and nothing will be saved: {why}; {remedy}",
        shared.folder.0.display()
    );
    error!("{line}");
    shared.update(|progress| progress.untouched = Some(line));
}

fn path(shared: &Shared, name: &str) -> String {
    shared.folder.0.join(name).display().to_string()
}
