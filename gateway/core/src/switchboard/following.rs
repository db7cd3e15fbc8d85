//! For whoever manages the network's resources: which legs have changed, and moving them.

use std::collections::BTreeSet;

use super::{Seating, Switchboard};
use crate::bearer::is_managed;
use crate::plane::Plane;
use crate::spec::{CallSpec, LegSpec};
use crate::value::Name;
use crate::{CallId, Error, LegId, Time};

/// Legs by call and name. Nothing is noted until somebody follows.
pub(super) type Changed = Option<BTreeSet<(Name, Name)>>;

impl<P: Plane> Switchboard<P> {
    /// Has [`poll_changed`](Self::poll_changed) give every leg, and then each that changes.
    pub fn follow_legs(&mut self) {
        if self.changed.is_none() {
            self.changed = Some(BTreeSet::new());
            self.names.values().copied().collect::<Vec<_>>().into_iter().for_each(|id| {
                self.note_call(id);
            });
        }
    }

    /// The call and the name of a leg that has come, gone or changed, or whose call has.
    pub fn poll_changed(&mut self) -> Option<(Name, Name)> {
        self.changed.as_mut()?.pop_first()
    }

    /// Whether [`poll_changed`](Self::poll_changed) has more.
    pub fn has_changed(&self) -> bool {
        self.changed.as_ref().is_some_and(|changed| !changed.is_empty())
    }

    /// The settings of a call.
    pub fn call_spec(&self, call: &str) -> Option<&CallSpec> {
        Some(&self.calls[self.names.get(call)?].spec)
    }

    /// The settings of a leg.
    pub fn leg_spec(&self, call: &str, leg: &str) -> Option<&LegSpec> {
        Some(&self.legs[&self.leg_id(call, leg).ok()?.1].spec)
    }

    /// Each call that is on a bearer, with the bearer's name and the call's `media_port` there.
    pub fn carriages(&self) -> impl Iterator<Item = (&Name, &Name, u16)> {
        self.on_bearers.iter().map(|id| &self.calls[id]).flat_map(|call| {
            call.bearers.iter().map(|(name, bearer)| (&call.name, name, bearer.spec.media_port))
        })
    }

    /// Changes a leg's `bearer`, and nothing else.
    pub fn move_listener(
        &mut self,
        call: &str,
        leg: &Name,
        bearer: Option<Name>,
        now: Time,
    ) -> Result<(), Error> {
        let (call, id) = self.leg_id(call, leg.as_str())?;
        let spec = LegSpec { bearer, ..self.legs[&id].spec.clone() };
        spec.check(&self.calls[&call].spec)?;
        self.seat(call, id, leg, spec, Seating::default(), now)
    }

    /// Whoever puts a leg again does not know that it was moved to a managed bearer.
    pub(super) fn keeping_bearer(&self, leg: Option<LegId>, mut spec: LegSpec) -> LegSpec {
        if spec.bearer.as_ref().is_none_or(is_managed) {
            let before = leg.and_then(|id| self.legs[&id].spec.bearer.clone());
            spec.bearer = before.filter(|name| is_managed(name) && !spec.continuous_stream);
        }
        spec
    }

    pub(super) fn note_leg(&mut self, id: LegId) {
        if let Some((changed, leg)) = self.changed.as_mut().zip(self.legs.get(&id)) {
            changed.insert((self.calls[&leg.call].name.clone(), leg.name.clone()));
        }
    }

    pub(super) fn note_call(&mut self, id: CallId) {
        if let Some((changed, call)) = self.changed.as_mut().zip(self.calls.get(&id)) {
            changed.extend(call.legs.keys().map(|leg| (call.name.clone(), leg.clone())));
        }
    }
}
