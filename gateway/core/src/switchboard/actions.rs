//! Acting on the floor on a leg's behalf.

use floorcast_wire::floor::RevokeCause;

use super::{Switchboard, ssrc_of};
use crate::event::Happening;
use crate::floor::{Claimant, Rank};
use crate::plane::{Order, Plane, Recipients};
use crate::{CallId, Error, LegId, Time};

impl<P: Plane> Switchboard<P> {
    /// Asks for the floor on a leg's behalf. A denial is an error here, as well as a Floor Deny.
    pub fn request(&mut self, call: &str, leg: &str, rank: Rank, now: Time) -> Result<(), Error> {
        let (call, leg) = self.leg_id(call, leg)?;
        self.foresee_ssrc(leg, now);
        let earlier = self.events.len();
        self.drive(call, now, |floor, _| floor.handle_request(leg, rank, now));
        let own = self
            .events
            .range(earlier..)
            .filter(|event| event.leg.as_ref() == Some(&self.legs[&leg].name));
        match own.map(|event| event.what).next_back() {
            Some(Happening::Denied { cause, reason }) => {
                Err(Error::Conflict(format!("denied with cause {cause}: {reason}")))
            }
            _ => Ok(()),
        }
    }

    /// Gives up the floor, or the wait for it, on a leg's behalf.
    pub fn release(&mut self, call: &str, leg: &str, now: Time) -> Result<(), Error> {
        let (call, leg) = self.leg_id(call, leg)?;
        self.drive(call, now, |floor, _| floor.handle_release(leg, now));
        Ok(())
    }

    /// Takes the floor from one talker, or from all; after the grace time if `graceful`.
    pub fn revoke(
        &mut self,
        call: &str,
        leg: Option<&str>,
        cause: RevokeCause,
        graceful: bool,
        now: Time,
    ) -> Result<(), Error> {
        let id = self.call_id(call)?;
        let talkers = self.calls[&id].floor.talkers();
        for talker in self.pick(call, leg, talkers, "does not have the floor")? {
            self.drive(id, now, |floor, _| _ = floor.handle_revoke(talker, cause, graceful, now));
        }
        Ok(())
    }

    /// Has a call that is over deny every request.
    pub(crate) fn close_floor(&mut self, call: &str) {
        let call = self.names.get(call).and_then(|id| self.calls.get_mut(id));
        call.into_iter().for_each(|call| call.floor.close());
    }

    /// Makes such a call ready for new legs, and bars those that it still has.
    pub(crate) fn reopen_floor(&mut self, call: &str, now: Time) {
        let Ok(id) = self.call_id(call) else { return };
        let legs: Vec<LegId> = self.calls[&id].legs.values().copied().collect();
        for leg in &legs {
            self.legs.entry(*leg).and_modify(|leg| leg.spec.barred = true);
        }
        self.drive(id, now, |floor, _| floor.reopen_without(legs.into_iter(), now));
    }

    /// Cancels one queued request, or all.
    pub fn cancel(&mut self, call: &str, leg: Option<&str>, now: Time) -> Result<(), Error> {
        let id = self.call_id(call)?;
        let legs = self.pick(call, leg, self.calls[&id].floor.queue(), "is not in the queue")?;
        self.drive(id, now, |floor, _| _ = floor.handle_cancel(&legs, now));
        Ok(())
    }

    /// A leg's user pressed a key that was signalled apart from its voice.
    pub fn press_key(&mut self, call: &str, leg: &str, key: char, now: Time) -> Result<(), Error> {
        let (call, leg) = self.leg_id(call, leg)?;
        self.on_key(call, leg, key, now);
        Ok(())
    }

    /// Tells a leg again who has the floor.
    pub fn remind(&mut self, call: &str, leg: &str, now: Time) -> Result<(), Error> {
        let (call, leg) = self.leg_id(call, leg)?;
        self.drive(call, now, |floor, _| floor.handle_reminder(leg, now));
        Ok(())
    }

    /// Sends a leg the datagram that `encode` makes with the call's SSRC, on its floor channel.
    pub fn transmit(
        &mut self,
        call: &str,
        leg: &str,
        encode: impl FnOnce(u32) -> Vec<u8>,
    ) -> Result<(), Error> {
        let (call, leg) = self.leg_id(call, leg)?;
        let datagram = encode(ssrc_of(call, &self.calls[&call].name));
        self.plane.apply(call, Order::Transmit(Recipients::Leg(leg), datagram));
        Ok(())
    }

    /// The talk key asks for the floor, and gives up what it has asked for.
    pub(super) fn on_key(&mut self, call: CallId, leg: LegId, key: char, now: Time) {
        if self.legs[&leg].spec.talk_key.is_some_and(|talk_key| talk_key == key) {
            self.foresee_ssrc(leg, now);
            self.drive(call, now, |floor, _| {
                if floor.talkers().chain(floor.queue()).any(|claimant| claimant.leg == leg) {
                    floor.handle_release(leg, now);
                } else {
                    floor.handle_request(leg, Rank::HIGHEST, now);
                }
            });
        }
    }

    /// All of `claimants`, or those on the leg that is named.
    fn pick(
        &self,
        call: &str,
        leg: Option<&str>,
        claimants: impl Iterator<Item = Claimant>,
        otherwise: &str,
    ) -> Result<Vec<LegId>, Error> {
        let mut legs: Vec<LegId> = claimants.map(|claimant| claimant.leg).collect();
        let Some(name) = leg else { return Ok(legs) };
        let (call, id) = self.leg_id(call, name)?;
        legs.retain(|&leg| self.calls[&call].floor.carrier(leg) == id);
        (!legs.is_empty())
            .then_some(legs)
            .ok_or_else(|| Error::Conflict(format!("leg `{name}` {otherwise}")))
    }
}
