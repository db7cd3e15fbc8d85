//! A call's place on an MBMS bearer (TS 23.179, 10.10; TS 24.380, 10).

mod mapping;
mod spec;
mod tmgi;

pub(crate) use mapping::{Mapping, Notice};
pub use spec::BearerSpec;
pub use tmgi::Tmgi;

/// The most bearers that one call is on.
pub const MAX_PER_CALL: usize = 64;
/// The most that all calls together are on.
pub const MAX_IN_ALL: usize = 4096;

/// The number of the audio line in the SDP of a bearer announcement.
pub const AUDIO_LINE: u8 = 1;
/// That of the general purpose subchannel.
pub const GENERAL_PURPOSE_LINE: u8 = 2;
/// That of floor control.
pub const FLOOR_LINE: u8 = 3;
