//! What the daemon has been told of the machine, kept in a file so that it outlasts a restart.

use std::fs;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::sys::lease::{Offer, Source};

/// What `danestub route follow` has found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Survey {
    pub offers: Vec<Offer>,
    /// Each domain that is in the search list, or is about to be.
    pub searched: Vec<String>,
    /// `None` unless systemd-resolved runs.
    pub resolved: Option<Resolved>,
    /// The programs that run, but did not say what they know.
    #[serde(default)]
    pub silent: Vec<Source>,
}

/// Where systemd-resolved sends the names of programs that ask it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resolved {
    /// Its servers for the names that no link's domain covers.
    pub servers: Vec<IpAddr>,
    /// The links that it asks for names which they may not claim.
    pub leaking_links: Vec<String>,
}

/// A route that `danestub route add` has asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScriptRoute {
    pub suffixes: Vec<String>,
    pub servers: Vec<SocketAddr>,
    /// The interface that its queries leave by, and that it ends with.
    pub interface: Option<String>,
}

/// All of it is void after a reboot.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    boot: String,
    pub survey: Option<Survey>,
    pub scripted: Vec<ScriptRoute>,
}

impl Known {
    /// What `file` holds, if that was written since the machine started.
    pub fn load(file: &Path) -> Self {
        // The unit's sandbox hides /proc/sys, so the unit passes the value on.
        let boot = std::env::var("DANESTUB_BOOT_ID")
            .or_else(|_| fs::read_to_string("/proc/sys/kernel/random/boot_id"));
        let boot = boot.unwrap_or_default().trim().replace('-', "");
        let stored = fs::read(file).ok().and_then(|it| serde_json::from_slice::<Self>(&it).ok());
        let current = stored.filter(|stored| !boot.is_empty() && stored.boot == boot);
        current.unwrap_or(Self { boot, ..Self::default() })
    }

    /// Does not wait for the disk, since a crash of the machine makes the file void anyway.
    pub fn save(&self, file: &Path) -> io::Result<()> {
        let draft = file.with_extension("network-draft");
        let _ = fs::remove_file(&draft);
        io::Write::write_all(&mut fs::File::create_new(&draft)?, &serde_json::to_vec(self)?)?;
        fs::rename(draft, file)
    }
}
