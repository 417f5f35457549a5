//! The config that the service is to run with: the installed one or a file, as it is or with a
//! named upstream.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Component, Path, PathBuf};

use super::plan::Change;
use super::root::Root;
use super::upstream::{self, Named};
use super::{Error, Role};
use crate::config::{self, Config};
use crate::values::text::{self, FileError};

pub const SHIPPED: &str = include_str!("../../../config/danestub.toml");

pub struct Source {
    /// With the paths of its files as this process finds them now.
    pub config: Config,
    /// The address to put into resolv.conf.
    pub server: IpAddr,
    /// What puts it, and the files beside it, where the service reads them.
    pub changes: Vec<Change>,
}

impl Source {
    pub fn new(root: &Root, file: Option<&Path>, named: Option<&Named>) -> Result<Self, Error> {
        let installed = Path::new(config::DEFAULT_PATH);
        let old = root.read(installed)?.map(|bytes| text::decode(&bytes));
        let (path, mut text) = match file {
            Some(file) => (file.to_path_buf(), text::read(file)?),
            None => (root.locate(installed)?, old.clone().unwrap_or_else(|| SHIPPED.into())),
        };
        if let Some(named) = named {
            text = upstream::replace_in(&text, named)?;
        }
        Config::parse(&text, &path)?;
        // Under a bare file name, relative paths stay as they were written.
        let bare = Path::new("danestub.toml");
        let mut config = Config::parse(&text, bare)?;
        if config.upstreams == Config::parse(SHIPPED, bare)?.upstreams {
            return Err(Error::NoUpstream(path));
        }
        if config.state_dir.is_relative() || config.control_socket.is_relative() {
            let cause = "a service needs `state_dir` and `control_socket` as absolute paths";
            return Err(FileError::new(&path, cause).into());
        }
        let server = server_of(&config).ok_or_else(|| {
            FileError::new(&path, "`listen` has no address on port 53, the only one programs ask")
        })?;

        let mut changes = Vec::new();
        for name in [&mut config.trust_anchor_file, &mut config.ca_file].into_iter().flatten() {
            let destination = installed.with_file_name("").join(&name);
            *name = match file {
                Some(file) if name.is_relative() => {
                    let origin = beside(file, name)?;
                    let bytes = text::read_bytes(&origin)?;
                    changes.push(Change::rewrite(root, &destination, Role::Config, bytes)?);
                    origin
                }
                _ => root.locate(&destination)?,
            };
        }
        config.policy()?;
        if old.as_ref() != Some(&text) {
            changes.push(Change::rewrite(root, installed, Role::Config, text.into())?);
        }
        Ok(Self { config, server, changes })
    }
}

fn beside(config: &Path, name: &Path) -> Result<PathBuf, FileError> {
    if name.components().any(|step| step == Component::ParentDir) {
        let cause = format!("{} cannot be copied along; give its absolute path", name.display());
        return Err(FileError::new(config, cause));
    }
    Ok(config.with_file_name("").join(name))
}

/// Loopback before other addresses, and IPv4 first because `::1` may be missing.
fn server_of(config: &Config) -> Option<IpAddr> {
    let on_port_53 =
        config.listen.iter().map(|own| own.socket).filter(|address| address.port() == 53);
    on_port_53
        .map(|address| match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        })
        .min_by_key(|ip| (!ip.is_loopback(), ip.is_ipv6()))
}
