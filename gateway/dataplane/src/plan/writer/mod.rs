//! Turning calls, legs and the arbiters' orders into records.
//!
//! The data planes read while this writes. A record is filled before anything points to it, and
//! every change that packets can see is a single store.

mod bearers;
mod capturing;
mod carriage;
mod inheritance;
mod latching;
mod legs;
mod listening;
mod protected;
mod readers;
mod tapping;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use floorcast_core::floor::{Hears, Override, Rank};
use floorcast_core::plane::{self, Activity, Bar, Gate, Path, Recipients, Standing};
use floorcast_core::spec::CallSpec;
use floorcast_core::value::Name;
use floorcast_core::{CallId, LegId, Time};
use floorcast_plan::job::{Audience, Envelope};
use floorcast_plan::tables::{Channel, NONE};
use floorcast_plan::{MILLISECOND, checksum};

use self::bearers::BearerEntry;
pub(super) use self::bearers::MOST_LINGERING;
pub(super) use self::latching::MOST_BARRED;
use self::legs::LegEntry;
use self::readers::Readership;
use self::tapping::Tap;
use super::memory::describe_link;
use super::pool::Pool;
use super::seating::Seating;
use super::{Capacity, Memory, Ports};
use crate::addresses::{Addresses, Served};
use crate::fast_path::Senders;
use crate::net::hops::{Hops, Reach, Trip};
use crate::tap::Taps;

#[derive(Debug)]
struct CallEntry {
    index: u32,
    legs: BTreeSet<LegId>,
    /// Those of them that name each bearer.
    listeners: BTreeMap<Name, BTreeSet<LegId>>,
    /// Whom its members hear by default, if it can have a dual floor.
    dual_floor: Option<Hears>,
    readers: Readership,
}

#[derive(Debug)]
pub struct Writer {
    memory: Arc<Memory>,
    /// The fast path's copy of the senders, if there is a fast path.
    fast_senders: Option<Box<dyn Senders>>,
    /// How many sources are barred in them.
    barred: usize,
    pub addresses: Addresses,
    pub hops: Hops,
    ports: Ports,
    seating: Seating,
    call_pool: Pool,
    leg_pool: Pool,
    destination_pool: Pool,
    calls: HashMap<CallId, CallEntry>,
    legs: HashMap<LegId, LegEntry>,
    bearers: HashMap<CallId, BTreeMap<Name, BearerEntry>>,
    /// Removed bearers, and when their records are freed; earliest first.
    lingering: VecDeque<(Time, BearerEntry)>,
    last_bearer_id: u64,
    taps: Arc<Taps>,
    tapped: HashMap<CallId, Tap>,
    /// Who must be told when a trip's route or next hop changes.
    travellers: BTreeSet<(Trip, LegId, usize)>,
}

impl Writer {
    pub fn new(
        memory: Arc<Memory>,
        fast_senders: Option<Box<dyn Senders>>,
        capacity: Capacity,
        addresses: Addresses,
        hops: Hops,
        ports: Ports,
        taps: Arc<Taps>,
    ) -> Self {
        Self {
            memory,
            fast_senders,
            barred: 0,
            addresses,
            hops,
            ports,
            seating: Seating::new(capacity.rows),
            call_pool: Pool::new(capacity.calls),
            leg_pool: Pool::new(capacity.legs),
            destination_pool: Pool::new(capacity.destinations),
            calls: HashMap::new(),
            legs: HashMap::new(),
            bearers: HashMap::new(),
            lingering: VecDeque::new(),
            last_bearer_id: bearers::IDS_FROM,
            taps,
            tapped: HashMap::new(),
            travellers: BTreeSet::new(),
        }
    }

    /// How many records of each table are in use.
    pub fn occupancy(&self) -> [(&'static str, (usize, usize)); 5] {
        [
            ("calls", self.call_pool.occupancy()),
            ("legs", self.leg_pool.occupancy()),
            ("rows", self.seating.pool.occupancy()),
            ("destinations", self.destination_pool.occupancy()),
            ("port_sets", self.ports.occupancy()),
        ]
    }

    pub fn set_dormant(&self, is_dormant: bool) {
        self.memory.links.iter().for_each(|link| link.dormant.set(is_dormant.into()));
    }

    pub fn put_call(&mut self, id: CallId, spec: &CallSpec, ssrc: u32, now: Time) {
        let entry = self.calls.entry(id).or_insert_with(|| CallEntry {
            index: self.call_pool.take(now),
            legs: BTreeSet::new(),
            listeners: BTreeMap::new(),
            dual_floor: None,
            readers: Readership::default(),
        });
        let had_dual_floor = entry.dual_floor.is_some();
        entry.dual_floor = (spec.floor.overriding == Override::Dual).then_some(spec.floor.hears);
        let has_new_hearing = entry.dual_floor.is_some() != had_dual_floor;
        let call = self.memory.calls.at(entry.index);
        let interval = |rate: u32| 1000 * MILLISECOND / u64::from(rate);
        call.voice_interval.set(interval(spec.max_packet_rate.get()));
        call.control_interval.set(interval(spec.max_floor_rate.get()));
        call.tos.set(spec.dscp.get() << 2);
        call.urgent_tos.set(spec.emergency_dscp.get() << 2);
        call.clock_rate.set(spec.clock_rate.get());
        call.ssrc.set(ssrc);
        call.tag.set((id.0 as u32).max(1));
        self.write_bearer_hearing(id);
        self.review_tap(id, spec, has_new_hearing);
    }

    pub fn remove_call(&mut self, id: CallId, now: Time) {
        self.remove_tap(id);
        let legs = self.calls.get(&id).map(|call| call.legs.clone());
        legs.into_iter().flatten().for_each(|leg| self.remove_leg(leg, now));
        self.free_bearers_of(id, now);
        if let Some(entry) = self.calls.remove(&id) {
            self.memory.calls.at(entry.index).tag.set(0);
            self.memory.calls.at(entry.index).mixed_until.set(0);
            self.call_pool.free(entry.index, now);
        }
    }

    /// `None` closes the gate. A `fresh` gate forgets the previous burst.
    pub fn set_gate(&mut self, leg: LegId, terms: Option<Gate>, fresh: bool) {
        let Some(entry) = self.legs.get(&leg) else { return };
        let (index, flag) = (entry.index, self.audience_flag(entry));
        let gate = &self.memory.legs.at(index).gate;
        let Some(terms) = terms else {
            gate.until.set(0);
            return self.note_gate(leg, false);
        };
        if fresh {
            gate.first.set(0);
        }
        gate.limit.set((Time::default() + terms.limit).0);
        gate.audience.set((audience(terms.audience) as u8 | flag).into());
        gate.urgent.set(terms.urgent.into());
        self.note_gate(leg, true);
        self.memory.legs.at(index).gate.until.set(terms.until.0);
    }

    pub fn activity(&self, leg: LegId) -> Option<Activity> {
        let gate = &self.memory.legs.at(self.legs.get(&leg)?.index).gate;
        let first = gate.first.get();
        (first != 0).then(|| Activity { first: Time(first), last: Time(gate.last.get()) })
    }

    /// A record that no voice has reached has 0.
    pub fn heard_ssrc(&self, leg: LegId) -> Option<u32> {
        let record = self.memory.legs.at(self.legs.get(&leg)?.index);
        Some(record.ssrc.get()).filter(|&ssrc| ssrc != 0 || record.gate.first.get() != 0)
    }

    pub fn set_standing(&mut self, leg: LegId, standing: Standing, now: Time) {
        self.note_standing(leg, standing, now);
        self.legs.entry(leg).and_modify(|entry| entry.standing = Some(standing));
        self.note_need(leg);
        self.legs.get(&leg).inspect(|entry| self.write_standing(entry));
    }

    pub fn set_bar(&self, call: CallId, bar: Bar) {
        if let Some(entry) = self.calls.get(&call) {
            let call = self.memory.calls.at(entry.index);
            call.indicator.set(if bar.indicator.is_normal() { 0 } else { bar.indicator.0.into() });
            call.bar.set(bar.rank.map_or(0, rank_number));
        }
    }

    /// Addresses a floor message; `None` if its one recipient has no floor address.
    pub fn envelope(
        &self,
        call: CallId,
        to: Recipients,
        message: &[u8],
        now: Time,
    ) -> Option<Envelope> {
        let (audience, leg) = match to {
            Recipients::Leg(leg) if self.legs.get(&leg)?.has_floor() => (Audience::Only, Some(leg)),
            Recipients::Leg(_) => return None,
            Recipients::Audience(part, except) => (audience(part), except),
        };
        Some(Envelope {
            leg_id: leg.map_or(0, |leg| leg.0),
            leg: leg.and_then(|leg| self.legs.get(&leg)).map_or(NONE, |entry| entry.index),
            audience: audience as u8,
            ..self.floor_envelope(call, message, now)?
        })
    }

    /// The envelope of a floor message for the whole call.
    fn floor_envelope(&self, call: CallId, message: &[u8], now: Time) -> Option<Envelope> {
        let index = self.calls.get(&call)?.index;
        let record = self.memory.calls.at(index);
        Some(Envelope {
            at: now.0,
            call: index,
            tag: record.tag.get(),
            len: message.len() as u32,
            sum: checksum::of_bytes(message).into(),
            channel: Channel::Floor as u8,
            tos: record.tos.get() as u8,
            ..Envelope::default()
        })
    }

    /// Catches up with the host's routes, neighbours and interfaces. Returns whether any
    /// interface has changed.
    pub fn follow_network(&mut self, now: Time) -> bool {
        let changes = self.hops.follow(now);
        let has_changed = !changes.interfaces.is_empty();
        for interface in changes.interfaces {
            let mut links = self.addresses.links.iter_mut().zip(self.memory.links.iter());
            if let Some((known, record)) = links.find(|(known, _)| known.index == interface.index) {
                describe_link(record, &interface);
                *known = interface;
            }
        }
        for (leg, channel) in changes.trips.iter().flat_map(|&trip| self.travellers_on(trip)) {
            self.legs.get(&leg).inspect(|entry| self.write_reach(entry, channel));
        }
        if has_changed || !changes.trips.is_empty() {
            self.review_bearers(|course| {
                course.trip().map_or(has_changed, |trip| changes.trips.contains(&trip))
            });
        }
        has_changed
    }

    /// The next hop's MAC address, if a fast path serves the interface that leads to it.
    fn wire_mac(&self, served: Served, reach: Reach) -> Option<[u8; 6]> {
        let (link, (ifindex, mac)) = (&self.addresses.links[served.link as usize], reach.wire?);
        (self.fast_senders.is_some() && link.is_ethernet && link.index == ifindex).then_some(mac)
    }

    fn path(&self, served: Served, reach: Reach) -> Path {
        let is_dormant = self.memory.links.at(served.link).dormant.get() != 0;
        match reach {
            _ if !reach.is_reachable => Path::Unreachable,
            _ if !is_dormant && self.wire_mac(served, reach).is_some() => Path::Fast,
            _ if reach.is_resolving => Path::Resolving,
            _ => Path::Socket,
        }
    }

    fn stop_travelling(&mut self, trip: Trip, traveller: LegId, channel: usize) {
        self.travellers.remove(&(trip, traveller, channel));
        if self.travellers_on(trip).next().is_none() {
            self.hops.unwatch(trip);
        }
    }

    fn travellers_on(&self, trip: Trip) -> impl Iterator<Item = (LegId, usize)> {
        let all = self.travellers.range((trip, LegId(0), 0)..=(trip, LegId(u64::MAX), usize::MAX));
        all.map(|&(_, leg, channel)| (leg, channel))
    }
}

fn audience(audience: plane::Audience) -> Audience {
    match audience {
        plane::Audience::Everyone => Audience::Everyone,
        plane::Audience::OfOverriding => Audience::OfOverriding,
        plane::Audience::OfOverridden => Audience::OfOverridden,
    }
}

/// Orders as ranks do, and is never 0.
fn rank_number(rank: Rank) -> u32 {
    1 + ((rank.level as u32) << 8 | u32::from(rank.priority))
}
