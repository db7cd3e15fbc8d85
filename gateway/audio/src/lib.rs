//! Voice as sound: codecs, mixing and transcoding, with no I/O and no clock.
//!
//! A [`Codec`] describes a stream, an [`Encoder`] makes its payloads, and [`amr`] packs those of
//! AMR-WB. A [`Mixer`] serves one call, and [`decode_burst`] turns a recording into samples.
//! No packet makes any of them panic.
#![deny(unsafe_code)]

pub mod amr;
mod burst;
mod codec;
mod coder;
mod g711;
mod jitter;
mod mixer;
mod output;
mod resample;
mod track;

use std::time::Duration;

pub use burst::{Sound, decode_burst};
pub use codec::{Codec, CodecError};
pub use coder::Encoder;
pub use mixer::{Mixed, Mixer};
pub use output::Output;

/// How much sound each payload that is made here holds.
pub const FRAME: Duration = Duration::from_millis(20);
/// The most frames in a packet that is read: the `maxptime` of 240 ms in TS 26.114.
const MAX_FRAMES: usize = 12;

/// Why a packet was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Its header cannot be read.
    #[error("the packet is not RTP")]
    NotRtp,
    /// It is something else in the same stream, such as a key press.
    #[error("the packet has another payload type than the voice")]
    PayloadType,
    /// It is empty, over 240 ms long, or breaks the codec's format.
    #[error("the payload does not fit the codec")]
    Payload,
    /// The mixer has no such talker.
    #[error("the sender is not a talker")]
    UnknownTalker,
    /// All of it is past.
    #[error("the packet came after its time")]
    Late,
    /// All of it is waiting already.
    #[error("the packet came twice")]
    Duplicate,
}

impl Error {
    /// A short, stable name to count the error under.
    pub fn label(self) -> &'static str {
        match self {
            Self::NotRtp => "not_rtp",
            Self::PayloadType => "payload_type",
            Self::Payload => "payload",
            Self::UnknownTalker => "unknown_talker",
            Self::Late => "late",
            Self::Duplicate => "duplicate",
        }
    }
}

fn read_rtp(packet: &[u8], payload_type: u8) -> Result<rtp_rs::RtpReader<'_>, Error> {
    let rtp = rtp_rs::RtpReader::new(packet).map_err(|_| Error::NotRtp)?;
    if rtp.payload_type() == payload_type { Ok(rtp) } else { Err(Error::PayloadType) }
}

/// How far one RTP timestamp is after another, the short way round.
fn distance(from: u32, to: u32) -> i64 {
    to.wrapping_sub(from).cast_signed().into()
}
