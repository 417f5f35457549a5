//! Copies of what a setup or an undo would otherwise lose.

use std::path::{Path, PathBuf};

use super::change::{Change, Role, Say};
use super::journal::Entry;
use super::root::{Node, Root};
use super::source::is_shipped;
use crate::values::text::FileError;

/// Keeps `now`, which someone has written since the setup.
pub fn of_edit(root: &Root, entry: &Entry, now: Node, say: Say) -> Result<Change, FileError> {
    let copy = under_free_name(root, &entry.path, entry.role, now, "saved")?;
    let (path, name) = (entry.path.display(), copy.path.display());
    say(&format_args!("{path} was edited after the setup; that version is kept as {name}"));
    Ok(copy)
}

/// Keeps a config file from before the setup that will not be put back, if it was someone's work.
pub fn of_original(root: &Root, entry: &Entry, say: Say) -> Result<Option<Change>, FileError> {
    let before = &entry.before;
    let is_known = *before == Node::Missing
        || matches!(before, Node::File { bytes, .. } if is_shipped(bytes))
        || root.node(&entry.path)?.reads_as(before);
    if entry.role != Role::Config || is_known {
        return Ok(None);
    }
    let copy = under_free_name(root, &entry.path, entry.role, before.clone(), "original")?;
    let (path, name) = (entry.path.display(), copy.path.display());
    say(&format_args!("{path} from before the setup is kept as {name}"));
    Ok(Some(copy))
}

/// Keeps a resolv.conf that an undo has restored, but that leads to no resolver.
pub fn of_unusable(root: &Root, path: &Path, node: Node) -> Result<Change, FileError> {
    under_free_name(root, path, Role::Resolver, node, "original")
}

fn under_free_name(
    root: &Root,
    of: &Path,
    role: Role,
    node: Node,
    kind: &str,
) -> Result<Change, FileError> {
    let mut number = 1;
    loop {
        let path = name(of, kind, number);
        let there = root.node(&path)?;
        if there == Node::Missing || there.reads_as(&node) {
            return Ok(Change { path, role, node });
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
