//! The embedded store in the state directory.
//!
//! [`read`] loads it, and never writes. A [`Journal`] writes changes to it on a thread of its own,
//! and says when each is safe.
#![forbid(unsafe_code)]

mod backup;
mod disk;
mod journal;
mod staging;

pub use backup::{back_up, replace, restore};
pub use disk::{Disk, FILE, FORMAT, earlier, read, read_with_format};
pub use journal::{Backend, Changes, Journal, Staged, Stager, Waiter};
pub use staging::{COMMIT, STAGED, is_large, recovery};

/// The record that says which tenure of a cluster's post a store is of. It is the file's alone.
pub const TENURE: &str = "tenure/held";

/// Why the store cannot be read or written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);
