//! Readies `state_dir` and the control socket while privileges last.
//!
//! Root works here in a folder that the daemon's user may have rigged. So it follows no link that
//! another user could have made, and shuts others out of a folder while its entries change hands.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag, openat, readlinkat};
use nix::sys::stat::{Mode, fstatat, mkdirat};
use nix::unistd::{Uid, fchownat};
use tracing::warn;

use crate::config::Config;
use crate::forwarder::control;
use crate::state::disk::{self, FILE_PREFIX, OpenError};
use crate::sys::service::Account;

/// `state.sled/blobs` is the deepest folder that the store makes.
const MAX_DEPTH: usize = 2;
/// Links within links in the path to the folder. It ends a loop.
const MAX_LINKS: usize = 8;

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
    let start = File::open(if config.state_dir.is_absolute() { "/" } else { "." });
    let folder = start.and_then(|start| open_or_create(start, &config.state_dir, MAX_LINKS));
    let socket = bind(&config.control_socket)?;
    // A running daemon must keep its files.
    let _lock = folder.is_ok().then(|| disk::lock(&config.state_dir)).transpose()?;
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
fn open_or_create(mut folder: File, path: &Path, links_left: usize) -> io::Result<File> {
    for name in path {
        let parent = folder.metadata()?;
        let is_roots = parent.uid() == 0 && parent.mode() & 0o022 == 0;
        folder = match readlinkat(&folder, name) {
            Ok(target) if is_roots && links_left > 0 => {
                open_or_create(folder, target.as_ref(), links_left - 1)?
            }
            Ok(_) => {
                let name = name.display();
                return Err(io::Error::other(format!("{name}: only root's links are followed")));
            }
            Err(_) => {
                // Opening it tells whether it is there.
                let _ = mkdirat(&folder, name, Mode::from_bits_truncate(0o755));
                open_folder(&folder, name.as_ref())?
            }
        };
    }
    Ok(folder)
}

fn open_folder(parent: &File, name: &Path) -> io::Result<File> {
    let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
    Ok(openat(parent, name, flags, Mode::empty())?.into())
}

/// A `state_dir` such as /var/lib or /tmp, given by mistake, must not change hands.
fn hand_over(folder: &File, config: &Config, account: &Account) -> io::Result<()> {
    let (ours, others): (Vec<_>, Vec<_>) = names(folder)?.into_iter().partition(|name| {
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
    give(folder, &ours, account, 0)
}

/// Makes `folder` and its `entries` the account's.
fn give(folder: &File, entries: &[PathBuf], account: &Account, depth: usize) -> io::Result<()> {
    let (user, group) = account.ids();
    let status = |name: &PathBuf| fstatat(folder, name, AtFlags::AT_SYMLINK_NOFOLLOW);
    let mut outcome = Ok(());
    let mut strays = Vec::new();
    for name in entries {
        let Ok(entry) = status(name) else { continue };
        match entry.st_mode & libc::S_IFMT {
            libc::S_IFDIR if depth < MAX_DEPTH => {
                let give = |inner| give(&inner, &names(&inner)?, account, depth + 1);
                outcome = outcome.and(open_folder(folder, name).and_then(give));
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

fn names(folder: &File) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in Dir::openat(folder, ".", OFlag::O_CLOEXEC, Mode::empty())?.iter() {
        names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).into());
    }
    names.retain(|name: &PathBuf| name.file_name().is_some());
    Ok(names)
}
