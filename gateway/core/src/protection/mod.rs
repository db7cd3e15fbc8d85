//! Floor control under SRTCP (TS 33.180): keys as they are declared, and their use.
//!
//! A [`Keyring`] has all that belongs to a key, whoever uses it. A [`Link`] is one leg's or
//! bearer's use of some.

mod key;
mod keyring;
mod link;
#[cfg(test)]
mod tests;

pub use floorcast_srtcp::{MasterKey, Mki};
pub(crate) use key::concealed;
pub use key::{FloorKey, Sdes};
pub use keyring::{Keyring, Rejection, Reservation};
pub use link::{Link, Post};
