//! Caps on what a damaged or failing disk can cost.

use std::time::Duration;

/// Usual state is about 1 kB. A longer file is cut here, and so fails its checksum.
pub const MAX_VALUE_BYTES: u64 = 1 << 20;

/// sled sizes its tables by the file. A sound one stays under 1 MiB.
pub const MAX_DATABASE_BYTES: u64 = 32 << 20;

/// Damaged copies kept of the database and of the backup, for whoever wants to look.
pub const MAX_DAMAGED_COPIES: usize = 2;

/// Each opening of sled leaks memory. After these, the backup alone serves until a restart.
pub const MAX_OPENINGS: usize = 4;

/// How long handshakes wait for a database that may hold newer state than the backup.
pub const READ_PATIENCE: Duration = Duration::from_secs(3);

/// After this long in one call, sled is reported as stuck.
pub const STALL_PATIENCE: Duration = Duration::from_secs(30);

/// How long the end of the daemon waits for the last write.
pub const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// How long a new daemon waits for one that is just exiting to release the folder.
pub const LOCK_PATIENCE: Duration = Duration::from_millis(300);
