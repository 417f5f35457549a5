//! Copies of what a setup or an undo would otherwise lose.

use std::path::{Path, PathBuf};

use super::journal::Entry;
use super::plan::Change;
use super::root::{Node, Root};
use super::source::SHIPPED;
use super::{Role, Say};
use crate::values::text::FileError;

/// Keeps `now`, which someone has written since the setup.
pub fn of_edit(root: &Root, entry: &Entry, now: Node, say: Say) -> Result<Change, FileError> {
    let copy = under_free_name(root, entry, now, "saved")?;
    let (path, name) = (entry.path.display(), copy.path.display());
    say(&format_args!("{path} was edited after the setup; that version is kept as {name}"));
    Ok(copy)
}

/// Keeps a config file from before the setup that will not be put back, if it was someone's work.
pub fn of_original(root: &Root, entry: &Entry, say: Say) -> Result<Option<Change>, FileError> {
    let before = &entry.before;
    let is_known = [Node::Missing, Node::file(SHIPPED), root.node(&entry.path)?];
    if entry.role != Role::Config || is_known.iter().any(|known| known.reads_as(before)) {
        return Ok(None);
    }
    let copy = under_free_name(root, entry, before.clone(), "original")?;
    let (path, name) = (entry.path.display(), copy.path.display());
    say(&format_args!("{path} from before the setup is kept as {name}"));
    Ok(Some(copy))
}

fn under_free_name(
    root: &Root,
    entry: &Entry,
    node: Node,
    kind: &str,
) -> Result<Change, FileError> {
    let mut number = 1;
    loop {
        let path = name(&entry.path, kind, number);
        let there = root.node(&path)?;
        if there == Node::Missing || there.reads_as(&node) {
            return Ok(Change { path, role: entry.role, node });
        }
        number += 1;
    }
}

/// Outside any drop-in folder, where the copy would still be read.
fn name(of: &Path, kind: &str, number: u32) -> PathBuf {
    let flat = of.strip_prefix("/etc").unwrap_or(of).to_string_lossy();
    let flat = flat.trim_start_matches('/').replace('/', "-");
    match number {
        1 => format!("/etc/{flat}.danestub-{kind}").into(),
        _ => format!("/etc/{flat}.danestub-{kind}.{number}").into(),
    }
}
