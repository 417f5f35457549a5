//! What the commands that talk to the running daemon share.

use std::path::{Path, PathBuf};

use super::{Answer, Error, Outcome, say};
use crate::config;
use crate::forwarder::control::{self, Request, View};

#[derive(clap::Args)]
pub struct Remote {
    /// The daemon's config file, which says where its control socket is [default: /etc/danestub/danestub.toml]
    #[arg(long, short, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    /// The daemon's control socket
    #[arg(long, value_name = "PATH", global = true, conflicts_with = "config")]
    pub(super) socket: Option<PathBuf>,
}

impl Remote {
    /// Prints a part of the daemon's status, in words or as JSON.
    pub(super) fn show(&self, view: View, json: bool) -> Outcome {
        self.call(&if json { Request::ShowJson(view) } else { Request::Show(view) })
    }

    /// Sends `request` to the daemon, and prints its response.
    pub(super) fn call(&self, request: &Request) -> Outcome {
        say(control::call(&self.socket()?, request).map_err(Error::failed)?);
        Ok(Answer::Yes)
    }

    /// The config file that was named, or the usual one.
    pub(super) fn config_path(&self) -> &Path {
        self.config.as_deref().unwrap_or(config::DEFAULT_PATH.as_ref())
    }

    /// Where the daemon is reached.
    pub(super) fn socket(&self) -> Result<PathBuf, Error> {
        let usual = || Path::new(config::DEFAULT_STATE_DIR).join(config::CONTROL_SOCKET);
        Ok(match (&self.socket, &self.config) {
            (Some(socket), _) => socket.clone(),
            (None, Some(config)) => config::control_socket(config)?,
            (None, None) => {
                let named = config::control_socket(config::DEFAULT_PATH.as_ref());
                let (named, second) = (named.unwrap_or_else(|_| usual()), control::second_socket());
                if named.try_exists().is_err() && second.exists() { second } else { named }
            }
        })
    }
}
