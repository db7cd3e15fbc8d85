//! The bearers that calls are on.

use std::ops::Bound;

use super::{Call, Put, Switchboard, ssrc_of};
use crate::bearer::{BearerSpec, MAX_IN_ALL, MAX_PER_CALL, Mapping, Notice};
use crate::plane::{Plane, Subchannel};
use crate::value::Name;
use crate::view::BearerView;
use crate::{CallId, Error, Time};

#[derive(Debug)]
pub(super) struct Bearer {
    pub(super) spec: BearerSpec,
    pub(super) mapping: Mapping,
}

impl<P: Plane> Switchboard<P> {
    /// Puts a call on a bearer, or replaces the settings with which it is there. Either maps it.
    pub fn put_bearer(
        &mut self,
        call: &str,
        name: &Name,
        spec: BearerSpec,
        now: Time,
    ) -> Result<Put, Error> {
        let id = self.call_id(call)?;
        let call = &self.calls[&id];
        spec.check(&call.spec)?;
        let put = match call.bearers.get(name) {
            Some(before) if before.spec == spec => return Ok(Put::Replaced),
            Some(_) => Put::Replaced,
            None if call.bearers.len() >= MAX_PER_CALL => {
                return Err(Error::limit("bearers_per_call", MAX_PER_CALL));
            }
            None if self.bearer_count() >= MAX_IN_ALL => {
                return Err(Error::limit("bearers", MAX_IN_ALL));
            }
            None => Put::Created,
        };
        self.check_ports_are_free(id, name, &spec)?;
        if call.bearers.get(name).is_none_or(|before| !before.spec.is_sent_like(&spec)) {
            self.plane.put_bearer(id, name, &spec)?;
        }
        self.on_bearers.insert(id);
        self.unsaved.call(id);
        if let Some(call) = self.calls.get_mut(&id) {
            let mut mapping = Mapping::default();
            let notice = mapping.handle_traffic(&spec, now);
            call.bearers.insert(name.clone(), Bearer { spec, mapping });
            notice.inspect(|&notice| call.tell(id, name, notice, &mut self.plane));
        }
        self.drive(id, now, |_, _| {});
        Ok(put)
    }

    /// Takes a call off a bearer. The legs that listened there are on unicast from the next packet.
    pub fn remove_bearer(&mut self, call: &str, name: &str, now: Time) -> Result<(), Error> {
        let id = self.call_id(call)?;
        let (name, _) = self.calls[&id].bearer(name)?;
        self.drop_bearer(id, &name.clone());
        self.drive(id, now, |_, _| {});
        Ok(())
    }

    /// One bearer of a call.
    pub fn bearer(&self, call: &str, name: &str) -> Result<BearerView, Error> {
        let id = self.call_id(call)?;
        let view = self.view_bearer(id, self.calls[&id].bearer(name)?);
        view.ok_or_else(|| Error::Host("the data plane has lost the bearer".into()))
    }

    /// The bearers of a call whose names sort after `after`, in that order.
    pub fn bearers(
        &self,
        call: &str,
        after: &str,
    ) -> Result<impl Iterator<Item = BearerView>, Error> {
        let id = self.call_id(call)?;
        let following = (Bound::Excluded(after), Bound::Unbounded);
        let bearers = self.calls[&id].bearers.range::<str, _>(following);
        Ok(bearers.filter_map(move |bearer| self.view_bearer(id, bearer)))
    }

    /// How many bearers there are, in all calls.
    pub fn bearer_count(&self) -> usize {
        self.on_bearers.iter().map(|id| self.calls[id].bearers.len()).sum()
    }

    pub(super) fn drop_bearer(&mut self, id: CallId, name: &Name) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Some(bearer) = call.bearers.remove(name) else { return };
        self.unsaved.call(id);
        let farewell = call.datagram(id, &bearer.spec, Notice::Unmap);
        self.plane.remove_bearer(id, name, farewell.as_deref());
        if call.bearers.is_empty() {
            self.on_bearers.remove(&id);
        }
    }

    fn check_ports_are_free(
        &self,
        id: CallId,
        name: &Name,
        spec: &BearerSpec,
    ) -> Result<(), Error> {
        for other_id in &self.on_bearers {
            let (call, is_same_call) = (&self.calls[other_id], *other_id == id);
            for (other, bearer) in &call.bearers {
                let is_itself = is_same_call && other == name;
                if let Some(field) = spec.clash(&bearer.spec, is_same_call).filter(|_| !is_itself) {
                    let reason = format!(
                        "bearer `{other}` of call `{}` has this port, on the same TMGI or group",
                        call.name
                    );
                    return Err(Error::invalid(field, reason));
                }
            }
        }
        Ok(())
    }

    fn view_bearer(&self, call: CallId, (name, bearer): (&Name, &Bearer)) -> Option<BearerView> {
        let carriage = self.plane.carriage(call, name)?;
        Some(BearerView {
            name: name.clone(),
            spec: bearer.spec.clone(),
            sends_from: carriage.source,
            path: carriage.path,
            listeners: carriage.listeners,
            mapped: bearer.mapping.is_mapped(),
        })
    }
}

impl Call {
    /// Gives each bearer's mapping an input, and sends what follows from it.
    pub(super) fn drive_mappings(
        &mut self,
        id: CallId,
        plane: &mut impl Plane,
        input: impl Fn(&mut Mapping, &BearerSpec) -> Option<Notice>,
    ) {
        let step = |(name, bearer): (&Name, &mut Bearer)| {
            input(&mut bearer.mapping, &bearer.spec).map(|notice| (name.clone(), notice))
        };
        for (name, notice) in self.bearers.iter_mut().filter_map(step).collect::<Vec<_>>() {
            self.tell(id, &name, notice, plane);
        }
    }

    fn tell(&self, id: CallId, name: &Name, notice: Notice, plane: &mut impl Plane) {
        let subchannel = match notice {
            Notice::Map => Subchannel::GeneralPurpose,
            Notice::Unmap => Subchannel::Own,
        };
        if let Some(datagram) = self.datagram(id, &self.bearers[name].spec, notice) {
            plane.send_on_bearer(id, name, subchannel, &datagram);
        }
    }

    fn datagram(&self, id: CallId, spec: &BearerSpec, notice: Notice) -> Option<Vec<u8>> {
        Some(spec.message(notice, &self.spec.group)?.encode(ssrc_of(id, &self.name)))
    }

    fn bearer(&self, name: &str) -> Result<(&Name, &Bearer), Error> {
        let bearer = self.bearers.get_key_value(name);
        bearer.ok_or_else(|| Error::NotFound { what: "bearer", name: name.into() })
    }
}
