//! Which calls may be broadcast.

use super::{Exchange, Format};
use crate::plane::Plane;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    /// Whether a call may go on a bearer that is announced with this format. A private call may
    /// not. The codec of a call that was not made here is for its maker to get right.
    pub fn suits_bearer(&self, call: &Name, format: &Format) -> bool {
        self.calls
            .get(call)
            .is_none_or(|call| call.group.is_some() && call.media.narrowed(format).is_some())
    }
}
