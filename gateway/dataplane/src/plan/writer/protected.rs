//! Which of those who are left out of the shared notices would have had one.

use floorcast_core::floor::Hears;
use floorcast_core::plane::Audience;
use floorcast_core::{CallId, LegId};

use super::Writer;

impl Writer {
    /// Whether a leg gets an audience's notices by unicast.
    pub fn needs_own_copy(&self, leg: LegId, audience: Audience) -> bool {
        self.legs.get(&leg).is_some_and(|entry| {
            entry.standing.is_some_and(|own| own.notices && includes(audience, own.hears))
                && entry.has_floor()
                && !self.is_on_bearer(entry)
        })
    }

    /// Whether a call's bearers carry an audience's notices.
    pub fn bearers_carry(&self, call: CallId, audience: Audience) -> bool {
        let hears = self.calls.get(&call).and_then(|call| call.dual_floor);
        hears.is_none_or(|hears| includes(audience, hears))
    }

    /// The SSRC of a call's own floor messages.
    pub fn ssrc(&self, call: CallId) -> Option<u32> {
        Some(self.memory.calls.at(self.calls.get(&call)?.index).ssrc.get())
    }
}

fn includes(audience: Audience, hears: Hears) -> bool {
    !matches!(
        (audience, hears),
        (Audience::OfOverriding, Hears::Overridden) | (Audience::OfOverridden, Hears::Overriding)
    )
}
