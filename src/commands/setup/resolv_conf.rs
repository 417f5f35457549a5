//! The text of /etc/resolv.conf.

use std::net::IpAddr;

use super::root::Root;
use crate::values::text::{self, FileError};

pub const PATH: &str = "/etc/resolv.conf";

/// `trust-ad` lets programs see the AD bit, which is safe from a server on this machine.
const OPTIONS: [&str; 2] = ["edns0", "trust-ad"];

/// A file that names `server` alone, with the search domains and options of `old`.
pub fn pointing_at(server: IpAddr, old: &str) -> String {
    let mut text = format!(
        "# Written by `danestub setup`. `danestub setup --undo` puts the old file back.\n\
         nameserver {server}\n"
    );
    let mut options = OPTIONS.to_vec();
    for (keyword, values) in settings(old) {
        match keyword {
            "search" | "domain" | "sortlist" => {
                text += &format!("{keyword} {}\n", values.join(" "));
            }
            "options" => options.extend(values.iter().filter(|value| !OPTIONS.contains(value))),
            _ => {}
        }
    }
    text + &format!("options {}\n", options.join(" "))
}

/// The search list in force: the last `search` or `domain` line wins.
pub fn search_domains(text: &str) -> Vec<&str> {
    let last = settings(text).filter(|(keyword, _)| ["search", "domain"].contains(keyword)).last();
    last.into_iter().flat_map(|(_, domains)| domains).filter(|domain| *domain != ".").collect()
}

/// Whether programs would ask only where danestub listens by default, as they do without a server.
pub fn asks_only_localhost(text: &str) -> bool {
    let mut servers = settings(text).filter(|(keyword, _)| *keyword == "nameserver");
    servers.all(|(_, values)| matches!(values[..], ["127.0.0.1" | "::1", ..]))
}

pub fn read(root: &Root) -> Result<String, FileError> {
    Ok(text::decode(&root.read(PATH)?.unwrap_or_default()))
}

fn settings(text: &str) -> impl Iterator<Item = (&str, Vec<&str>)> {
    text.lines().filter_map(|line| {
        let mut words = line.split_whitespace().take_while(|word| !word.starts_with(['#', ';']));
        Some((words.next()?, words.collect::<Vec<_>>())).filter(|(_, values)| !values.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = "# nameserver 192.0.2.9\ndomain old.example\nnameserver 192.0.2.1\n\
        search\ta.example  b.example # office\noptions ndots:2 edns0\nsearch\noptions timeout:1";

    #[test]
    fn all_but_the_servers_is_kept_and_a_second_pass_changes_nothing() {
        let server = IpAddr::from([127, 0, 0, 1]);
        let new = pointing_at(server, OLD);
        assert_eq!(
            new.lines().skip(1).collect::<Vec<_>>(),
            [
                "nameserver 127.0.0.1",
                "domain old.example",
                "search a.example b.example",
                "options edns0 trust-ad ndots:2 timeout:1"
            ]
        );
        assert_eq!(pointing_at(server, &new), new);
    }

    #[test]
    fn the_last_search_list_counts() {
        assert_eq!(search_domains(OLD), ["a.example", "b.example"]);
        assert!(search_domains("search a.example\nsearch .\n").is_empty());
    }
}
