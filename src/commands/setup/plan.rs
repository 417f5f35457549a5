//! The changes that a setup makes, worked out before any is made.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use super::managers::Program;
use super::root::{Node, Root};
use super::{Role, resolv_conf, service};
use crate::values::text::{self, FileError};

const BLOCK_START: &[u8] = b"# Added by `danestub setup`.\n";
const BLOCK_END: &[u8] = b"# End of what `danestub setup` added.\n";

pub struct Change {
    pub path: PathBuf,
    pub role: Role,
    pub node: Node,
}

impl Change {
    /// New bytes for a file, which keeps its owner and mode if it has any.
    pub fn rewrite(
        root: &Root,
        path: &Path,
        role: Role,
        bytes: Vec<u8>,
    ) -> Result<Self, FileError> {
        let node = match root.node(path)? {
            Node::File { mode, owner, .. } => Node::File { bytes, mode, owner },
            _ => Node::file(bytes),
        };
        Ok(Self { path: path.into(), role, node })
    }

    /// The lines that this change takes out of a settings file, and those it puts in.
    pub fn differences(&self, root: &Root) -> Vec<String> {
        let Node::File { bytes, .. } = &self.node else { return Vec::new() };
        if self.role == Role::Service {
            return Vec::new();
        }
        let old = root.read(&self.path).ok().flatten().unwrap_or_default();
        let (old, new) = (text::decode(&old), text::decode(bytes));
        let only_in = |sign: char, one: &str, other: &str| -> Vec<String> {
            let differs = |line: &&str| !line.is_empty() && other.lines().all(|it| it != *line);
            one.lines().filter(differs).map(|line| format!("{sign} {line}")).collect()
        };
        [only_in('-', &old, &new), only_in('+', &new, &old)].concat()
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        match &self.node {
            Node::Missing => write!(f, "remove {path}"),
            Node::Folder => write!(f, "create {path}/"),
            Node::File { .. } => write!(f, "write {path}"),
            Node::Link { target, .. } => write!(f, "link {path} to {}", target.display()),
        }
    }
}

/// Three stages, each of which starts only when the one before it is known to work.
pub struct Plan {
    /// The config, and whatever else makes danestub run.
    pub service: Vec<Change>,
    pub managers: Vec<(Program, Change)>,
    pub resolv_conf: Change,
}

impl Plan {
    pub fn new(root: &Root, mut config: Vec<Change>, server: IpAddr) -> Result<Self, FileError> {
        config.extend(service::changes(root)?);
        let managers = Program::ALL.into_iter().filter(|manager| manager.is_installed(root));
        let old = resolv_conf::read(root)?;
        let search = resolv_conf::search_domains(&old);
        Ok(Self {
            service: config,
            managers: managers
                .map(|manager| Ok((manager, manager.change(root, server, &search)?)))
                .collect::<Result<_, FileError>>()?,
            resolv_conf: Change {
                path: resolv_conf::PATH.into(),
                role: Role::Resolver,
                node: Node::file(resolv_conf::pointing_at(server, &old)),
            },
        })
    }

    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        let managers = self.managers.iter().map(|(_, change)| change);
        self.service.iter().chain(managers).chain([&self.resolv_conf])
    }
}

/// `file` with `lines` between setup's markers, at its end unless it has the markers already.
pub fn with_block(file: &[u8], lines: &str) -> Vec<u8> {
    let (before, after) = around_block(file);
    let line_break: &[u8] = if before.is_empty() || before.ends_with(b"\n") { b"" } else { b"\n" };
    [before, line_break, BLOCK_START, lines.as_bytes(), BLOCK_END, after].concat()
}

/// What comes before and after the lines that an earlier setup added.
fn around_block(file: &[u8]) -> (&[u8], &[u8]) {
    let mut markers = file.windows(BLOCK_END.len());
    let block = markers.position(|window| window == BLOCK_END).and_then(|end| {
        let mut markers = file[..end].windows(BLOCK_START.len());
        Some((markers.rposition(|window| window == BLOCK_START)?, end + BLOCK_END.len()))
    });
    block.map_or((file, &[]), |(start, end)| (&file[..start], &file[end..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_added_once_and_then_replaced_where_it_stands() {
        let block = |lines: &[u8]| [BLOCK_START, lines, BLOCK_END].concat();
        let first = with_block(b"a=\xff", "one\n");
        assert_eq!(first, [b"a=\xff\n", &block(b"one\n")[..]].concat());
        let second = with_block(&[&first[..], b"b=2\n"].concat(), "two\n");
        assert_eq!(second, [b"a=\xff\n", &block(b"two\n")[..], b"b=2\n"].concat());
    }

    #[test]
    fn a_marker_without_its_partner_swallows_nothing() {
        let file = [BLOCK_START, b"mine=1\n"].concat();
        assert!(with_block(&with_block(&file, "one\n"), "two\n").starts_with(&file));
    }
}
