//! SRTCP with AEAD_AES_128_GCM (RFC 3711 and 7714), which protects floor control (TS 33.180).
//!
//! A [`MasterKey`] comes from the API or from [`sdes`]. A [`Sender`] protects packets with it, and
//! a [`Receiver`] opens them. Neither does I/O: what must outlive the process is handed in and out.
//! No input makes any of them panic.
#![forbid(unsafe_code)]

mod cipher;
mod key;
mod receiver;
pub mod sdes;
mod sender;
mod window;

pub use key::{Fingerprint, MasterKey, Mki};
pub use receiver::{Mark, Receiver};
pub use sender::Sender;

/// An index has 31 bits, so all are below this.
pub const INDEX_LIMIT: u32 = 1 << 31;

/// Why a packet was not protected or not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// There is no room for the header or, on receipt, for the trailer.
    #[error("the packet is too short")]
    TooShort,
    /// No datagram could carry it.
    #[error("the packet is too long")]
    TooLong,
    /// It is plain RTCP, or its E flag is clear.
    #[error("the packet is not encrypted")]
    NotEncrypted,
    /// It ends with the MKI of no key that is held.
    #[error("the packet's MKI names no key")]
    UnknownMki,
    /// Its tag is wrong.
    #[error("the packet was altered, or protected with another key")]
    Authentication,
    /// It is authentic, but its index was seen before or is older than the window.
    #[error("the packet is a replay")]
    Replay,
    /// It is authentic, but there is no room for another replay window.
    #[error("too many SSRCs have used this key")]
    TooManySources,
    /// The sender has reached its ceiling.
    #[error("the reserved indices are used up")]
    Ceiling,
    /// The sender has reached [`INDEX_LIMIT`].
    #[error("every index is used up, so a new key is needed")]
    Exhausted,
}

impl Error {
    /// A short, stable name to count the error under.
    pub fn label(self) -> &'static str {
        match self {
            Self::TooShort => "too_short",
            Self::TooLong => "too_long",
            Self::NotEncrypted => "not_encrypted",
            Self::UnknownMki => "unknown_mki",
            Self::Authentication => "authentication",
            Self::Replay => "replay",
            Self::TooManySources => "too_many_sources",
            Self::Ceiling => "ceiling",
            Self::Exhausted => "exhausted",
        }
    }
}
