//! A call's place on an MBMS bearer (TS 23.179, 10.10; TS 24.380, 10).

mod mapping;
mod signalling;
mod spec;
mod tmgi;

pub(crate) use mapping::{Mapping, Notice};
pub use signalling::{Announcement, Location, Report, Reporting, Tidings};
pub use spec::BearerSpec;
pub use tmgi::Tmgi;

use crate::value::Name;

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

/// Begins the names of the bearers that the gateway itself puts calls and legs on.
const MANAGED: &str = "mbms:";

/// The name that a managed bearer has in each call, unless that is too long.
pub fn managed(name: &Name) -> Option<Name> {
    format!("{MANAGED}{name}").parse().ok()
}

/// The reverse of [`managed`].
pub fn manager_of(name: &Name) -> Option<Name> {
    name.as_str().strip_prefix(MANAGED)?.parse().ok()
}

/// Whether a bearer of a call is the gateway's own to manage.
pub fn is_managed(name: &Name) -> bool {
    name.as_str().starts_with(MANAGED)
}
