//! Making changes under a journal, and taking them back.

use std::path::Path;

use super::journal::{Entry, Journal};
use super::managers::Program;
use super::plan::Change;
use super::root::{Node, Root};
use super::service::{self, Systemd};
use super::{Error, Role, Say, copies, resolv_conf};
use crate::values::text::FileError;

/// One run of setup. A failed run goes back to its own start, and an undo to before the first.
pub struct Attempt<'a> {
    root: &'a Root,
    say: Say,
    /// The stored journal as this run found it.
    found: Journal,
    stored: Journal,
    own: Journal,
}

impl<'a> Attempt<'a> {
    pub fn begin(root: &'a Root, say: Say) -> Result<Self, FileError> {
        let found = Journal::load(root)?.unwrap_or_else(Journal::new);
        Ok(Self { root, say, stored: found.clone(), found, own: Journal::new() })
    }

    pub fn start_service(&mut self, systemd: Systemd) -> Result<(), Error> {
        let is_running = systemd.runs_danestub();
        self.own.had_socket = systemd.has_socket();
        if self.stored.service_was_running.is_none() {
            self.stored.service_was_running = Some(is_running);
            self.stored.had_socket = self.own.had_socket;
        }
        self.stored.save(self.root)?;
        self.own.service_was_running = Some(is_running);
        (self.say)(&"start danestub.service");
        systemd.restart_danestub()
    }

    pub fn make(&mut self, change: &Change) -> Result<(), FileError> {
        if self.root.node(&change.path)?.reads_as(&change.node) {
            return Ok(());
        }
        let missing: Vec<&Path> =
            change.path.ancestors().skip(1).take_while(|folder| !self.root.has(folder)).collect();
        for folder in missing.into_iter().rev() {
            // Folders count as the service's, whose stage is the last to be undone.
            self.put(folder, Role::Service, &Node::Folder)?;
        }
        (self.say)(change);
        self.put(&change.path, change.role, &change.node)
    }

    fn put(&mut self, path: &Path, role: Role, node: &Node) -> Result<(), FileError> {
        let now = self.root.node(path)?;
        self.keep_edit(path, &now)?;
        self.stored.record(path, role, &now, node);
        self.stored.save(self.root)?;
        self.own.record(path, role, &now, node);
        self.root.put(path, node)?;
        service::relabel(self.root, path);
        Ok(())
    }

    /// An edited config becomes what an undo restores, and any other edit is set aside. Only a
    /// rollback removes the copy.
    fn keep_edit(&mut self, path: &Path, now: &Node) -> Result<(), FileError> {
        let edited = self.stored.entries.iter().find(|it| it.path == path && it.is_edited(now));
        let copy = match edited {
            Some(entry) if entry.role == Role::Config => {
                copies::of_original(self.root, entry, self.say)?
            }
            Some(entry) => Some(copies::of_edit(self.root, entry, now.clone(), self.say)?),
            None => None,
        };
        let Some(copy) = copy else { return Ok(()) };
        self.own.record(&copy.path, copy.role, &self.root.node(&copy.path)?, &copy.node);
        self.root.put(&copy.path, &copy.node)
    }

    pub fn roll_back(self) -> Result<(), Error> {
        take_back(self.root, &self.own, self.say)?;
        Ok(self.found.save(self.root)?)
    }
}

/// Puts back what `journal` holds. danestub answers until nothing points at it any more.
pub fn take_back(root: &Root, journal: &Journal, say: Say) -> Result<(), Error> {
    let (resolver, rest): (Vec<_>, Vec<_>) =
        reversals(root, journal, say)?.into_iter().partition(|it| it.role == Role::Resolver);
    let restore = |changes: &[Change]| -> Result<(), FileError> {
        for change in changes {
            if root.node(&change.path)? != Node::Folder {
                say(change);
            }
            root.put(&change.path, &change.node)?;
            service::relabel(root, &change.path);
        }
        Ok(())
    };
    journal.entries.iter().try_for_each(|entry| root.remove_draft(&entry.path))?;
    restore(&resolver)?;
    for manager in Program::ALL {
        if journal.entries.iter().any(|entry| entry.path == manager.file()) {
            manager.reload(root)?;
        }
    }
    let Some((systemd, was_running)) = Systemd::find(root).zip(journal.service_was_running) else {
        return Ok(restore(&rest)?);
    };
    if was_running {
        restore(&rest)?;
        return systemd.restart_danestub();
    }
    if !journal.had_socket {
        systemd.disable_socket();
    }
    systemd.stop_danestub()?;
    restore(&rest)?;
    systemd.read_units()
}

/// The changes that undo `journal`, losing nothing that someone has written since.
pub fn reversals(root: &Root, journal: &Journal, say: Say) -> Result<Vec<Change>, FileError> {
    // An edited config stays together with the files that it names.
    let mut keeps_config = false;
    for entry in journal.entries.iter().filter(|entry| entry.role == Role::Config) {
        if entry.is_edited(&root.node(&entry.path)?) {
            say(&format_args!("{} was edited after the setup, and stays", entry.path.display()));
            keeps_config = true;
        }
    }
    let mut changes = Vec::new();
    for entry in journal.entries.iter().rev() {
        let now = root.node(&entry.path)?;
        // A file that is gone has usually gone with its package.
        let is_deleted = now == Node::Missing && entry.path != Path::new(resolv_conf::PATH);
        if is_deleted || (keeps_config && entry.role == Role::Config) {
            changes.extend(copies::of_original(root, entry, say)?);
        } else if now != entry.before {
            if entry.is_edited(&now) {
                changes.push(copies::of_edit(root, entry, now, say)?);
            }
            let Entry { path, role, before, .. } = entry.clone();
            changes.push(Change { path, role, node: before });
        }
    }
    Ok(changes)
}
