//! A BM-SC and a PCRF to stand in for real ones, in the tests and the demo.
//!
//! Both run on plain threads, which stay in the network namespace that `start` was called in.
//! Both stop when dropped.
#![forbid(unsafe_code)]

mod bmsc;
mod ledger;
mod pcrf;
mod reading;
mod rules;
mod server;
mod tunnel;

pub use bmsc::{Bearer, Bmsc, Settings};
pub use pcrf::{Pcrf, PcrfSession};
pub use rules::PccRule;
pub use server::{Presence, REALM, Sender};
pub use tunnel::Packets;
