//! `danestub setup` under scratch roots. `packaging/tests` runs it beside the real services.

#![cfg(all(feature = "demo", feature = "setup"))]

mod configs;
mod world;

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use world::{OLD_RESOLV_CONF, World};

const RESOLV_CONF: &str = "/etc/resolv.conf";
const CONFIG: &str = "/etc/danestub/danestub.toml";
const JOURNAL: &str = "/etc/danestub-setup.json";

fn plain_world() -> World {
    let world = World::new();
    world.write(RESOLV_CONF, OLD_RESOLV_CONF);
    world
}

fn settings(world: &World) -> Vec<String> {
    world.read(RESOLV_CONF).lines().filter(|line| !line.starts_with('#')).map(Into::into).collect()
}

/// Sets up, looks, undoes, and expects what was there.
#[track_caller]
fn round_trip(world: &World, look: impl FnOnce()) {
    let before = world.snapshot();
    world.set_up();
    assert_eq!(settings(world)[0], "nameserver 127.0.0.1");
    look();
    world.succeed(&["--undo"]);
    assert_eq!(world.snapshot(), before);
}

#[test]
fn a_plain_file_keeps_its_search_domains_and_comes_back_exactly() {
    let world = plain_world();
    fs::set_permissions(world.at(RESOLV_CONF), Permissions::from_mode(0o440)).unwrap();
    // Only root may, and then the owner is checked too.
    let _ = chown(world.at(RESOLV_CONF), Some(12), Some(34));
    round_trip(&world, || {
        assert_eq!(settings(&world)[1..], ["search a.example b.example", "options edns0 trust-ad"]);
        assert_eq!(fs::metadata(world.at(RESOLV_CONF)).unwrap().permissions().mode(), 0o100644);
        assert_eq!(
            world.read("/etc/danestub/root.ds"),
            fs::read_to_string(world.beside("root.ds")).unwrap()
        );
    });
    assert_eq!(world.succeed(&["--undo"]), "nothing to undo\n");
}

#[test]
fn a_missing_file_and_a_dangling_link_come_back() {
    let world = World::new();
    round_trip(&world, || {});
    world.link(RESOLV_CONF, "../run/gone");
    round_trip(&world, || assert!(!world.at(RESOLV_CONF).is_symlink()));
}

#[test]
fn links_resolve_inside_the_root() {
    let world = World::new();
    let outside = world.beside("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("resolv.conf"), "search outside.example\n").unwrap();
    world.write(&format!("{}/resolv.conf", outside.display()), "search inside.example\n");
    world.link(RESOLV_CONF, outside.join("resolv.conf"));
    world.write("/outside/file", "");
    world.link("/etc/danestub", "../../outside");
    round_trip(&world, || {
        assert_eq!(settings(&world)[1], "search inside.example");
        assert!(world.at("/outside/danestub.toml").exists());
        assert_eq!(fs::read_dir(&outside).unwrap().count(), 1);
    });
}

#[test]
fn each_installed_manager_is_told_to_stand_aside() {
    let world = plain_world();
    for (sign, file, setting) in [
        ("/etc/dhcpcd.conf", "/etc/dhcpcd.enter-hook", "resolv.conf"),
        ("/etc/systemd/resolved.conf", "/etc/systemd/resolved.conf.d/zz-danestub.conf", "DNS=127"),
        ("/etc/NetworkManager/x", "/etc/NetworkManager/conf.d/zz-danestub.conf", "dns=none"),
        ("/etc/resolvconf/update.d/libc", "/etc/default/resolvconf", "SYMLINK=no"),
        ("/etc/resolvconf.conf", "/etc/resolvconf.conf", "\nlibc=NO\n"),
    ] {
        world.write(sign, "own=setting");
        round_trip(&world, || {
            assert!(world.read(file).contains(setting), "{file}");
            assert!(world.read(sign).starts_with("own=setting"), "{sign}");
        });
    }
}

#[test]
fn the_service_is_enabled_and_brought_along_if_no_package_did() {
    let world = plain_world();
    let link = world.at("/etc/systemd/system/multi-user.target.wants/danestub.service");
    let unit = || fs::read_link(&link).unwrap().display().to_string();
    world.write("/etc/systemd/system/other.service", "");
    round_trip(&world, || {
        let unit = world.read(&unit());
        assert!(unit.contains("\nExecStart=/usr/local/bin/danestub run\n"), "{unit}");
        assert!(unit.contains("\nDynamicUser=yes\n"), "{unit}");
        assert!(world.at("/usr/local/bin/danestub").exists());
    });
    world.write("/usr/lib/systemd/system/danestub.service", "");
    round_trip(&world, || assert_eq!(unit(), "/usr/lib/systemd/system/danestub.service"));
}

#[test]
fn a_named_upstream_replaces_the_others_and_keeps_the_settings() {
    let world = plain_world();
    fs::copy(world.beside("root.ds"), world.at("/etc/root.ds")).unwrap();
    let old = "[[upstream]]\nname = \"old.example\"\naddresses = [\"127.0.0.1:1\"]\n";
    world.write(CONFIG, format!("trust_anchor_file = \"/etc/root.ds\"\n{old}"));
    let before = world.snapshot();
    world.succeed(&[&world.name, &world.address.to_string()]);
    let config: toml::Table = world.read(CONFIG).parse().unwrap();
    let [upstream] = &config["upstream"].as_array().unwrap()[..] else { panic!("{config:?}") };
    assert_eq!(upstream["name"].as_str(), Some(&*world.name));
    assert_eq!(upstream["auth"].as_str(), Some("chain"));
    world.succeed(&["--undo"]);
    assert_eq!(world.snapshot(), before);
}

#[test]
fn a_dry_run_prints_the_changes_and_makes_none() {
    let world = plain_world();
    let before = world.snapshot();
    let text = world.succeed(&["--dry-run", "--config", &world.config("", world.address)]);
    for line in ["would write /etc/resolv.conf", "- nameserver 192.0.2.1", "+ nameserver 127.0.0.1"]
    {
        assert!(text.contains(line), "{text}");
    }
    assert_eq!(world.snapshot(), before);

    world.set_up();
    let after = world.snapshot();
    assert!(world.succeed(&["--undo", "--dry-run"]).contains("would write /etc/resolv.conf"));
    assert_eq!(world.snapshot(), after);
}

#[test]
fn an_upstream_that_is_refused_changes_nothing() {
    let world = plain_world();
    let before = world.snapshot();
    // The built-in anchors know nothing of the demo's root.
    let output = world.setup(&[&world.name, &world.address.to_string()]);
    assert_eq!(output.code, Some(1), "{}", output.text);
    assert!(output.text.contains("not signed by a trust anchor"), "{}", output.text);
    assert_eq!(world.snapshot(), before);
}

#[test]
fn a_config_that_cannot_serve_the_system_is_bad_input() {
    let world = plain_world();
    let before = world.snapshot();
    for (settings, complaint) in [
        ("listen = [\"127.0.0.1:5353\"]", "port 53"),
        ("state_dir = \"state\"", "absolute"),
        ("ca_file = \"../ca.pem\"", "absolute"),
        ("ca_file = \"gone.pem\"", "gone.pem"),
        ("lissen = []", "own.toml:2"),
    ] {
        let output = world.setup(&["--config", &world.config(settings, world.address)]);
        assert_eq!(output.code, Some(2), "{}", output.text);
        assert!(output.text.contains(complaint), "{}", output.text);
    }
    assert_eq!(world.snapshot(), before);
}

#[test]
fn a_failed_last_check_rolls_back_to_the_start_of_that_run() {
    let world = plain_world();
    world.write("/etc/NetworkManager/NetworkManager.conf", "");
    let fail = |server: &'static str| {
        let (before, file) = (world.snapshot(), world.at(RESOLV_CONF));
        let gate = world
            .gate(move || !String::from_utf8_lossy(&fs::read(&file).unwrap()).contains(server));
        let output =
            world.setup(&["--config", &world.config(&format!("listen = [\"{server}:53\"]"), gate)]);
        assert_eq!(output.code, Some(1), "{}", output.text);
        assert!(output.text.contains("rolled back"), "{}", output.text);
        assert_eq!(world.snapshot(), before);
    };
    fail("127.0.0.1");
    round_trip(&world, || fail("127.0.0.9"));
}

#[test]
fn an_interrupted_setup_keeps_others_out_and_can_be_undone() {
    let world = plain_world();
    let (before, file) = (world.snapshot(), world.at(RESOLV_CONF));
    let (reached, last_check) = mpsc::channel();
    let (_release, held) = mpsc::channel::<()>();
    let gate = world.gate(move || {
        fs::read(&file).unwrap() == OLD_RESOLV_CONF
            || (reached.send(()).is_ok() && held.recv().is_ok())
    });
    let mut setup = world.command(&["--config", &world.config("", gate)]);
    let mut setup = setup.stdout(Stdio::null()).spawn().unwrap();
    last_check.recv_timeout(Duration::from_secs(60)).unwrap();
    let meanwhile = world.setup(&["--undo"]);
    setup.kill().unwrap();
    setup.wait().unwrap();
    assert!(meanwhile.text.contains("another danestub setup"), "{}", meanwhile.text);

    assert_ne!(world.snapshot(), before);
    world.succeed(&["--undo"]);
    assert_eq!(world.snapshot(), before);
}

#[test]
fn a_second_setup_keeps_the_first_original() {
    let world = plain_world();
    round_trip(&world, || {
        world.succeed(&["--config", &world.config("listen = [\"[::]:53\"]", world.address)]);
        assert_eq!(settings(&world)[..2], ["nameserver ::1", "search a.example b.example"]);
    });
}

#[test]
fn edits_made_after_the_setup_survive_an_undo() {
    let world = plain_world();
    world.set_up();
    let config = world.read(CONFIG) + "# mine\n";
    world.write(CONFIG, &config);
    world.write(RESOLV_CONF, "nameserver 127.0.0.1\nsearch mine.example\n");
    world.succeed(&["--undo"]);
    assert_eq!(fs::read(world.at(RESOLV_CONF)).unwrap(), OLD_RESOLV_CONF);
    assert!(world.read("/etc/resolv.conf.danestub-saved").contains("mine.example"));
    assert_eq!(world.read(CONFIG), config);
    world.succeed(&[]);
}

#[test]
fn a_config_from_before_is_kept_whatever_becomes_of_its_successor() {
    let fates: [fn(&World); 3] = [
        |world| world.write(CONFIG, world.read(CONFIG) + "# mine\n"),
        |world| {
            world.write(CONFIG, world.read(CONFIG) + "# mine\n");
            world.set_up();
        },
        |world| fs::remove_dir_all(world.at("/etc/danestub")).unwrap(),
    ];
    for fate in fates {
        let world = plain_world();
        world.write(CONFIG, "# first");
        world.set_up();
        fate(&world);
        world.succeed(&["--undo"]);
        assert_eq!(world.read("/etc/danestub-danestub.toml.danestub-original"), "# first");
        assert_eq!(fs::read(world.at(RESOLV_CONF)).unwrap(), OLD_RESOLV_CONF);
    }
}

#[test]
fn each_edit_that_a_later_setup_replaces_gets_a_copy_of_its_own() {
    let world = plain_world();
    world.set_up();
    for server in ["192.0.2.7", "192.0.2.8"] {
        world.write(RESOLV_CONF, format!("nameserver {server}\n"));
        world.set_up();
    }
    world.succeed(&["--undo"]);
    assert_eq!(world.read("/etc/resolv.conf.danestub-saved"), "nameserver 192.0.2.7\n");
    assert_eq!(world.read("/etc/resolv.conf.danestub-saved.2"), "nameserver 192.0.2.8\n");
    assert_eq!(fs::read(world.at(RESOLV_CONF)).unwrap(), OLD_RESOLV_CONF);
}

#[test]
fn a_resolvconf_that_was_removed_neither_counts_nor_comes_back() {
    let world = plain_world();
    for sign in ["/etc/dhcpcd.conf", "/etc/resolvconf.conf", "/sbin/resolvconf"] {
        world.write(sign, "");
    }
    round_trip(&world, || assert!(!world.at("/etc/dhcpcd.enter-hook").exists()));
    fs::remove_file(world.at("/sbin/resolvconf")).unwrap();
    world.set_up();
    assert!(world.at("/etc/dhcpcd.enter-hook").exists());
    fs::remove_file(world.at("/etc/resolvconf.conf")).unwrap();
    world.succeed(&["--undo"]);
    assert!(!world.at("/etc/resolvconf.conf").exists());
}

#[test]
fn an_undo_warns_when_the_old_resolver_was_where_danestub_is() {
    let world = World::new();
    for (old, warns) in [("nameserver 127.0.0.1\n", true), ("nameserver 127.0.0.53\n", false)] {
        world.write(RESOLV_CONF, old);
        world.set_up();
        assert_eq!(world.succeed(&["--undo"]).contains("start the old one"), warns, "{old}");
    }
}

#[test]
fn a_journal_of_the_first_version_is_undone_and_any_other_left_alone() {
    let world = plain_world();
    let journal = r#"{"version": 1, "service_was_running": null, "entries": [{
        "path": "/etc/resolv.conf", "role": "resolver", "written": [],
        "before": {"kind": "file", "bytes": "b2xkCg==", "mode": 420, "owner": null}}]}"#;
    for (text, complaint) in [(r#"{"version": 2}"#, "version 2"), (&journal[..40], "damaged")] {
        world.write(JOURNAL, text);
        let before = world.snapshot();
        for arguments in [&["--undo"][..], &["--config", &world.config("", world.address)]] {
            let output = world.setup(arguments);
            assert!(output.code != Some(0) && output.text.contains(complaint), "{}", output.text);
        }
        assert_eq!(world.snapshot(), before);
    }
    world.write(JOURNAL, journal);
    world.succeed(&["--undo"]);
    assert_eq!(world.read(RESOLV_CONF), "old\n");
}
