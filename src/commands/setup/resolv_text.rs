//! The text that setup writes to /etc/resolv.conf.
//!
//! The networks' search domains go into a last `search` line, which overrides the user's own.
//! Without that line the file is as setup wrote it.

use std::net::{IpAddr, SocketAddr};

use super::root::Root;
use crate::sys::resolv_conf::{PATH, search_domains, settings};
use crate::values::text::{self, FileError};

const HEADING: &str =
    "# Written by `danestub setup`. `danestub setup --undo` puts the old file back.\n";
/// Precedes domains that no link may claim, but that were searched at the time of the setup.
const APPROVED: &str = "# Searched while a network announces them:";
const FOLLOWED: &str = "# The next line follows the network. Put your own `search` line above.\n";
/// `trust-ad` lets programs see the AD bit, which is safe from a server on this machine.
const OPTIONS: [&str; 2] = ["edns0", "trust-ad"];

/// A search domain that a network announces at the time of a setup.
pub struct Announced {
    pub domain: String,
    /// Whether the network may claim it, so that following the network brings it back unasked.
    pub is_granted: bool,
}

/// A file that names `server` alone, with the options of `old` and those of its search domains
/// that are not `announced`.
pub fn pointing_at(server: IpAddr, old: &str, announced: &[Announced]) -> String {
    let old = without_followed(old);
    let mut text = format!("{HEADING}nameserver {server}\n");
    let (mut options, mut approved) = (OPTIONS.to_vec(), approved(&old));
    let find = |domain: &str| {
        announced.iter().find(|it| it.domain.eq_ignore_ascii_case(domain.trim_end_matches('.')))
    };
    for (keyword, mut values) in settings(&old) {
        match keyword {
            "search" | "domain" | "sortlist" => {
                let refused = |it: &&&str| find(it).is_some_and(|it| !it.is_granted);
                let new = values.iter().filter(refused).filter(|it| !approved.contains(it));
                approved.extend(Vec::from_iter(new));
                values.retain(|value| find(value).is_none());
                if !values.is_empty() {
                    text += &format!("{keyword} {}\n", values.join(" "));
                }
            }
            "options" => options.extend(values.iter().filter(|value| !OPTIONS.contains(value))),
            _ => {}
        }
    }
    text += &format!("options {}\n", options.join(" "));
    if !approved.is_empty() {
        text += &format!("{APPROVED} {}\n", approved.join(" "));
    }
    text
}

/// `text` with the networks' `followed` domains after the user's own in the search list.
pub fn searching(text: &str, followed: &[String]) -> String {
    let own_text = without_followed(text);
    let mut list = search_domains(&own_text);
    let own_count = list.len();
    list.extend(Vec::from_iter(
        followed.iter().map(String::as_str).filter(|it| !list.contains(it)),
    ));
    if list.len() == own_count {
        return own_text;
    }
    format!("{}\n{FOLLOWED}search {}\n", own_text.trim_end_matches('\n'), list.join(" "))
}

/// `text` without what [`searching`] has added.
pub fn without_followed(text: &str) -> String {
    let Some((before, rest)) = text.split_once(FOLLOWED) else { return text.into() };
    let after = rest.strip_prefix("search ").and_then(|line| Some(line.split_once('\n')?.1));
    format!("{before}{}", after.unwrap_or(rest))
}

/// The domains that the user had in the search list at the time of a setup, though the network
/// that announced them may not claim them.
pub fn approved(text: &str) -> Vec<&str> {
    text.lines()
        .filter_map(|it| it.strip_prefix(APPROVED))
        .flat_map(str::split_whitespace)
        .collect()
}

/// Whether setup wrote `text`, perhaps with edits since.
pub fn is_own(text: &str) -> bool {
    text.contains(HEADING)
}

/// A file for a machine without danestub, with the search list of `old`.
pub fn naming(servers: &[SocketAddr], old: &str) -> String {
    let mut text = "# Written by `danestub setup --undo`. Any program may replace it.\n".to_owned();
    for server in servers {
        text += &match server {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => {
                format!("nameserver {}%{}\n", v6.ip(), v6.scope_id())
            }
            _ => format!("nameserver {}\n", server.ip()),
        };
    }
    match &search_domains(old)[..] {
        [] => text,
        domains => format!("{text}search {}\n", domains.join(" ")),
    }
}

/// The file's text, which is empty if it is missing.
pub fn read(root: &Root) -> Result<String, FileError> {
    Ok(text::decode(&root.read(PATH)?.unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);
    const OLD: &str = "# nameserver 192.0.2.9\ndomain old.example\nnameserver 192.0.2.1\n\
        search\ta.example  b.example # office\noptions ndots:2 edns0\nsearch\noptions timeout:1";

    #[test]
    fn all_but_the_servers_is_kept_and_a_second_pass_changes_nothing() {
        let new = pointing_at(SERVER, OLD, &[]);
        assert_eq!(
            new.lines().skip(1).collect::<Vec<_>>(),
            [
                "nameserver 127.0.0.1",
                "domain old.example",
                "search a.example b.example",
                "options edns0 trust-ad ndots:2 timeout:1"
            ]
        );
        assert_eq!(pointing_at(SERVER, &new, &[]), new);
    }

    #[test]
    fn the_networks_domains_come_and_go_and_the_users_stay() {
        let announced = [("lan", true), ("office.example", false)]
            .map(|(domain, is_granted)| Announced { domain: domain.into(), is_granted });
        let new = pointing_at(SERVER, "search LAN. mine.example office.example", &announced);
        assert_eq!(search_domains(&new), ["mine.example"]);
        assert_eq!(approved(&new), ["office.example"]);

        let at_home = searching(&new, &["lan".into()]);
        assert_eq!(search_domains(&at_home), ["mine.example", "lan"]);
        assert_eq!(pointing_at(SERVER, &at_home, &[]), new);
        assert_eq!(searching(&at_home, &[]), new);
        let edited = searching(&format!("{at_home}search other.example"), &["home".into()]);
        assert_eq!(search_domains(&edited), ["other.example", "home"]);
    }
}
