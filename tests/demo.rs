//! `danestub demo`, the README's first command.

#![cfg(feature = "demo")]

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::RecordType;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

fn danestub(temporary: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_danestub"));
    command.env("TMPDIR", temporary);
    command
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn once_tells_the_whole_story_and_leaves_nothing() {
    let temporary = TempDir::new().unwrap();
    let output = danestub(temporary.path()).args(["demo", "--once"]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let story = String::from_utf8(output.stdout).unwrap();
    let mut rest = story.as_str();
    for next in [
        " . DNSKEY",
        " example. DS",
        " demo.example. DS",
        "_853._tcp.dns.demo.example. TLSA",
        "ACCEPTED: www.demo.example resolves to 192.0.2.80",
        "REFUSED",
        "no TLSA record matches",
        "REFUSED",
        "stapled no DNSSEC chain",
        "is at 203.0.113.66",
        "REFUSED",
        "www.demo.example. A",
    ] {
        rest = rest.split_once(next).unwrap_or_else(|| panic!("no {next} in {story}")).1;
    }
    assert!(is_empty(temporary.path()));
}

#[test]
fn stays_up_to_be_tried_and_cleans_up_on_interrupt() {
    let [temporary, exported] = [(); 2].map(|()| TempDir::new().unwrap());
    let mut command = danestub(temporary.path());
    command.args(["demo", "--dir"]).arg(exported.path()).stdout(Stdio::piped());
    let mut demo = Running(command.spawn().unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let invitation = lines.find(|line| line.starts_with("Try it: dig @127.0.0.1 -p")).unwrap();
    let [.., port, name] = invitation.split(' ').collect::<Vec<_>>()[..] else { panic!() };

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut query = Message::query();
    query.metadata.recursion_desired = true;
    query.add_query(Query::query(name.parse().unwrap(), RecordType::A));
    socket.send_to(&query.to_vec().unwrap(), format!("127.0.0.1:{port}")).unwrap();
    let mut response = [0; 512];
    let length = socket.recv(&mut response).unwrap();
    let answers = Message::from_vec(&response[..length]).unwrap().answers;
    assert_eq!(answers[0].data.to_string(), "192.0.2.80");

    let config = exported.path().join("danestub.toml");
    let check =
        danestub(temporary.path()).args(["check", "--config"]).arg(config).output().unwrap();
    assert!(check.status.success(), "{check:?}");

    assert!(!is_empty(temporary.path()));
    kill(Pid::from_raw(demo.0.id() as i32), Signal::SIGINT).unwrap();
    assert!(demo.0.wait().unwrap().success());
    assert!(is_empty(temporary.path()));
}

#[test]
fn never_replaces_a_real_config() {
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("danestub.toml");
    fs::write(&config, "# mine").unwrap();
    let output =
        danestub(folder.path()).args(["demo", "--dir"]).arg(folder.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(fs::read_to_string(config).unwrap(), "# mine");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
