//! Making danestub the system's resolver, and taking that back, with working DNS at every step.
//!
//! `docs/laptop.md` lists the files that change.

mod apply;
mod check;
pub mod command;
mod copies;
mod journal;
mod managers;
mod plan;
mod resolv_conf;
mod root;
mod service;
mod source;
mod upstream;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use apply::Attempt;
use journal::{Journal, Lock, Role};
use plan::Plan;
pub use root::Root;
use service::Systemd;
use source::Source;
pub use upstream::Named;

use crate::config::DEFAULT_PATH;
use crate::proof::trust::Auth;
use crate::values::text::FileError;

/// Prints a line of progress.
pub type Say = fn(&dyn Display);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{0} names no upstream of yours yet; give one: danestub setup NAME ADDRESS")]
    NoUpstream(PathBuf),
    #[error("give the address of {name} after its name; only these are known: {known}")]
    NoAddress { name: String, known: String },
    #[error(
        "{name} is not known to staple a DNSSEC chain, so any certificate authority could pose \
         as it; to accept that, add --auth {auth}"
    )]
    NeedsConsent { name: String, auth: Auth },
    #[error("{0}")]
    Unsupported(&'static str),
    #[error(
        "the config does not resolve, and nothing was changed: {0}\n\
         `danestub probe NAME ADDRESS` explains a handshake, and shows the --auth that would work"
    )]
    Trial(check::Failure),
    #[error("the service does not resolve: {0}")]
    Service(#[from] check::Failure),
    #[error("`{command}` failed: {cause}")]
    Command { command: String, cause: String },
    #[error("another program rewrote {} at once", resolv_conf::PATH)]
    Overwritten,
    #[error("{0}\nthe changes were rolled back")]
    RolledBack(Box<Self>),
    #[error(
        "{cause}\nrolling back failed too: {rollback}\nmend that, then run: danestub setup --undo"
    )]
    Stuck { cause: Box<Self>, rollback: Box<Self> },
}

pub struct Setup {
    pub root: Root,
    pub dry_run: bool,
    pub say: Say,
}

impl Setup {
    pub async fn run(&self, file: Option<&Path>, named: Option<&Named>) -> Result<(), Error> {
        let Self { root, say, .. } = self;
        refuse_other_systems(root)?;
        let _lock = self.lock()?;
        let mut source = Source::new(root, file, named)?;
        let plan = Plan::new(root, std::mem::take(&mut source.changes), source.server)?;
        check::trial(&source.config).await.map_err(Error::Trial)?;
        say(&"the config resolves");
        if self.dry_run {
            return self.describe(&plan);
        }

        let mut attempt = Attempt::begin(root, *say)?;
        if let Err(cause) = self.carry_out(&plan, &mut attempt).await {
            say(&"rolling back");
            return Err(match attempt.roll_back() {
                Ok(()) => Error::RolledBack(cause.into()),
                Err(rollback) => Error::Stuck { cause: cause.into(), rollback: rollback.into() },
            });
        }
        say(&"danestub is now the system's resolver; `danestub setup --undo` takes that back");
        self.advise(&source, &plan)
    }

    async fn carry_out(&self, plan: &Plan, attempt: &mut Attempt<'_>) -> Result<(), Error> {
        let root = &self.root;
        plan.service.iter().try_for_each(|change| attempt.make(change))?;
        if let Some(systemd) = Systemd::find(root) {
            attempt.start_service(systemd)?;
        }
        self.check_service().await?;

        for (manager, change) in &plan.managers {
            attempt.make(change)?;
            manager.reload(root)?;
        }
        Systemd::find(root).map_or(Ok(()), managers::revert_managed_links)?;
        attempt.make(&plan.resolv_conf)?;

        self.check_service().await?;
        let in_place = root.node(&plan.resolv_conf.path)?.reads_as(&plan.resolv_conf.node);
        if in_place { Ok(()) } else { Err(Error::Overwritten) }
    }

    /// Nothing runs under a scratch root, so there a trial of its config stands in.
    async fn check_service(&self) -> Result<(), Error> {
        let Source { config, server, .. } = Source::new(&self.root, None, None)?;
        Ok(match self.root.is_machine() {
            true => check::service(&config, server).await,
            false => check::trial(&config).await,
        }?)
    }

    fn describe(&self, plan: &Plan) -> Result<(), Error> {
        let Self { root, say, .. } = self;
        for change in plan.changes() {
            if !root.node(&change.path)?.reads_as(&change.node) {
                say(&format_args!("would {change}"));
                change.differences(root).iter().for_each(|line| say(&format_args!("    {line}")));
            }
        }
        if Systemd::find(root).is_some() {
            say(&"would start danestub.service, and reload the services whose files change");
        }
        Ok(())
    }

    fn advise(&self, source: &Source, plan: &Plan) -> Result<(), Error> {
        let Self { root, say, .. } = self;
        if !service::has_systemd(root) {
            say(&"note: there is no systemd here, so see to it that `danestub run` starts at boot");
            if root.is_machine() && !plan.service.is_empty() {
                say(&"note: the running danestub reads the new config when it gets SIGHUP");
            }
        }
        let resolv_conf = resolv_conf::read(root)?;
        let domains = resolv_conf::search_domains(&resolv_conf);
        if !domains.is_empty() && source.config.routes.is_empty() {
            say(&format_args!(
                "note: if only your network knows the names under {}, add a [[route]] to {DEFAULT_PATH}",
                domains.join(", ")
            ));
        }
        Ok(())
    }

    pub fn undo(&self) -> Result<(), Error> {
        let Self { root, say, .. } = self;
        let _lock = self.lock()?;
        match Journal::load(root)? {
            None => say(&"nothing to undo"),
            Some(journal) if self.dry_run => {
                for change in apply::reversals(root, &journal, *say)? {
                    say(&format_args!("would {change}"));
                }
            }
            Some(journal) => {
                apply::take_back(root, &journal, *say)?;
                Journal::remove(root)?;
                say(&"the setup is undone");
                if resolv_conf::asks_only_localhost(&resolv_conf::read(root)?) {
                    say(&"note: that resolv.conf needs a resolver on 127.0.0.1; start the old one");
                }
            }
        }
        Ok(())
    }

    fn lock(&self) -> Result<Option<Lock>, FileError> {
        (!self.dry_run).then(|| Lock::take(&self.root)).transpose()
    }
}

/// Where resolv.conf does not decide who is asked.
fn refuse_other_systems(root: &Root) -> Result<(), Error> {
    if root.has("/etc/openwrt_release") {
        Err(Error::Unsupported("on OpenWrt, run: service danestub setup"))
    } else if root.is_machine() && cfg!(target_os = "macos") {
        Err(Error::Unsupported("on macOS, use launchd and networksetup as docs/laptop.md shows"))
    } else {
        Ok(())
    }
}
