//! Which legs are clients of Release 13, and what they are told in place of later messages.

use floorcast_wire::floor::{Kind, shows_release_13};

use super::{Call, Leg, Switchboard};
use crate::floor::Output;
use crate::plane::{Audience, Order, Plane, Recipients};
use crate::spec::FloorProfile;
use crate::{CallId, LegId};

impl<P: Plane> Switchboard<P> {
    /// The profile that is in effect for a leg, which is never [`FloorProfile::Auto`].
    pub fn floor_profile(&self, call: &str, leg: &str) -> Option<FloorProfile> {
        Some(self.legs[&self.leg_id(call, leg).ok()?.1].profile_in_effect())
    }

    /// Takes up the profile of a leg that has been seated, or has shown what it is.
    pub(super) fn publish_profile(&mut self, id: LegId) {
        let leg = &self.legs[&id];
        let profile = leg.known_profile();
        self.plane.set_floor_profile(id, profile);
        let Some(call) = self.calls.get_mut(&leg.call) else { return };
        if profile == FloorProfile::Release13 {
            call.release_13.insert(id);
        } else {
            call.release_13.remove(&id);
        }
    }

    /// What comes through a trunk says nothing of the gateway at its far end.
    pub(super) fn detect_profile(&mut self, id: LegId, datagram: &[u8]) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        if !leg.known_profile().is_auto() || !shows_release_13(datagram) {
            return;
        }
        let floor = &self.calls[&leg.call].floor;
        if floor.upstream() != Some(id) && floor.trunks().all(|(trunk, _)| trunk != id) {
            leg.shows_release_13 = true;
            self.unsaved.leg(id);
            self.publish_profile(id);
        }
    }
}

impl Leg {
    pub(super) fn profile_in_effect(&self) -> FloorProfile {
        match self.known_profile() {
            FloorProfile::Auto => FloorProfile::Current,
            known => known,
        }
    }

    fn known_profile(&self) -> FloorProfile {
        match self.spec.floor_profile {
            FloorProfile::Auto if self.shows_release_13 => FloorProfile::Release13,
            setting => setting,
        }
    }
}

/// Whether, after this order, clients of Release 13 may still be showing a talker who has stopped.
pub(super) fn are_behind(were_behind: bool, order: &Order) -> bool {
    match order {
        Order::Send(Recipients::Audience(Audience::Everyone, _), notice) => {
            notice.kind == Kind::ReleaseMultiTalker
        }
        _ => were_behind,
    }
}

impl Call {
    /// Release 13 has no Floor Release Multi Talker, so its clients get Floor Taken for one of
    /// those who still talk.
    pub(super) fn catch_up_release_13(&mut self, id: CallId, plane: &mut impl Plane) {
        if self.release_13.is_empty() {
            return;
        }
        self.floor.repeat_taken();
        while let Some(output) = self.floor.poll_output() {
            match output {
                Output::Order(Order::Send(to @ Recipients::Audience(..), taken)) => {
                    plane.announce_to_release_13(id, to, &taken);
                }
                Output::Order(order) => plane.apply(id, order),
                // The copies for adapters, which have had the other message.
                _ => {}
            }
        }
    }
}
