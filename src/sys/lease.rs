//! Finds the resolver that the network has offered, in the files of those who were told.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::config;
use crate::dns::wire::DNS_PORT;
use crate::values::compact;
use crate::values::text;

/// Files and folders of files, the most current first. Leases that outlive a boot come last.
const SOURCES: [&str; 12] = [
    "run/NetworkManager/devices",
    "run/systemd/netif/leases",
    "run/systemd/netif/links",
    "run/NetworkManager/no-stub-resolv.conf",
    "run/NetworkManager/resolv.conf",
    "run/systemd/resolve/resolv.conf",
    "run/resolvconf/interface",
    "run/resolvconf/interfaces",
    "run/dhcpcd/hook-state/resolv.conf",
    "tmp/resolv.conf.d/resolv.conf.auto",
    "var/lib/dhcp",
    "var/lib/dhclient",
];
/// What precedes the addresses in a line of those files.
const KEYS: [&str; 5] = [
    "nameserver",
    "DNS=",
    "dhcp4.domain_name_servers=",
    "dhcp6.dhcp6_name_servers=",
    "option domain-name-servers",
];
const MOST_RESOLVERS: usize = 3;

pub fn resolvers(root: &Path) -> Vec<SocketAddr> {
    let files = SOURCES.iter().flat_map(|source| newest_first(&root.join(source)));
    files
        .map(|file| named_in(&text::read(&file).unwrap_or_default()))
        .find(|found| !found.is_empty())
        .unwrap_or_default()
}

fn newest_first(source: &Path) -> Vec<PathBuf> {
    let mut files = match fs::read_dir(source) {
        Ok(folder) => folder.flatten().map(|entry| entry.path()).collect(),
        Err(_) => vec![source.to_owned()],
    };
    // Anyone can plant a file under /tmp.
    let is_trusted = |file: &PathBuf| {
        fs::symlink_metadata(file)
            .is_ok_and(|file| file.uid() == 0 || file.uid() == nix::unistd::geteuid().as_raw())
    };
    files.retain(|file| !file.starts_with("/tmp") || is_trusted(file));
    let dated = files
        .into_iter()
        .map(|file| (fs::metadata(&file).and_then(|file| file.modified()).ok(), file));
    compact::sorted(dated).into_iter().rev().map(|(_, file)| file).collect()
}

fn named_in(text: &str) -> Vec<SocketAddr> {
    // dhclient appends each new lease to the old ones.
    let current = text.rsplit("lease {").next().unwrap_or(text);
    let lists = current
        .lines()
        .filter_map(|line| KEYS.iter().find_map(|key| line.trim().strip_prefix(key)));
    let addresses = lists
        .flat_map(|list| list.split([' ', '\t', ',', ';']))
        .flat_map(|word| config::parse_address(word, DNS_PORT));
    // A resolver on this machine is danestub, or leads to it.
    addresses
        .filter(|address| !address.ip().is_loopback() && !address.ip().is_unspecified())
        .take(MOST_RESOLVERS)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_source_is_read_and_the_more_current_wins() {
        let root = tempfile::tempdir().unwrap();
        let old_then_new = "lease {\n option domain-name-servers 10.0.0.9;\n}\nlease {\n option domain-name-servers 10.0.0.1,10.0.0.2;\n}";
        for (file, text, expected) in [
            ("run/NetworkManager/resolv.conf", "nameserver 127.0.0.1\n", "[]"),
            ("var/lib/dhcp/dhclient.leases", old_then_new, "[10.0.0.1:53, 10.0.0.2:53]"),
            (
                "run/systemd/resolve/resolv.conf",
                "# x\nnameserver 127.0.0.1\nnameserver fd00::1\n",
                "[[fd00::1]:53]",
            ),
            (
                "run/systemd/netif/leases/2",
                "ROUTER=10.0.0.8\nDNS=10.0.0.3 10.0.0.4\n",
                "[10.0.0.3:53, 10.0.0.4:53]",
            ),
            (
                "run/NetworkManager/devices/3",
                "[dhcp4]\ndhcp4.domain_name_servers=10.0.0.5\n",
                "[10.0.0.5:53]",
            ),
        ] {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
            assert_eq!(format!("{:?}", resolvers(root.path())), expected);
        }
    }
}
