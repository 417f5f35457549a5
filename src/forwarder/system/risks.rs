//! The ways in which this machine's programs may get no DNS, or get it past danestub.

use std::fs;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::docker;
use super::known::{Resolved, Survey};
use crate::config;
use crate::dns::wire::DNS_PORT;
use crate::sys::lease::Source;
use crate::sys::resolv_conf::{self, RESOLVED_STUBS};
use crate::values::text;

/// On OpenWrt dnsmasq stands in front, and the init script lists here what is wrong with it.
const OPENWRT_RISKS: &str = "/var/run/danestub.risks";
const MEND: &str = "`sudo danestub setup` mends that.";

/// One thing that is wrong, with its remedy.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Risk {
    pub kind: Kind,
    pub text: String,
}

/// What is at stake. The names are part of `status --json`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// Programs ask where nothing answers.
    NoDns,
    /// Programs ask another resolver.
    Bypassed,
    /// Docker's containers ask another resolver.
    Containers,
}

/// Looks at the system under `root`. Without a `survey`, nothing is known of systemd-resolved.
pub fn find(root: &Path, listen: &[SocketAddr], survey: Option<&Survey>) -> Vec<Risk> {
    let machine = Machine { root, listen };
    if machine.at("/etc/openwrt_release").exists() {
        let lines = machine.read(OPENWRT_RISKS);
        let lines = lines.lines().filter(|line| !line.is_empty());
        return lines.map(|line| Risk { kind: Kind::Bypassed, text: line.into() }).collect();
    } else if !cfg!(target_os = "linux") {
        return Vec::new();
    }
    let resolved = survey.map(|survey| survey.resolved.as_ref());
    let servers = resolv_conf::servers_in_force(&machine.read(resolv_conf::PATH));
    let asks_stub = servers.iter().any(|server| RESOLVED_STUBS.contains(server));
    let others = machine.others(&servers);
    let direct = match resolved {
        Some(None) if others.iter().all(|it| RESOLVED_STUBS.contains(it)) && !others.is_empty() => {
            let text = "/etc/resolv.conf names systemd-resolved, which is not running.";
            Some(Risk { kind: Kind::NoDns, text: format!("No DNS: {text} {MEND}") })
        }
        Some(Some(_)) => {
            bypass(&Vec::from_iter(others.into_iter().filter(|it| !RESOLVED_STUBS.contains(it))))
        }
        _ => bypass(&others),
    };
    let through_resolved = resolved.flatten().and_then(|it| machine.through(it, asks_stub));
    let containers = machine.containers().filter(|_| direct.is_none());
    let unknown = survey.filter(|survey| survey.silent.contains(&Source::Resolved)).map(|_| {
        let text = "Perhaps not protected: systemd-resolved does not say whom it asks.".into();
        Risk { kind: Kind::Bypassed, text }
    });
    [direct, through_resolved, unknown, containers].into_iter().flatten().collect()
}

fn bypass(others: &[IpAddr]) -> Option<Risk> {
    let how = match others {
        [] => return None,
        _ if others.iter().all(IpAddr::is_loopback) => "which is not danestub",
        _ => "which programs ask in plain DNS",
    };
    let text = format!("Not protected: /etc/resolv.conf names {}, {how}. {MEND}", list(others));
    Some(Risk { kind: Kind::Bypassed, text })
}

struct Machine<'a> {
    root: &'a Path,
    listen: &'a [SocketAddr],
}

impl Machine<'_> {
    /// Programs may ask systemd-resolved through nss-resolve or D-Bus, whatever resolv.conf says.
    fn through(&self, resolved: &Resolved, asks_stub: bool) -> Option<Risk> {
        let others = self.others(&resolved.servers);
        let (kind, fault) = if !others.is_empty() {
            (Kind::Bypassed, format!("Not protected: systemd-resolved asks {}", list(&others)))
        } else if !resolved.leaking_links.is_empty() {
            let links = list(&resolved.leaking_links);
            (Kind::Bypassed, format!("Not protected: systemd-resolved asks the servers of {links}"))
        } else if resolved.servers.is_empty() && (asks_stub || self.has_nss_resolve()) {
            (Kind::NoDns, "No DNS: systemd-resolved has no server".into())
        } else {
            return None;
        };
        Some(Risk { kind, text: format!("{fault} for the programs that use it. {MEND}") })
    }

    fn has_nss_resolve(&self) -> bool {
        resolv_conf::uses_nss_resolve(&self.read("/etc/nsswitch.conf"))
    }

    fn containers(&self) -> Option<Risk> {
        docker::PROGRAMS.iter().find(|program| self.at(program).exists())?;
        let settings = fs::read(self.at(docker::SETTINGS));
        let servers = docker::servers(&text::decode(settings.as_deref().unwrap_or_default()));
        let others = self.others(&servers);
        let changed = |path| fs::metadata(self.at(path)).and_then(|it| it.modified()).ok();
        let serve = "`sudo danestub setup --docker` lets danestub serve them.";
        let text = if settings.is_err_and(|error| error.kind() != ErrorKind::NotFound) {
            format!("may ask in plain DNS, for danestub cannot read {}.", docker::SETTINGS)
        } else if servers.is_empty() {
            format!("ask Google's servers in plain DNS. {serve}")
        } else if !others.is_empty() {
            format!("ask {}, which is not danestub. {serve}", list(&others))
        } else if changed("/run/docker.pid")
            .is_some_and(|start| Some(start) < changed(docker::SETTINGS))
        {
            "may keep their old servers until you run `sudo systemctl restart docker`.".into()
        } else {
            return None;
        };
        let text = format!("Not protected: Docker's containers {text}");
        Some(Risk { kind: Kind::Containers, text })
    }

    /// Those of `servers` that are not danestub.
    fn others(&self, servers: &[IpAddr]) -> Vec<IpAddr> {
        let is_other = |ip: &IpAddr| !config::loops_back(self.listen, (*ip, DNS_PORT).into());
        servers.iter().copied().filter(is_other).collect()
    }

    fn read(&self, path: &str) -> String {
        text::read(&self.at(path)).unwrap_or_default()
    }

    fn at(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }
}

fn list(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    const OURS: (&str, &str) = ("etc/resolv.conf", "nameserver 127.0.0.1\n");
    const STUB: (&str, &str) = ("etc/resolv.conf", "nameserver 127.0.0.53\n");

    fn kinds(files: &[(&str, &str)], survey: Option<Survey>) -> Vec<Kind> {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in files {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
        }
        let listen = ["127.0.0.1:53", "172.17.0.1:53"].map(|address| address.parse().unwrap());
        find(root.path(), &listen, survey.as_ref()).iter().map(|risk| risk.kind).collect()
    }

    #[test]
    fn any_other_server_in_resolv_conf_is_a_bypass() {
        assert_eq!(kinds(&[OURS], None), []);
        assert_eq!(kinds(&[], None), []);
        let second = ("etc/resolv.conf", "nameserver 127.0.0.1\nnameserver 192.0.2.1\n");
        assert_eq!(kinds(&[second], None), [Kind::Bypassed]);
        assert_eq!(kinds(&[STUB], None), [Kind::Bypassed]);
        assert_eq!(kinds(&[second, ("etc/openwrt_release", "")], None), []);
        let listed = ("var/run/danestub.risks", "dnsmasq has another server.\n\n");
        assert_eq!(kinds(&[listed, ("etc/openwrt_release", "")], None), [Kind::Bypassed]);
    }

    #[test]
    fn resolved_is_harmless_only_while_it_runs_and_asks_danestub_alone() {
        let resolved = |servers: &[&str], links: &[&str]| Resolved {
            servers: servers.iter().map(|server| server.parse().unwrap()).collect(),
            leaking_links: links.iter().map(ToString::to_string).collect(),
        };
        let with =
            |file, it| kinds(&[file], Some(Survey { resolved: Some(it), ..Survey::default() }));
        assert_eq!(with(STUB, resolved(&["127.0.0.1"], &[])), []);
        assert_eq!(with(STUB, resolved(&[], &[])), [Kind::NoDns]);
        assert_eq!(with(OURS, resolved(&[], &[])), []);
        assert_eq!(with(OURS, resolved(&["127.0.0.1", "192.0.2.1"], &[])), [Kind::Bypassed]);
        assert_eq!(with(OURS, resolved(&["127.0.0.1"], &["eth0"])), [Kind::Bypassed]);
        assert_eq!(kinds(&[STUB], Some(Survey::default())), [Kind::NoDns]);
        let silent = Survey { silent: vec![Source::Resolved], ..Survey::default() };
        assert_eq!(kinds(&[OURS], Some(silent)), [Kind::Bypassed]);
    }

    #[test]
    fn containers_are_at_risk_until_docker_names_danestub() {
        let with = |settings| {
            kinds(&[OURS, ("usr/bin/dockerd", ""), ("etc/docker/daemon.json", settings)], None)
        };
        assert_eq!(with("{}"), [Kind::Containers]);
        assert_eq!(with(r#"{"dns": ["172.17.0.1", "192.0.2.1"]}"#), [Kind::Containers]);
        assert_eq!(with(r#"{"dns": ["172.17.0.1"], "debug": true}"#), []);
    }
}
