//! What transcoding and recording need to know of a call's legs.

use super::trunks::UPSTREAM;
use super::{Call, Switchboard};
use crate::coding::Coding;
use crate::plane::Plane;
use crate::spec::CallSpec;
use crate::value::Uri;
use crate::{CallId, Error, LegId};

impl<P: Plane> Switchboard<P> {
    /// The id that the data plane knows a call by.
    pub fn id_of(&self, call: &str) -> Result<CallId, Error> {
        self.call_id(call)
    }

    /// The id under which the data plane carries the voice of the leg that an event names, and how
    /// that voice is coded.
    pub fn voice_of(&self, call: &str, leg: &str) -> Option<(LegId, Option<Coding>)> {
        let call = &self.calls[self.names.get(call)?];
        let uplink = call.floor.upstream().filter(|_| leg == UPSTREAM);
        let id = call.legs.get(leg).copied().or(uplink)?;
        Some((id, self.legs.get(&id)?.spec.coding(&call.spec)))
    }

    /// What tells a talker's voice from that of others on the same trunk.
    pub fn ssrc_of(&self, call: &str, leg: &str, user: &Uri) -> Option<u32> {
        self.calls[self.names.get(call)?].floor.ssrc_of(self.voice_of(call, leg)?.0, user)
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
