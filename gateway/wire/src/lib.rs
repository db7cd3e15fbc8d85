//! Codecs for MCPTT media plane control (3GPP TS 24.380).
//!
//! [`rtcp`] splits a datagram into packets and fields, [`floor`] gives floor control messages
//! their types, [`mcpc`] does so for pre-established sessions and [`mcmc`] for MBMS, [`report`]
//! reads reception reports, [`dtmf`] reads key presses, and [`describe`] puts a datagram into words.
//! No input makes any of them panic.
#![forbid(unsafe_code)]

pub mod beat;
mod describe;
pub mod dtmf;
pub mod floor;
mod glossary;
pub mod mcmc;
pub mod mcpc;
pub mod report;
pub mod rtcp;
pub mod rtp;

pub use describe::describe;

/// Why part of a datagram could not be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The bytes end inside a packet.
    #[error("truncated: the packet needs {needed} octets and {present} are there")]
    Truncated {
        /// What the header, or its length field, calls for.
        needed: usize,
        /// What is left of the datagram.
        present: usize,
    },
    /// The first two bits are not 2.
    #[error("not RTCP: version {0}, expected 2")]
    Version(u8),
    /// The padding count is zero or larger than the packet.
    #[error("a padding count of {0} does not fit the packet")]
    Padding(u8),
    /// A field is longer than its packet.
    #[error("field {0} runs past the end of the packet")]
    FieldOverrun(u8),
    /// No message has this subtype (8.1.4).
    #[error("no message has subtype {0}")]
    Subtype(u8),
}

impl Error {
    /// A short, stable name to count the error under.
    pub fn label(self) -> &'static str {
        match self {
            Self::Truncated { .. } => "truncated",
            Self::Version(_) => "version",
            Self::Padding(_) => "padding",
            Self::FieldOverrun(_) => "field_overrun",
            Self::Subtype(_) => "subtype",
        }
    }
}
