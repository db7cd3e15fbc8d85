//! What transcoding and recording need to know of a call's legs.

use super::trunks::UPSTREAM;
use super::{Call, Switchboard};
use crate::coding::Coding;
use crate::event::Event;
use crate::plane::Plane;
use crate::spec::CallSpec;
use crate::{CallId, Error, LegId, Time};

/// How to find a talker's packets, and read them.
#[derive(Debug, Clone, Copy)]
pub struct Voice {
    /// The id under which the data plane carries them.
    pub leg: LegId,
    /// How they are coded.
    pub coding: Option<Coding>,
    /// What tells them from those of others on the same trunk.
    pub ssrc: Option<u32>,
}

impl<P: Plane> Switchboard<P> {
    /// The id that the data plane knows a call by.
    pub fn id_of(&self, call: &str) -> Result<CallId, Error> {
        self.call_id(call)
    }

    /// The SSRC that a grant to a leg names: its `ssrc` unless that is in use, or else one of ours.
    /// Once it has talked, that of its voice.
    pub fn voice_ssrc(&self, call: &str, leg: &str) -> Option<u32> {
        let (call, leg) = self.leg_id(call, leg).ok()?;
        self.calls[&call].floor.voice_ssrc(leg)
    }

    /// The voice of whoever an event names.
    pub fn voice_of(&self, event: &Event) -> Option<Voice> {
        let call = &self.calls[self.names.get(event.call.as_str())?];
        let name = event.leg.as_ref()?.as_str();
        let uplink = call.floor.upstream().filter(|_| name == UPSTREAM);
        let leg = call.legs.get(name).copied().or(uplink)?;
        Some(Voice {
            leg,
            coding: self.legs.get(&leg)?.spec.coding(&call.spec),
            ssrc: event.user.as_ref().and_then(|user| call.floor.ssrc_of(leg, user)),
        })
    }

    /// Tells the arbiter which SSRC the leg's voice has, if the plane has seen any.
    pub(super) fn learn_ssrc(&mut self, id: LegId, now: Time) {
        if let Some(ssrc) = self.plane.heard_ssrc(id) {
            self.drive(self.legs[&id].call, now, |floor, _| floor.handle_voice_ssrc(id, ssrc, now));
        }
    }

    /// The same before a request on the leg's behalf: a phone sends voice or DTMF before it has the
    /// floor. What a leg declares counts for more than that.
    pub(super) fn foresee_ssrc(&mut self, id: LegId, now: Time) {
        if self.legs[&id].spec.ssrc.is_none() {
            self.learn_ssrc(id, now);
        }
    }

    /// Whether a leg of the call has a codec of its own.
    pub(crate) fn transcodes(&self, call: &str) -> bool {
        let call = self.names.get(call).map(|id| &self.calls[id]);
        call.is_some_and(|call| self.leg_with_codec(call).is_some())
    }

    pub(super) fn check_still_transcodes(&self, call: &Call, spec: &CallSpec) -> Result<(), Error> {
        match (!spec.mixing).then(|| self.leg_with_codec(call)).flatten() {
            Some(leg) => Err(Error::invalid("mixing", format!("leg `{leg}` has a `codec`"))),
            None => Ok(()),
        }
    }

    fn leg_with_codec<'a>(&self, call: &'a Call) -> Option<&'a str> {
        let mut legs = call.spec.mixing.then_some(&call.legs)?.iter();
        legs.find(|(_, id)| self.legs[id].spec.codec.is_some()).map(|(name, _)| name.as_str())
    }
}
