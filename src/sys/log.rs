//! Log lines on standard error: escaped, and folded when they repeat.

use std::fmt;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span};

use crate::sys;
use crate::values::text::Escaped;
use crate::values::time::Uptime;

/// The target of events that are printed however often they repeat.
pub const UNFOLDED: &str = "danestub::unfolded";

/// A line is held back for this long after it was last printed.
const FOLD_PERIOD: Duration = Duration::from_secs(300);
/// How many different lines are remembered for folding.
const FOLD_LINES: usize = 32;

/// Sends this crate's events to standard error, which the service manager stamps and stores.
pub fn init(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    // It fails only when called twice, and the first logger then serves.
    let _ = tracing::subscriber::set_global_default(Logger {
        level,
        folder: Mutex::default(),
        dropped: Mutex::default(),
    });
}

struct Logger {
    level: Level,
    folder: Mutex<Folder>,
    dropped: Mutex<u64>,
}

impl Logger {
    /// A log that is closed, or whose reader has stalled, must not stop the resolver.
    fn write(&self, line: &str) {
        let mut dropped = self.dropped.lock().unwrap_or_else(PoisonError::into_inner);
        let mut log = io::stderr();
        if poll(&mut [PollFd::new(log.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(0) {
            *dropped += 1;
            return;
        }
        let _ = match std::mem::take(&mut *dropped) {
            0 => log.write_all(line.as_bytes()),
            count => log.write_all(
                format!("warn: the log was full, and {count} lines were dropped\n{line}")
                    .as_bytes(),
            ),
        };
    }
}

impl Subscriber for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= self.level && metadata.target().starts_with(env!("CARGO_PKG_NAME"))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level.into())
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| message += &format!("{value:?}"));
        let level = *event.metadata().level();
        let held_back = match level {
            _ if event.metadata().target() == UNFOLDED => Some(0),
            Level::DEBUG => Some(0),
            _ => {
                let mut folder = self.folder.lock().unwrap_or_else(PoisonError::into_inner);
                folder.admit(&message, sys::uptime())
            }
        };
        let (level, message) = (level.as_str().to_lowercase(), Escaped(message));
        let line = match held_back {
            None => return,
            Some(0) => format!("{level}: {message}\n"),
            Some(count) => format!("{level}: {message} ({count} more like this were folded)\n"),
        };
        self.write(&line);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

/// The lines printed lately, oldest first.
#[derive(Default)]
struct Folder(Vec<Printed>);

struct Printed {
    pattern: String,
    at: Uptime,
    held_back: u64,
}

impl Folder {
    /// `None` if the line is to be held back, else how many like it were.
    fn admit(&mut self, message: &str, now: Uptime) -> Option<u64> {
        let pattern = without_times(message);
        let mut held_back = 0;
        if let Some(index) = self.0.iter().position(|line| line.pattern == pattern) {
            let line = &mut self.0[index];
            if now.since(line.at) < FOLD_PERIOD {
                line.held_back += 1;
                return None;
            }
            held_back = self.0.remove(index).held_back;
        }
        if self.0.len() == FOLD_LINES {
            self.0.remove(0);
        }
        self.0.push(Printed { pattern, at: now, held_back: 0 });
        Some(held_back)
    }
}

/// Errors quote the clock, which alone must not make a line new.
fn without_times(message: &str) -> String {
    let is_time = |word: &str| word.contains('T') && word.contains('Z') && word.contains(':');
    message.split(' ').filter(|word| !is_time(word)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_counted_and_shown_once_a_period() {
        let (mut folder, start) = (Folder::default(), Uptime::default());
        assert_eq!(folder.admit("expired; it is 2026-01-01T00:00:00Z", start), Some(0));
        assert_eq!(folder.admit("another line", start), Some(0));
        assert_eq!(folder.admit("expired; it is 2026-01-01T00:00:01Z", start), None);
        assert_eq!(
            folder.admit("expired; it is 2026-01-01T00:05:00Z", start + FOLD_PERIOD),
            Some(1)
        );
    }
}
