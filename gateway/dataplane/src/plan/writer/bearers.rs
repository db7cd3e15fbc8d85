//! A bearer's records: a row to itself, with a seat for the call's own subchannel and one for the
//! general purpose subchannel. Each seat has a leg record, by which a message is addressed to it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floorcast_core::floor::Hears;
use floorcast_core::plane::Subchannel;
use floorcast_core::spec::{BearerSpec, Latch};
use floorcast_core::value::Name;
use floorcast_core::{CallId, Error, LegId, Time};
use floorcast_plan::job::{Audience, Envelope};
use floorcast_plan::tables::{Destination, NONE};

use super::Writer;
use super::legs::{FLOOR, VOICE, numbering};
use crate::plan::course::Course;
use crate::plan::ports::{Lease, OFFSETS, Wish};
use crate::plan::seating::{Seat, Section};

/// How long a removed bearer goes on carrying the packets that came before its removal.
const LINGER: Duration = Duration::from_secs(1);
/// The most that linger at once.
pub const MOST_LINGERING: usize = 128;
/// The ids of bearers' leg records are above this, where the core's never reach.
pub(super) const IDS_FROM: u64 = 1 << 63;

#[derive(Debug)]
pub(super) struct BearerEntry {
    id: LegId,
    pub(super) call: CallId,
    pub(super) course: Course,
    lease: Lease,
    /// By [`Subchannel`]: its seat and its leg record.
    pub(super) seats: [(Seat, u32); 2],
    destinations: Vec<u32>,
    /// Whether its listeners can do without unicast.
    pub(super) is_carrying: bool,
    pub(super) is_protected: bool,
}

impl Writer {
    pub fn put_bearer(
        &mut self,
        call: CallId,
        name: &Name,
        spec: &BearerSpec,
        now: Time,
    ) -> Result<(), Error> {
        let unknown = || Error::Host("the data plane has lost the call".into());
        let call_index = self.calls.get(&call).ok_or_else(unknown)?.index;
        let current = self.bearer(call, name).map(|old| old.course.served);
        let course = Course::plot(&self.addresses, &mut self.hops.netlink, spec, current)?;
        let lease = self.lease_for(&course, call_index, now)?;

        // Nothing fails from here on.
        self.last_bearer_id += 1;
        let id = LegId(self.last_bearer_id);
        let section = Section {
            call: call_index,
            link: course.served.link,
            ipv6: course.served.address.local.is_ipv6(),
            bearer: Some((id, course.inner_len())),
        };
        let seats = [(); 2].map(|()| {
            let leg = self.new_leg_record(id, call_index, now);
            let seat = self.seating.take(&self.memory, section, now);
            self.memory.legs.at(leg).seat.set(seat.number());
            (seat, leg)
        });
        if let Some(trip) = course.trip() {
            self.hops.watch(trip, now);
            self.travellers.insert((trip, id, VOICE));
        }
        let (destinations, is_protected) = (Vec::new(), spec.floor_key.is_some());
        let mut entry = BearerEntry {
            id,
            call,
            course,
            lease,
            seats,
            destinations,
            is_carrying: false,
            is_protected,
        };
        self.seat_destinations(&mut entry, spec, now);
        let old = self.bearers.entry(call).or_default().insert(name.clone(), entry);
        self.write_bearer_hearing(call);
        self.write_bearer_form(call, name);
        self.write_bearer_reach(call, name);
        let (seat, _) = seats[Subchannel::Own as usize];
        let listening = &self.memory.rows.at(seat.row).listening;
        seat.mark(&listening[VOICE], true);
        seat.mark(&listening[FLOOR], !is_protected);
        self.write_listeners(call, name);
        old.into_iter().for_each(|old| self.close_bearer(old));
        Ok(())
    }

    pub fn remove_bearer(&mut self, call: CallId, name: &Name) {
        let Some(bearers) = self.bearers.get_mut(&call) else { return };
        let old = bearers.remove(name);
        self.write_listeners(call, name);
        old.into_iter().for_each(|old| self.close_bearer(old));
    }

    /// Addresses a message to one subchannel of a bearer.
    pub fn bearer_envelope(
        &self,
        (call, name): (CallId, &Name),
        subchannel: Subchannel,
        message: &[u8],
        now: Time,
    ) -> Option<Envelope> {
        let entry = self.bearer(call, name)?;
        let (_, leg) = entry.seats[subchannel as usize];
        let unaddressed = self.floor_envelope(call, message, now)?;
        Some(Envelope { leg, leg_id: entry.id.0, audience: Audience::Only as u8, ..unaddressed })
    }

    /// When [`Self::free_closed_bearers`] has work.
    pub fn next_bearer_deadline(&self) -> Option<Time> {
        self.lingering.front().map(|&(until, _)| until)
    }

    pub fn free_closed_bearers(&mut self, now: Time) {
        while let Some((_, entry)) = self.lingering.pop_front_if(|(until, _)| *until <= now) {
            self.free_bearer(entry, now);
        }
    }

    pub(super) fn bearer(&self, call: CallId, name: &Name) -> Option<&BearerEntry> {
        self.bearers.get(&call)?.get(name)
    }

    pub(super) fn free_bearers_of(&mut self, call: CallId, now: Time) {
        let open = self.bearers.remove(&call).unwrap_or_default().into_values();
        let (closed, others): (Vec<_>, Vec<_>) =
            self.lingering.drain(..).partition(|(_, entry)| entry.call == call);
        self.lingering = others.into();
        for entry in open.chain(closed.into_iter().map(|(_, entry)| entry)) {
            self.free_bearer(entry, now);
        }
    }

    /// During a dual floor a bearer carries whom the call's members hear by default.
    pub(super) fn write_bearer_hearing(&self, call: CallId) {
        let hears = self.calls.get(&call).and_then(|call| call.dual_floor);
        for entry in self.bearers.get(&call).into_iter().flat_map(|bearers| bearers.values()) {
            let (seat, _) = entry.seats[Subchannel::Own as usize];
            let row = self.memory.rows.at(seat.row);
            seat.mark(&row.deaf_to_overriding, hears == Some(Hears::Overridden));
            seat.mark(&row.deaf_to_overridden, hears == Some(Hears::Overriding));
        }
    }

    /// A bearer receives nothing, so it shares ports with anyone.
    fn lease_for(&mut self, course: &Course, call: u32, now: Time) -> Result<Lease, Error> {
        let wish =
            Wish { served: course.served, call, client: [None; 2], latch: Latch::Off, had: None };
        let lease = self.ports.lease(&wish, None, now)?;
        let local = course.served.address.local;
        let verdict = match course.bmsc {
            Some(bmsc) => self.vet(local, bmsc).map_err(|reason| Error::invalid("bmsc", reason)),
            None => {
                let link = &self.addresses.links[course.served.link as usize];
                self.ports.allow_multicast(&lease, link.index)
            }
        };
        verdict.inspect_err(|_| self.ports.release(&lease, now)).map(|()| lease)
    }

    fn seat_destinations(&mut self, entry: &mut BearerEntry, spec: &BearerSpec, now: Time) {
        let streams = [
            (Subchannel::Own, VOICE, Some(spec.media())),
            (Subchannel::Own, FLOOR, Some(spec.floor())),
            (Subchannel::GeneralPurpose, FLOOR, spec.control()),
        ];
        let course = entry.course;
        for (subchannel, channel, group) in streams {
            let Some(group) = group else { continue };
            let mut record = |local: IpAddr, remote: SocketAddr, inner| {
                let index = self.destination_pool.take(now);
                let (record, port) = (self.memory.destinations.at(index), entry.lease.base);
                record.local.set(local.into());
                record.remote.set(remote.ip().into());
                record.ports.set(Destination::pack_ports(port + OFFSETS[channel], remote.port()));
                let is_voice = channel == VOICE;
                record.rewrite.set(if is_voice {
                    numbering(spec.payload_types, false).0
                } else {
                    0
                });
                record.inner.set(inner);
                entry.destinations.push(index);
                index
            };
            let mut index = record(course.source, group, NONE);
            if let Some(bmsc) = course.bmsc {
                index = record(course.served.address.local, bmsc, index);
            }
            let (seat, _) = entry.seats[subchannel as usize];
            self.memory.rows.at(seat.row).destinations[channel][seat.place as usize].set(index);
        }
    }

    /// A packet that has passed the listeners' rows may not have come to this one yet, so the row
    /// stays for those that arrived before now. The clock is read after the listeners were moved.
    fn close_bearer(&mut self, entry: BearerEntry) {
        let (now, (seat, _)) = (crate::now(), entry.seats[0]);
        self.memory.rows.at(seat.row).closed_at.set(now.0);
        self.lingering.push_back((now + LINGER, entry));
        if self.lingering.len() > MOST_LINGERING
            && let Some((_, oldest)) = self.lingering.pop_front()
        {
            self.free_bearer(oldest, now);
        }
    }

    fn free_bearer(&mut self, entry: BearerEntry, now: Time) {
        for (seat, leg) in entry.seats {
            self.memory.legs.at(leg).id.set(0);
            self.seating.free(&self.memory, seat, now);
            self.leg_pool.free(leg, now);
        }
        entry.destinations.iter().for_each(|&index| self.destination_pool.free(index, now));
        if let Some(trip) = entry.course.trip() {
            self.stop_travelling(trip, entry.id, VOICE);
        }
        self.ports.release(&entry.lease, now);
    }
}
