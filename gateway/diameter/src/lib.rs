//! Diameter over TCP (RFC 6733), with [`mb2`] towards the BM-SC and [`rx`] towards the PCRF.
//!
//! [`Message`] and [`Avps`] are the codec, which no input makes panic. [`peer`] runs one
//! connection from either end, and [`client`] runs an application over one connection after
//! another; neither does I/O or reads a clock. [`Link`] drives a client on tokio.
#![forbid(unsafe_code)]

mod application;
mod avp;
pub mod client;
pub mod dictionary;
mod error;
mod link;
pub mod mb2;
mod message;
pub mod peer;
mod restarts;
pub mod rx;

pub use application::{Application, Event, Settings};
pub use avp::{Avp, Avps, Code};
pub use error::{Error, Failure, Reason, Refusal};
pub use link::{EVENT_QUEUE, Link, MOST_IN_FLIGHT};
pub use mb2::{Mb2, Tmgi};
pub use message::{Framer, LONGEST_MESSAGE, Message};
pub use rx::Rx;
