//! Reading the switchboard.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::{Call, Limits, Switchboard};
use crate::floor::Claimant;
use crate::plane::{Connection, Plane};
use crate::trunk::TrunkState;
use crate::value::{Name, Uri};
use crate::view::{CallView, Claim, FloorView, LegView, ReceptionView};
use crate::{Error, LegId, Time};

impl<P: Plane> Switchboard<P> {
    /// The limits it was made with.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// How many calls there are.
    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    /// How many legs there are, in all calls.
    pub fn leg_count(&self) -> usize {
        self.legs.len()
    }

    /// How many legs a call has, if there is such a call.
    pub fn size_of(&self, call: &str) -> Option<usize> {
        Some(self.calls[self.names.get(call)?].legs.len())
    }

    /// How a leg is connected, if there is such a leg.
    pub fn connection(&self, call: &str, leg: &str) -> Option<Connection> {
        self.plane.connection(self.leg_id(call, leg).ok()?.1)
    }

    /// One call.
    pub fn call(&self, name: &str, now: Time) -> Result<CallView, Error> {
        Ok(self.view_call(&self.calls[&self.call_id(name)?], now))
    }

    /// The calls whose names sort after `after`, in that order.
    pub fn calls(&self, after: &str, now: Time) -> impl Iterator<Item = CallView> {
        following(&self.names, after).map(move |id| self.view_call(&self.calls[&id], now))
    }

    /// Their names alone.
    pub fn call_names(&self, after: &str) -> impl Iterator<Item = &Name> {
        following(&self.names, after).map(|id| &self.calls[&id].name)
    }

    /// The same calls, each with the states of its trunks.
    pub fn trunk_states(
        &self,
        after: &str,
    ) -> impl Iterator<Item = (&Name, impl Iterator<Item = TrunkState>)> {
        following(&self.names, after).map(|id| {
            let Call { name, floor, .. } = &self.calls[&id];
            (name, floor.trunks().map(|(_, state)| state).chain(floor.upstream_state()))
        })
    }

    /// One leg.
    pub fn leg(&self, call: &str, name: &str) -> Result<LegView, Error> {
        let (_, id) = self.leg_id(call, name)?;
        self.view_leg(id).ok_or_else(|| Error::Host("the data plane has lost the leg".into()))
    }

    /// The legs of a call whose names sort after `after`, in that order.
    pub fn legs(&self, call: &str, after: &str) -> Result<impl Iterator<Item = LegView>, Error> {
        let call = &self.calls[&self.call_id(call)?];
        Ok(following(&call.legs, after).filter_map(|id| self.view_leg(id)))
    }

    fn view_call(&self, call: &Call, now: Time) -> CallView {
        let claim = |(claimant, user): (Claimant, Option<Uri>)| {
            let leg = &self.legs[&call.floor.carrier(claimant.leg)];
            Claim {
                leg: leg.name.clone(),
                user: user.unwrap_or_else(|| leg.spec.user.clone()),
                rank: claimant.rank,
                elapsed_ms: now.since(claimant.since).as_millis() as u64,
            }
        };
        let named = |claimant: Claimant| (claimant, call.floor.user_of(claimant.leg).cloned());
        let talkers = call.floor.remote_talkers().chain(call.floor.talkers().map(named));
        CallView {
            name: call.name.clone(),
            spec: call.spec.clone(),
            leg_count: call.legs.len(),
            floor: FloorView {
                talkers: talkers.map(claim).collect(),
                queue: call.floor.queue().map(named).map(claim).collect(),
            },
            trunk: self.view_trunk(call),
            trunk_legs: self.view_trunk_legs(call),
        }
    }

    fn view_leg(&self, id: LegId) -> Option<LegView> {
        let leg = &self.legs[&id];
        let connection = self.plane.connection(id)?;
        let clock_rate = f64::from(self.calls[&leg.call].spec.clock_rate.get());
        Some(LegView {
            name: leg.name.clone(),
            user: leg.spec.user.clone(),
            media: connection.gateway_media,
            floor: connection.gateway_floor,
            client: leg.spec.clone(),
            sends_media_to: connection.client_media,
            sends_floor_to: connection.client_floor,
            path: connection.path,
            delivery: connection.delivery,
            floor_profile: leg.profile_in_effect(),
            reception: leg.reception.map(|reception| ReceptionView {
                fraction_lost: f64::from(reception.fraction_lost) / 256.0,
                packets_lost: reception.cumulative_lost,
                jitter: reception.jitter,
                jitter_ms: f64::from(reception.jitter) * 1000.0 / clock_rate,
            }),
        })
    }
}

fn following<T: Copy>(names: &BTreeMap<Name, T>, after: &str) -> impl Iterator<Item = T> {
    names.range::<str, _>((Bound::Excluded(after), Bound::Unbounded)).map(|(_, &id)| id)
}
