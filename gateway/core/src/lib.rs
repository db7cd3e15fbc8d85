//! Calls and floor control, with no I/O and no clock.
//!
//! [`floor::Floor`] arbitrates one call. [`Switchboard`] keeps every call by name and turns the
//! arbiters' decisions into orders for a [`plane::Plane`], which moves the packets. Above it,
//! [`exchange::Exchange`] makes calls among the users and groups of a [`directory::Directory`].
#![forbid(unsafe_code)]

pub mod bearer;
pub mod coding;
pub mod directory;
mod error;
pub mod event;
pub mod exchange;
pub mod floor;
mod homes;
mod id;
pub mod invisible;
pub mod ledger;
pub mod plane;
pub mod protection;
mod schema;
pub mod spec;
mod switchboard;
mod time;
pub mod timers;
pub mod trunk;
pub mod value;
pub mod view;

pub use error::Error;
pub use homes::Homes;
pub use id::Id;
pub use switchboard::{Asked, Epoch, Limits, Put, Switchboard, Unrestored, Voice};
pub use time::{Clock, Stamp, Time};

/// Identifies a call. Never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

/// Identifies a leg: one client's part in one call. Never reused, so late news of a leg that has
/// left cannot be taken for another's.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct LegId(pub u64);
