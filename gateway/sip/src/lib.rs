//! The SIP adapter (TS 24.379).
//!
//! [`Agent`] turns requests into commands for the core's exchange, and its outputs into requests
//! and responses; it has no I/O and no clock. [`stack`] carries those messages, with rsipstack's
//! transactions. [`body`] reads and writes what they contain.
#![forbid(unsafe_code)]

mod address;
pub mod agent;
pub mod body;
mod dialog;
pub mod digest;
mod link;
mod message;
pub mod stack;
mod tokens;
mod uri;

pub use address::{Hop, Listener, NameAddress, Transport};
pub use agent::Agent;
pub use dialog::Dialog;
pub use link::{Command, Incoming, Input, Reply};
pub use message::{Line, Message};
pub use tokens::Tokens;
