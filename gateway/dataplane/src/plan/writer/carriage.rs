//! Whether a bearer can be reached, and who sends to it.

use floorcast_core::CallId;
use floorcast_core::plane::Carriage;
use floorcast_core::value::Name;
use floorcast_plan::tables::{NONE, pack_mac};

use super::Writer;
use super::legs::{FLOOR, VOICE};
use crate::net::hops::Reach;
use crate::plan::course::{Course, multicast_mac};

impl Writer {
    pub fn carriage(&self, call: CallId, name: &Name) -> Option<Carriage> {
        let entry = self.bearer(call, name)?;
        let path = self.path(entry.course.served, self.bearer_reach(&entry.course));
        let listeners = self.listeners(call, name).filter(|leg| self.is_on_bearer(leg)).count();
        Some(Carriage { source: entry.course.source, path, listeners })
    }

    /// Looks again at each bearer whose course `has_changed`, and moves its listeners to suit.
    pub(super) fn review_bearers(&mut self, has_changed: impl Fn(&Course) -> bool) {
        let all = self.bearers.values().flatten();
        let affected = all.filter(|(_, entry)| has_changed(&entry.course));
        let affected = affected.map(|(name, entry)| (entry.call, name.clone(), entry.is_carrying));
        for (call, name, was_carrying) in affected.collect::<Vec<_>>() {
            if self.write_bearer_reach(call, &name) != was_carrying {
                self.write_listeners(call, &name);
            }
        }
    }

    /// Says who can send to a bearer, and returns whether it carries the call.
    pub(super) fn write_bearer_reach(&mut self, call: CallId, name: &Name) -> bool {
        let Some(entry) = self.bearer(call, name) else { return false };
        let reach = self.bearer_reach(&entry.course);
        let mac = self.wire_mac(entry.course.served, reach);
        for ((seat, _), channel) in
            entry.seats.iter().flat_map(|&seat| [(seat, VOICE), (seat, FLOOR)])
        {
            let row = self.memory.rows.at(seat.row);
            let index = row.destinations[channel][seat.place as usize].get();
            if index == NONE {
                continue;
            }
            let destination = self.memory.destinations.at(index);
            destination.resolving.set(reach.is_resolving.into());
            match (mac, entry.course.bmsc) {
                (Some(mac), Some(_)) => destination.mac.set(pack_mac(mac)),
                (Some(_), None) => {
                    destination.mac.set(pack_mac(multicast_mac(destination.remote.get().into())));
                }
                (None, _) => {}
            }
            seat.mark(&row.on_wire[channel], mac.is_some());
            seat.mark(&row.reachable[channel], reach.is_reachable);
        }
        // A next hop that has never answered may not be there at all.
        let is_carrying = reach.is_reachable && (!reach.is_resolving || reach.wire.is_some());
        if let Some(entry) = self.bearers.get_mut(&call).and_then(|all| all.get_mut(name)) {
            entry.is_carrying = is_carrying;
        }
        is_carrying
    }

    fn bearer_reach(&self, course: &Course) -> Reach {
        let link = &self.addresses.links[course.served.link as usize];
        course.trip().map(|trip| self.hops.reach(trip)).unwrap_or(Reach {
            is_reachable: link.has_carrier,
            is_resolving: false,
            wire: Some((link.index, multicast_mac(course.group))),
        })
    }
}
