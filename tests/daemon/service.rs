//! Starting and stopping.

#[cfg(target_os = "linux")]
mod state;

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn the_service_manager_hears_of_each_phase() {
    let mock = Mock::tls(|_| Vec::new());
    let mut stub = Stub::prepare(&mock.upstream());
    let manager = UnixDatagram::bind(stub.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    stub.launch("export NOTIFY_SOCKET=notify", &["run", "--config", "danestub.toml"]);
    stub.reload(&mock.upstream());
    assert!(stub.stop(Signal::SIGTERM).success() && !stub.path("state/control.sock").exists());
    for expected in ["READY=1", "RELOADING=1\nMONOTONIC_USEC=", "READY=1", "STOPPING=1"] {
        let mut message = [0; 64];
        manager.recv(&mut message).unwrap();
        assert!(message.starts_with(expected.as_bytes()), "{expected}");
    }
}

#[test]
fn a_second_daemon_is_refused_clearly() {
    let mock = Mock::tls(|asked| asked.answer(1));
    let stub = Stub::before(&mock);
    let second = |settings: String| {
        stub.configure(&(settings + &mock.upstream()));
        let (code, text) = stub.command("run");
        assert_eq!(code, 1, "{text}");
        text
    };
    assert!(second(String::new()).contains("another danestub"));
    assert!(second("control_socket = 'other'\n".into()).contains("another danestub"));
    let holder = if cfg!(target_os = "linux") {
        format!("danestub (process {})", stub.id())
    } else {
        "in use".into()
    };
    assert!(second(format!("listen = ['{}']\n", stub.address)).contains(&holder));
    assert_eq!((stub.ask("a.test.").mark(), stub.command("status").0), (Some(1), 0));
}

#[test]
fn it_resolves_without_a_usable_state_folder() {
    let mock = Mock::tls(|asked| asked.answer(1));
    let mut stub = Stub::prepare(&mock.upstream());
    std::fs::write(stub.path("state"), "a file in the way").unwrap();
    stub.launch("", &["run", "--config", "danestub.toml"]);
    assert_eq!(stub.ask("a.test.").mark(), Some(1));
    assert!(stub.log().contains("`status` and the like will not work"));
}

#[cfg(target_os = "linux")]
#[test]
fn inherited_sockets_replace_listen() {
    use std::os::fd::OwnedFd;
    let mock = Mock::tls(|asked| asked.answer(1));
    let mut stub = Stub::prepare(&format!("listen = ['192.0.2.1']\n{}", mock.upstream()));
    let (udp, tcp) = (
        std::net::UdpSocket::bind("127.0.0.1:0").unwrap(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let (tcp_address, mut command) = (tcp.local_addr().unwrap(), std::process::Command::new("sh"));
    let script = "LISTEN_PID=$$ LISTEN_FDS=2 exec \"$0\" run --config danestub.toml 3<&0 4<&1";
    command.args(["-c", script, BINARY]).stdin(OwnedFd::from(udp)).stdout(OwnedFd::from(tcp));
    stub.spawn(command);
    assert_eq!(
        (stub.ask("a.test.").mark(), Tcp::to(tcp_address).ask("a.test.").mark()),
        (Some(1), Some(1))
    );
}

#[cfg(target_os = "linux")]
#[test]
fn an_idle_daemon_does_not_wake() {
    let mock = Mock::tls(|asked| asked.answer(1));
    let stub = Stub::before(&mock);
    stub.ask("a.test.");
    pause(1000);
    eventually("sled has the state", || stub.path("state/state.sled").exists());
    pause(200);
    let before = wake_ups(&stub);
    pause(2500);
    // A thread that ends takes its count along.
    assert!(wake_ups(&stub).iter().all(|count| before.contains(count)), "{before:?}");
}

/// The kernel's count for each of the daemon's threads.
#[cfg(target_os = "linux")]
fn wake_ups(stub: &Stub) -> Vec<String> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", stub.id())).unwrap().flatten();
    let count = |thread: std::fs::DirEntry| {
        let status = std::fs::read_to_string(thread.path().join("status")).ok()?;
        let line = status.lines().find(|line| line.starts_with("voluntary_ctxt_switches"))?;
        Some(format!("{} {line}", thread.file_name().display()))
    };
    threads.filter_map(count).collect()
}

#[test]
fn a_log_that_nobody_reads_does_not_stop_the_resolver() {
    let mock = Mock::tls(|_| Vec::new());
    let mut stub = Stub::prepare(&format!("log_queries = true\n{}", mock.upstream()));
    // The first line goes to the harness, and after it the pipe is held open and not read.
    let stall = "mkfifo pipe; head -n1 pipe >&2 & exec 2<>pipe";
    stub.launch(stall, &["run", "--config", "danestub.toml"]);
    let name = format!("{0}.{0}.{0}.localhost.", "a".repeat(60));
    assert!((0..1000).all(|_| stub.ask(&name).mark() == Some(1)));
}
