//! Calls, legs and floors as records, and the switchboard that is made of them again.

use std::collections::BTreeSet;
use std::mem::take;

use serde::{Deserialize, Serialize};

use super::{Leg, Switchboard};
use crate::floor::{Rank, Snapshot};
use crate::ledger::{self, Change, Damage, Record, Records};
use crate::plane::{Latching, Placement, Plane};
use crate::spec::{BearerSpec, CallSpec, LegSpec};
use crate::value::Name;
use crate::{CallId, Clock, Error, LegId, Stamp, Time};

/// What the times in a floor's record count from.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    /// Names one run of one monotonic clock.
    pub boot: String,
    /// When that clock was at zero.
    pub origin: Stamp,
}

/// Why stored calls cannot be taken up.
#[derive(Debug, thiserror::Error)]
pub enum Unrestored {
    /// A record cannot be read.
    #[error(transparent)]
    Damage(#[from] Damage),
    /// They do not fit, and none is to be chosen for dropping.
    #[error("the stored calls do not fit: {0}")]
    Refused(#[from] Error),
}

#[derive(Serialize, Deserialize)]
struct CallRecord {
    name: Name,
    spec: CallSpec,
    bearers: Vec<(Name, BearerSpec)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trunk: Option<Placement>,
}

#[derive(Serialize, Deserialize)]
struct LegRecord {
    call: u64,
    name: Name,
    spec: LegSpec,
    placement: Option<Placement>,
    #[serde(default, skip_serializing_if = "Latching::is_empty")]
    latching: Latching,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    shows_release_13: bool,
}

#[derive(Serialize, Deserialize)]
struct FloorRecord {
    epoch: Epoch,
    floor: Snapshot,
}

impl Record for CallRecord {
    const TABLE: &'static str = "call";
}

impl Record for LegRecord {
    const TABLE: &'static str = "leg";
}

impl Record for FloorRecord {
    const TABLE: &'static str = "floor";
}

/// What has changed since the last save. Nothing is noted unless there is a store.
#[derive(Debug, Default)]
pub(super) struct Unsaved {
    epoch: Option<Epoch>,
    calls: BTreeSet<CallId>,
    legs: BTreeSet<LegId>,
    floors: BTreeSet<CallId>,
}

impl Unsaved {
    pub fn call(&mut self, id: CallId) {
        self.calls.extend(self.epoch.as_ref().and(Some(id)));
    }

    pub fn leg(&mut self, id: LegId) {
        self.legs.extend(self.epoch.as_ref().and(Some(id)));
    }

    pub fn floor(&mut self, id: CallId) {
        self.floors.extend(self.epoch.as_ref().and(Some(id)));
    }
}

impl<P: Plane> Switchboard<P> {
    /// Adds the records that have changed since the last call, if it has been restored.
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        let Some(epoch) = &self.unsaved.epoch else { return };
        for id in take(&mut self.unsaved.calls) {
            let record = self.calls.get(&id).map(|call| CallRecord {
                name: call.name.clone(),
                spec: call.spec.clone(),
                bearers: (call.bearers.iter())
                    .map(|(name, bearer)| (name.clone(), bearer.spec.clone()))
                    .collect(),
                trunk: call.floor.upstream().and_then(|leg| self.plane.placement(leg)),
            });
            changes.push(ledger::change(id.0, record.as_ref()));
        }
        for id in take(&mut self.unsaved.legs) {
            let record = self.legs.get(&id).map(|leg| LegRecord {
                call: leg.call.0,
                name: leg.name.clone(),
                spec: leg.spec.clone(),
                placement: self.plane.placement(id),
                latching: self.plane.latching(id),
                shows_release_13: leg.shows_release_13,
            });
            changes.push(ledger::change(id.0, record.as_ref()));
        }
        for id in take(&mut self.unsaved.floors) {
            let Some(call) = self.calls.get_mut(&id) else {
                changes.push(ledger::change::<FloorRecord>(id.0, None));
                continue;
            };
            if !call.floor.take_changed() {
                continue;
            }
            let floor = call.floor.snapshot();
            if call.saved.as_ref() != Some(&floor) {
                call.saved = Some(floor.clone());
                let record = FloorRecord { epoch: epoch.clone(), floor };
                changes.push(ledger::change(id.0, Some(&record)));
            }
        }
    }

    /// Takes up stored calls on an empty switchboard, with no word to their members. Returns a
    /// line for each thing that could not be as it was, such as a leg whose address is now refused.
    pub fn restore(
        &mut self,
        records: &Records,
        epoch: Epoch,
        now: Time,
    ) -> Result<Vec<String>, Unrestored> {
        let calls: Vec<(u64, CallRecord)> = ledger::read(records)?;
        let legs: Vec<(u64, LegRecord)> = ledger::read(records)?;
        let floors: Vec<(u64, FloorRecord)> = ledger::read(records)?;
        let ids = calls.iter().map(|(id, _)| *id).chain(legs.iter().map(|(id, _)| *id));
        let last_id = ids.max().unwrap_or(0);
        let mut losses = Vec::new();

        for (id, call) in &calls {
            self.last_id = id.saturating_sub(1);
            losses.extend(self.restore_call(
                &call.name,
                call.spec.clone(),
                call.trunk.as_ref(),
                now,
            )?);
        }
        self.last_id = last_id;
        self.unsaved.epoch = Some(epoch.clone());
        for (id, leg) in legs {
            let what = format!("leg `{}` of {}", leg.name, leg.spec.user);
            match self.restore_leg(LegId(id), leg, now) {
                Ok(true) => continue,
                Ok(false) => losses.push(format!("{what} has other ports than it had")),
                Err(error @ (Error::Limit { .. } | Error::Host(_))) => return Err(error.into()),
                Err(error) => losses.push(format!("{what} is dropped: {error}")),
            }
            self.unsaved.leg(LegId(id));
        }
        self.events.clear();
        for (id, FloorRecord { epoch: then, floor }) in floors {
            let (old, new) = (Clock { origin: then.origin }, Clock { origin: epoch.origin });
            let shift = |at| if then.boot == epoch.boot { at } else { new.time(old.stamp(at)) };
            let snapshot = floor.translate(Some, shift);
            self.drive(CallId(id), now, |floor, _| floor.restore(snapshot, now));
            self.unsaved.floor(CallId(id));
        }
        for (id, call) in calls {
            for (name, spec) in call.bearers {
                if let Err(error) = self.put_bearer(call.name.as_str(), &name, spec, now) {
                    losses.push(format!("bearer `{name}` of `{}` is dropped: {error}", call.name));
                    self.unsaved.call(CallId(id));
                }
            }
            self.reconcile(CallId(id), now);
        }
        Ok(losses)
    }

    /// Tells the listeners of running bursts who get one stream which SSRC that has, as it may be
    /// another since the restart. Call it once the plane has taken over.
    pub fn announce_streams(&mut self, now: Time) {
        let is_affected = |(id, leg): &(&LegId, &Leg)| {
            let talkers = || self.calls[&leg.call].floor.talkers();
            leg.spec.continuous_stream
                && leg.spec.floor.is_some()
                && talkers().next().is_some()
                && talkers().all(|talker| talker.leg != **id)
        };
        let legs = self.legs.iter().filter(is_affected).map(|(&id, leg)| (leg.call, id));
        for (call, leg) in legs.collect::<Vec<_>>() {
            self.drive(call, now, |floor, _| floor.handle_reminder(leg, now));
        }
    }

    /// Returns whether the leg has the ports that it had.
    fn restore_leg(&mut self, id: LegId, leg: LegRecord, now: Time) -> Result<bool, Error> {
        let LegRecord { call, name, spec, placement, latching, shows_release_13 } = leg;
        let (call, profile) = (CallId(call), self.profile_of(&spec));
        if self.legs.len() >= self.limits.max_legs as usize {
            return Err(Error::limit("max_legs", self.limits.max_legs));
        }
        let held = self.calls.get_mut(&call).filter(|own| !own.legs.contains_key(&name));
        let held = held.ok_or_else(|| Error::Conflict("its call is not stored".into()))?;
        self.plane.restore_leg(call, id, &spec, placement.as_ref())?;
        self.plane.restore_latching(id, latching);
        held.legs.insert(name.clone(), id);
        self.legs.insert(
            id,
            Leg {
                name,
                call,
                spec,
                reception: None,
                presses: Default::default(),
                asked: None,
                asked_level: Default::default(),
                shows_release_13,
            },
        );
        self.publish_profile(id);
        self.drive(call, now, |floor, _| floor.rejoin(id, profile));
        Ok(self.plane.placement(id) == placement)
    }

    /// A grant does not wait for the disk, so the gates that were left may be newer than the store.
    /// They are what the members know of.
    fn reconcile(&mut self, id: CallId, now: Time) {
        let Some(call) = self.calls.get(&id) else { return };
        let talkers: Vec<LegId> = call.floor.talkers().map(|talker| talker.leg).collect();
        let is_shut = |leg: &&LegId| self.plane.left_gate(**leg).is_some_and(|until| until <= now);
        let finished: Vec<LegId> = talkers.iter().filter(is_shut).copied().collect();
        // A gate stays open a moment after a release, for the last packets.
        let after_tails = now + call.spec.floor.tail.duration();
        let is_granted = |leg: &&LegId| {
            // A trunk's heartbeat says who talks behind it.
            let is_trunk = call.floor.trunks().any(|(trunk, _)| trunk == **leg);
            !is_trunk && !talkers.contains(leg) && self.plane.left_gate(**leg) > Some(after_tails)
        };
        let granted: Vec<LegId> = call.legs.values().filter(is_granted).copied().collect();
        for leg in finished {
            self.drive(id, now, |floor, _| floor.handle_release(leg, now));
        }
        for leg in granted {
            self.drive(id, now, |floor, _| floor.handle_request(leg, Rank::HIGHEST, now));
        }
    }
}
