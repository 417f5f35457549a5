//! Caps on what a damaged or failing disk can cost.

use std::time::Duration;

/// Usual state is about 1 kB. A longer file is cut here, and so fails its checksum.
pub const MAX_VALUE_BYTES: u64 = 1 << 20;

/// sled sizes its tables by the file. A sound one stays under 1 MiB.
pub const MAX_DATABASE_BYTES: u64 = 32 << 20;

/// Damaged copies kept of the database and of the backup, for whoever wants to look.
pub const MAX_DAMAGED_COPIES: usize = 2;

/// Tries to put one value into the database. Each starts a process and wears the flash.
pub const MAX_DATABASE_ATTEMPTS: u8 = 3;

/// For each of sled's threads in the child. Stacks count against a limit on data (`ulimit -d`).
pub const CHILD_STACK_BYTES: usize = 512 << 10;

/// While a child runs, how often the daemon asks itself whether to end it.
pub const CHILD_POLL: Duration = Duration::from_millis(10);

/// How long handshakes wait for a database that may hold newer state than the backup.
pub const READ_PATIENCE: Duration = Duration::from_secs(3);

/// How long a child may take to write the database. Nothing waits for it.
pub const WRITE_PATIENCE: Duration = Duration::from_secs(30);

/// How long the end of the daemon waits for the last write.
pub const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// How long a new daemon waits for one that is just exiting to release the folder.
pub const LOCK_PATIENCE: Duration = Duration::from_millis(300);
