//! Readies `state_dir` and the control socket while privileges last.
//!
//! Root works here in a folder that the daemon's user may have rigged. So it follows no link that
//! another user could have made, and shuts others out of a folder while its entries change hands.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, fstatat, mkdirat};
use nix::unistd::{Uid, fchownat};
use tracing::warn;

use crate::config::Config;
use crate::forwarder::control;
use crate::state::disk::{self, FILE_PREFIX, OpenError};
use crate::sys::service::Account;

/// `state.sled/blobs` is the deepest folder that the store makes.
const MAX_DEPTH: usize = 2;

/// Another daemon has the folder or the socket.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "another danestub is already running with the control socket {0}; each needs a state_dir of its own"
    )]
    Socket(PathBuf),
    #[error(transparent)]
    Folder(#[from] OpenError),
}

/// Creates the folder and the control socket, and gives the stored state to `account`. Resolving
/// goes on without any of these, as on a read-only disk; the store reports its own part.
pub fn prepare(
    config: &Config,
    account: Option<&Account>,
) -> Result<Option<control::Socket>, Error> {
    let Some(account) = account.filter(|_| Uid::effective().is_root()) else {
        let _ = fs::DirBuilder::new().recursive(true).mode(0o755).create(&config.state_dir);
        return bind(&config.control_socket);
    };
    let folder = open_or_create(&config.state_dir);
    let socket = bind(&config.control_socket)?;
    // A running daemon must keep its files.
    let _lock = disk::lock(&config.state_dir)?;
    if let Err(error) = folder.and_then(|folder| hand_over(&folder, config, account)) {
        warn!("cannot hand {} to its user: {error}", config.state_dir.display());
    }
    Ok(socket)
}

fn bind(path: &Path) -> Result<Option<control::Socket>, Error> {
    match control::Socket::bind(path) {
        Ok(socket) => Ok(Some(socket)),
        Err(error) if error.kind() == ErrorKind::AddrInUse => Err(Error::Socket(path.into())),
        Err(error) => {
            let path = path.display();
            warn!("`status` and the like will not work: control_socket {path}: {error}");
            Ok(None)
        }
    }
}

/// Walks `path` a step at a time, and follows a link only where root alone could have put it.
fn open_or_create(path: &Path) -> io::Result<File> {
    let mut folder = File::open(if path.is_absolute() { "/" } else { "." })?;
    for name in path {
        let parent = folder.metadata()?;
        let is_roots = parent.uid() == 0 && parent.mode() & 0o022 == 0;
        // Opening it tells whether it is there.
        let _ = mkdirat(&folder, name, Mode::from_bits_truncate(0o755));
        let links = if is_roots { OFlag::empty() } else { OFlag::O_NOFOLLOW };
        folder = open_folder(&folder, name.as_ref(), links).map_err(|error| {
            io::Error::other(format!("{}: {error}; only root's links are followed", name.display()))
        })?;
    }
    Ok(folder)
}

fn open_folder(parent: &File, name: &Path, links: OFlag) -> io::Result<File> {
    let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC | links;
    Ok(openat(parent, name, flags, Mode::empty())?.into())
}

/// A `state_dir` such as /var/lib or /tmp, given by mistake, must not change hands.
fn hand_over(folder: &File, config: &Config, account: &Account) -> io::Result<()> {
    let (ours, others): (Vec<_>, Vec<_>) =
        names(&config.state_dir)?.into_iter().partition(|name| {
            name.as_os_str().as_encoded_bytes().starts_with(FILE_PREFIX.as_bytes())
                || config.state_dir.join(name) == config.control_socket
        });
    let metadata = folder.metadata()?;
    if metadata.uid() != account.ids().0.as_raw() {
        if let Some(other) = others.first() {
            return Err(io::Error::other(format!("{} is not danestub's", other.display())));
        } else if metadata.mode() & 0o002 != 0 {
            return Err(io::Error::other("anyone can write there"));
        }
    }
    give(folder, &config.state_dir, &ours, account, 0)
}

/// Makes `folder` and its `entries` the account's. Only names are taken from `path`.
fn give(
    folder: &File,
    path: &Path,
    entries: &[PathBuf],
    account: &Account,
    depth: usize,
) -> io::Result<()> {
    let (user, group) = account.ids();
    let status = |name: &PathBuf| fstatat(folder, name, AtFlags::AT_SYMLINK_NOFOLLOW);
    let mut outcome = Ok(());
    let mut strays = Vec::new();
    for name in entries {
        let Ok(entry) = status(name) else { continue };
        match entry.st_mode & libc::S_IFMT {
            libc::S_IFDIR if depth < MAX_DEPTH => {
                let (inner, path) = (open_folder(folder, name, OFlag::O_NOFOLLOW), path.join(name));
                let give = |inner| give(&inner, &path, &names(&path)?, account, depth + 1);
                outcome = outcome.and(inner.and_then(give));
            }
            libc::S_IFREG if entry.st_uid != user.as_raw() => strays.push(name),
            _ => {}
        }
    }
    let before = folder.metadata()?;
    if strays.is_empty() && before.uid() == user.as_raw() {
        return outcome;
    }

    // With others shut out, a name stays the file that it is seen to be.
    fchown(folder, Some(0), None)?;
    folder.set_permissions(Permissions::from_mode(before.mode() & 0o755))?;
    let give_file = |name: &PathBuf| match status(name)? {
        entry if entry.st_mode & libc::S_IFMT == libc::S_IFREG && entry.st_nlink == 1 => {
            Ok(fchownat(folder, name, Some(user), Some(group), AtFlags::AT_SYMLINK_NOFOLLOW)?)
        }
        _ => Err(io::Error::other(format!("{} is a link to another file", name.display()))),
    };
    outcome = strays.into_iter().map(give_file).fold(outcome, Result::and);
    folder.set_permissions(before.permissions())?;
    fchown(folder, Some(user.as_raw()), Some(group.as_raw()))?;
    outcome
}

fn names(folder: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().into())).collect()
}
