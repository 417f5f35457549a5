//! The programs that write resolv.conf or answer beside it, and what makes each stand aside.
//!
//! All that are installed are told, running or not: any of them may be started later.

use std::net::IpAddr;
use std::path::Path;

use super::plan::{Change, with_block};
use super::root::Root;
use super::service::{Systemd, output_of, run_if_installed};
use super::{Error, Role, resolv_conf};
use crate::values::text::FileError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    NetworkManager,
    Resolved,
    Resolvconf,
    Openresolv,
    Dhclient,
    Dhcpcd,
}

impl Program {
    /// NetworkManager comes first, so that it has stopped feeding resolved when that restarts.
    pub const ALL: [Self; 6] = [
        Self::NetworkManager,
        Self::Resolved,
        Self::Resolvconf,
        Self::Openresolv,
        Self::Dhclient,
        Self::Dhcpcd,
    ];

    /// The file with danestub's settings. Drop-ins are read by name, and the last one wins.
    pub fn file(self) -> &'static Path {
        Path::new(match self {
            Self::NetworkManager => "/etc/NetworkManager/conf.d/zz-danestub.conf",
            Self::Resolved => "/etc/systemd/resolved.conf.d/zz-danestub.conf",
            Self::Resolvconf => "/etc/default/resolvconf",
            Self::Openresolv => "/etc/resolvconf.conf",
            Self::Dhclient => "/etc/dhcp/dhclient-enter-hooks.d/zz-danestub",
            Self::Dhcpcd => "/etc/dhcpcd.enter-hook",
        })
    }

    pub fn is_installed(self, root: &Root) -> bool {
        match self {
            Self::NetworkManager => root.has("/etc/NetworkManager"),
            Self::Resolved => {
                ["/usr/lib/systemd/systemd-resolved", "/lib/systemd/systemd-resolved"]
                    .iter()
                    .chain(&["/etc/systemd/resolved.conf", "/run/systemd/resolve"])
                    .any(|path| root.has(path))
            }
            Self::Resolvconf => root.has("/etc/resolvconf/update.d/libc"),
            Self::Openresolv => root.has(self.file()),
            // With a resolvconf the client reports to that, which keeps it current for an undo.
            Self::Dhclient | Self::Dhcpcd if has_resolvconf(root) => false,
            Self::Dhclient => root.has("/etc/dhcp/dhclient-enter-hooks.d"),
            Self::Dhcpcd => root.has("/etc/dhcpcd.conf"),
        }
    }

    pub fn change(self, root: &Root, server: IpAddr, search: &[&str]) -> Result<Change, FileError> {
        let settings = match self {
            Self::NetworkManager => "[main]\ndns=none\nsystemd-resolved=false\n",
            // For programs that ask resolved itself, through nss-resolve or D-Bus. An empty
            // value clears a list, and `~.` takes the default route for names from the links.
            Self::Resolved => &format!(
                "[Resolve]\nDNS=\nDNS={server}\nFallbackDNS=\nDomains={}\n\
                 DNSOverTLS=no\nDNSSEC=no\nCache=no\n",
                [search, &["~."]].concat().join(" ")
            ),
            // It writes under /run alone, and only complains once resolv.conf is no link.
            Self::Resolvconf => "REPORT_ABSENT_SYMLINK=no\n",
            Self::Openresolv => "libc=NO\n",
            Self::Dhclient => "make_resolv_conf() { :; }\n",
            Self::Dhcpcd => "skip_hooks=\"$skip_hooks resolv.conf\"\n",
        };
        let old = root.read(self.file())?.unwrap_or_default();
        Change::rewrite(root, self.file(), Role::Resolver, with_block(&old, settings))
    }

    /// Makes the running program read its settings again.
    pub fn reload(self, root: &Root) -> Result<(), Error> {
        match (self, Systemd::find(root)) {
            _ if !root.is_machine() => Ok(()),
            (Self::NetworkManager, Some(systemd)) => systemd.if_active("reload", "NetworkManager"),
            (Self::Resolved, Some(systemd)) => systemd.if_active("restart", "systemd-resolved"),
            (Self::NetworkManager, None) if root.has("/run/NetworkManager/NetworkManager.pid") => {
                run_if_installed("nmcli", &["general", "reload"])
            }
            // An undo has put its old output back, which may be of another network.
            (Self::Openresolv, _) if written_by_openresolv(root)? => {
                run_if_installed("resolvconf", &["-u"])
            }
            _ => Ok(()),
        }
    }
}

/// resolved keeps what NetworkManager last told it, even over a restart, and would go on sending
/// the names under a link's domains to that link's server.
pub fn revert_managed_links(systemd: Systemd) -> Result<(), Error> {
    if !(systemd.is_active("NetworkManager") && systemd.is_active("systemd-resolved")) {
        return Ok(());
    }
    let links = output_of("nmcli", &["--terse", "--fields", "DEVICE,STATE", "device"])?;
    for link in links.lines().filter_map(|line| line.strip_suffix(":connected")) {
        // It fails for a device that is no link of the kernel's, such as a modem.
        let _ = run_if_installed("resolvectl", &["revert", link]);
    }
    Ok(())
}

/// Its files under /etc say nothing, since they outlast the package.
fn has_resolvconf(root: &Root) -> bool {
    ["/sbin", "/usr/sbin", "/usr/bin"].iter().any(|folder| root.has(format!("{folder}/resolvconf")))
        && (Program::Resolvconf.is_installed(root) || Program::Openresolv.is_installed(root))
}

fn written_by_openresolv(root: &Root) -> Result<bool, FileError> {
    let text = root.read(resolv_conf::PATH)?;
    Ok(text.is_some_and(|text| text.starts_with(b"# Generated by resolvconf")))
}
