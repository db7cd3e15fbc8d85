//! A leg's records: who it is as a sender, and where it sits and is sent to as a listener.

use std::net::{IpAddr, SocketAddr};

use floorcast_core::coding::Coding;
use floorcast_core::plane::{Connection, Delivery, Latching, Placement, Standing};
use floorcast_core::spec::{FloorProfile, Latch, LegSpec, PayloadTypes};
use floorcast_core::value::{Bounded, Name};
use floorcast_core::{CallId, Error, LegId, Time};
use floorcast_plan::rewrite::Rewrite;
use floorcast_plan::tables::{Address, Channel, Destination, NONE, Source, pack_mac};

use super::{MOST_BARRED, Writer};
use crate::net::hops::Trip;
use crate::plan::ports::{Lease, OFFSETS, Wish};
use crate::plan::seating::{Seat, Section};

pub(super) const VOICE: usize = Channel::Voice as usize;
pub(super) const FLOOR: usize = Channel::Floor as usize;
const FIELDS: [&str; 2] = ["media", "floor"];

/// Arrays of two go by channel.
#[derive(Debug, Clone)]
pub(super) struct LegEntry {
    pub(super) id: LegId,
    pub(super) call: CallId,
    pub(super) index: u32,
    pub(super) lease: Lease,
    pub(super) seat: Seat,
    /// The bearer that it names, which the call may not have.
    pub(super) bearer: Option<Name>,
    /// It has a floor key, so the plan must send it no floor message.
    pub(super) is_protected: bool,
    pub(super) latch: Latch,
    rewrite: Rewrite,
    /// Its own codec, and its own number for speech.
    pub(super) coding: Option<Coding>,
    pub(super) speech: Option<Bounded<0, 127>>,
    pub(super) is_continuous: bool,
    pub(super) profile: FloorProfile,
    pub(super) signalled: [Option<SocketAddr>; 2],
    /// Where it has latched.
    pub(super) latched: [Option<SocketAddr>; 2],
    pub(super) latching: Latching,
    /// The former sources that it has barred in the table of senders.
    pub(super) barred: Vec<Source>,
    destinations: [u32; 2],
    pub(super) standing: Option<Standing>,
}

impl LegEntry {
    pub(super) fn has_voice(&self) -> bool {
        self.signalled[VOICE].is_some()
    }

    pub(super) fn has_floor(&self) -> bool {
        self.signalled[FLOOR].is_some()
    }

    /// Where a channel is sent. Until it has latched itself, it is best guessed to be on the host
    /// that the other channel was heard from.
    pub(super) fn remote(&self, channel: usize) -> Option<SocketAddr> {
        let signalled = self.signalled[channel]?;
        let shares_host =
            self.signalled[1 - channel].is_some_and(|other| other.ip() == signalled.ip());
        let heard = self.heard(1 - channel).filter(|_| shares_host);
        self.heard(channel)
            .or(Some(SocketAddr::new(heard.unwrap_or(signalled).ip(), signalled.port())))
    }

    pub(super) fn source(&self, channel: usize) -> Option<Source> {
        let signalled = self.signalled[channel]?;
        let (address, port) = match (self.latched[channel], self.latch) {
            (Some(latched), _) => (latched.ip().into(), latched.port()),
            (None, Latch::Off) => (signalled.ip().into(), signalled.port()),
            (None, Latch::Port) => (signalled.ip().into(), 0),
            (None, Latch::Any) => (Address::default(), 0),
        };
        Some(Source { address, port, gateway_port: self.gateway_port(channel) })
    }

    /// Its keys in the table of senders, the wildcards before the sources that they must miss.
    fn senders(&self) -> impl Iterator<Item = Source> {
        let own = [VOICE, FLOOR].into_iter().filter_map(|channel| self.source(channel));
        own.chain(self.barred.iter().copied())
    }

    pub(super) fn gateway_port(&self, channel: usize) -> u16 {
        self.lease.base + OFFSETS[channel]
    }

    fn trip(&self, channel: usize) -> Option<Trip> {
        Some(Trip { remote: self.remote(channel)?.ip(), local: self.lease.served.address.local })
    }
}

/// A listener's own numbers, and its stream option.
pub(super) fn numbering(types: PayloadTypes, continuous: bool) -> Rewrite {
    let number = |number: Option<Bounded<0, 127>>| number.map(|number| number.get() as u8);
    Rewrite::new(number(types.speech), number(types.dtmf), continuous)
}

impl Writer {
    pub fn put_leg(
        &mut self,
        call: CallId,
        id: LegId,
        spec: &LegSpec,
        had: Option<&Placement>,
        now: Time,
    ) -> Result<(), Error> {
        let unknown = || Error::Host("the data plane has lost the call".into());
        let call_index = self.calls.get(&call).ok_or_else(unknown)?.index;
        let old = self.legs.get(&id).cloned();
        let signalled = [Some(spec.media), spec.floor].map(|address| {
            let address =
                address.map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()));
            address.filter(|address| !address.ip().is_unspecified())
        });
        let held = old.as_ref().map(|old| &old.lease);
        let lease = self.lease(call_index, spec, signalled, held, had, now)?;

        // Nothing fails from here on.
        let section = Section {
            call: call_index,
            link: lease.served.link,
            ipv6: lease.served.address.local.is_ipv6(),
            bearer: None,
        };
        let kept_seat = old.as_ref().map(|old| old.seat).filter(|seat| seat.section == section);
        let kept_latch = |channel: usize| {
            let same = |old: &&LegEntry| {
                (old.signalled[channel], old.latch, old.lease.base)
                    == (signalled[channel], spec.latch, lease.base)
            };
            let stored = had.filter(|had| had.gateway.port() == lease.base).map(|had| had.latched);
            old.as_ref().filter(same).map(|old| old.latched).or(stored)?[channel]
        };
        let of_codec = spec.codec.map(|own| Bounded::clamped(own.payload_type.into()));
        let speech = spec.payload_types.speech.or(of_codec);
        let entry = LegEntry {
            id,
            call,
            index: old
                .as_ref()
                .map_or_else(|| self.new_leg_record(id, call_index, now), |old| old.index),
            seat: kept_seat.unwrap_or_else(|| self.seating.take(&self.memory, section, now)),
            is_protected: spec.floor_key.is_some(),
            latch: spec.latch,
            bearer: spec.bearer.clone(),
            rewrite: numbering(
                PayloadTypes { speech, ..spec.payload_types },
                spec.continuous_stream,
            )
            .keyed(spec.talk_key.is_some()),
            coding: spec.codec,
            speech,
            is_continuous: spec.continuous_stream,
            profile: old.as_ref().map_or(spec.floor_profile, |old| old.profile),
            signalled,
            latched: [VOICE, FLOOR].map(kept_latch),
            latching: old
                .as_ref()
                .map(|old| old.latching_after(signalled, spec.latch))
                .unwrap_or_default(),
            barred: Vec::new(),
            destinations: [NONE; 2],
            standing: old.as_ref().and_then(|old| old.standing),
            lease,
        };
        if had.is_some() {
            // Its stream's numbers begin again, unless they are inherited, so it is a new source.
            let ssrc = &self.memory.legs.at(entry.index).stream.ssrc;
            ssrc.set(ssrc.get() ^ (now.0 >> 10) as u32);
        }
        if let Some(moved) = old.as_ref().filter(|old| old.call != call) {
            self.calls.entry(moved.call).and_modify(|call| _ = call.legs.remove(&id));
            self.memory.legs.at(moved.index).call.set(call_index);
            self.forget_leg(moved.call, id);
        }
        self.calls.entry(call).and_modify(|call| _ = call.legs.insert(id));
        old.iter().for_each(|old| self.note_listener(old, false));
        self.note_listener(&entry, true);
        self.replace(old, entry, now);
        self.note_need(id);
        Ok(())
    }

    pub fn remove_leg(&mut self, id: LegId, now: Time) {
        let Some(entry) = self.legs.remove(&id) else { return };
        let record = self.memory.legs.at(entry.index);
        record.gate.until.set(0);
        record.id.set(0);
        self.seating.free(&self.memory, entry.seat, now);
        self.retire(&entry, None, now);
        self.note_listener(&entry, false);
        self.ports.release(&entry.lease, now);
        self.leg_pool.free(entry.index, now);
        self.forget_leg(entry.call, id);
        self.calls.entry(entry.call).and_modify(|call| _ = call.legs.remove(&id));
    }

    pub fn connection(&self, id: LegId) -> Option<Connection> {
        let entry = self.legs.get(&id)?;
        let gateway = |channel| {
            SocketAddr::new(entry.lease.served.address.advertised, entry.gateway_port(channel))
        };
        let reach = entry.trip(VOICE).map(|trip| self.hops.reach(trip)).unwrap_or_default();
        Some(Connection {
            gateway_media: gateway(VOICE),
            gateway_floor: gateway(FLOOR),
            client_media: entry.remote(VOICE),
            client_floor: entry.remote(FLOOR),
            path: self.path(entry.lease.served, reach),
            delivery: if self.is_on_bearer(entry) { Delivery::Bearer } else { Delivery::Unicast },
        })
    }

    pub fn placement(&self, id: LegId) -> Option<Placement> {
        let LegEntry { lease, latched, .. } = self.legs.get(&id)?;
        let gateway = SocketAddr::new(lease.served.address.local, lease.base);
        Some(Placement { gateway, latched: *latched })
    }

    /// Vets a leg's addresses and finds it ports.
    fn lease(
        &mut self,
        call: u32,
        spec: &LegSpec,
        client: [Option<SocketAddr>; 2],
        held: Option<&Lease>,
        had: Option<&Placement>,
        now: Time,
    ) -> Result<Lease, Error> {
        let netlink = &mut self.hops.netlink;
        let host = client[VOICE].or(client[FLOOR]).map(|address| address.ip());
        let is_served = |ip: &_| self.addresses.served.iter().any(|own| own.address.local == *ip);
        let via = had.map(|had| had.gateway.ip()).filter(is_served).or(spec.via);
        let served = self.addresses.choose(netlink, host, via, held.map(|held| held.served))?;
        for (field, address) in FIELDS.into_iter().zip(client) {
            let Some(address) = address else { continue };
            self.vet(served.address.local, address)
                .map_err(|reason| Error::invalid(field, reason))?;
        }
        let had = had.map(|had| had.gateway.port());
        self.ports.lease(&Wish { served, call, client, latch: spec.latch, had }, held, now)
    }

    pub(super) fn vet(&mut self, local: IpAddr, client: SocketAddr) -> Result<(), &'static str> {
        let route = self.hops.preview(Trip { remote: client.ip(), local });
        self.addresses.vet(local, client, route, |address| self.ports.is_ours(address))
    }

    pub(super) fn new_leg_record(&mut self, id: LegId, call: u32, now: Time) -> u32 {
        let index = self.leg_pool.take(now);
        let record = self.memory.legs.at(index);
        for time in [&record.voice_due, &record.control_due, &record.stray_due, &record.gate.first]
        {
            time.set(0);
        }
        let stream = &record.stream;
        for word in [&stream.talker, &stream.burst, &stream.last_sequence, &stream.last_timestamp] {
            word.set(0);
        }
        stream.last_at.set(now.0);
        record
            .stream
            .ssrc
            .set(self.memory.calls.at(call).ssrc.get() ^ (id.0 as u32).wrapping_mul(0x9e37_79b9));
        record.refusal.set(0);
        record.ssrc.set(0);
        record.call.set(call);
        record.id.set(id.0);
        index
    }

    /// Publishes `entry`, and then takes down whatever only `old` used.
    pub(super) fn replace(&mut self, old: Option<LegEntry>, mut entry: LegEntry, now: Time) {
        let memory = self.memory.clone();
        let record = memory.legs.at(entry.index);
        record.numbering.set(entry.rewrite.0);
        record.has_floor.set(entry.floor_flags());
        // Before the new seat is heard, so that the leg is never in two.
        if let Some(moved) = old.as_ref().filter(|old| old.seat != entry.seat) {
            self.seating.free(&memory, moved.seat, now);
        }
        record.seat.set(entry.seat.number());
        // Before a wildcard could match them.
        let of_others = self.barred - old.as_ref().map_or(0, |old| old.barred.len());
        entry.barred = entry.sources_to_bar();
        entry.barred.truncate(MOST_BARRED as usize - of_others);
        self.barred += entry.barred.len();
        entry.barred.iter().for_each(|&source| self.set_sender(source, Some(NONE)));
        for channel in [VOICE, FLOOR] {
            entry.destinations[channel] = self.new_destination(&entry, channel, now);
            self.write_reach(&entry, channel);
            if let Some(source) = entry.source(channel) {
                self.set_sender(source, Some(entry.index));
            }
        }
        self.write_streams(&entry);
        self.write_standing(&entry);
        if let Some(old) = old {
            self.retire(&old, Some(&entry), now);
            if old.signalled[VOICE] != entry.signalled[VOICE] {
                // The first packet from the new address is news, whatever the old one has sent.
                record.stray_due.set(0);
            }
        }
        self.legs.insert(entry.id, entry);
    }

    fn new_destination(&mut self, entry: &LegEntry, channel: usize, now: Time) -> u32 {
        let (Some(remote), Some(trip)) = (entry.remote(channel), entry.trip(channel)) else {
            return NONE;
        };
        self.hops.watch(trip, now);
        self.travellers.insert((trip, entry.id, channel));
        let index = self.destination_pool.take(now);
        let record = self.memory.destinations.at(index);
        record.local.set(trip.local.into());
        record.remote.set(trip.remote.into());
        record.ports.set(Destination::pack_ports(entry.gateway_port(channel), remote.port()));
        record.rewrite.set(if channel == VOICE { entry.rewrite.0 } else { 0 });
        record.leg.set(entry.index);
        index
    }

    fn retire(&mut self, old: &LegEntry, successor: Option<&LegEntry>, now: Time) {
        for source in old.senders() {
            if successor.is_none_or(|new| new.senders().all(|kept| kept != source)) {
                self.set_sender(source, None);
            }
        }
        self.barred -= old.barred.len();
        for channel in [VOICE, FLOOR] {
            let Some(trip) = old.trip(channel) else { continue };
            self.destination_pool.free(old.destinations[channel], now);
            if successor.and_then(|new| new.trip(channel)) != Some(trip) {
                self.stop_travelling(trip, old.id, channel);
            }
        }
    }

    /// Seats a channel's destination and says who can send to it. A fast path is given the seat
    /// only while the destination has a MAC address.
    pub(super) fn write_reach(&self, entry: &LegEntry, channel: usize) {
        let (row, seat) = (self.memory.rows.at(entry.seat.row), entry.seat);
        let reach = entry.trip(channel).map(|trip| self.hops.reach(trip)).unwrap_or_default();
        let (index, mac) = (entry.destinations[channel], self.mac_on_wire(entry, channel));
        let destination = self.memory.destinations.at(index);
        destination.resolving.set(reach.is_resolving.into());
        match mac {
            Some(mac) => destination.mac.set(pack_mac(mac)),
            None => seat.mark(&row.on_wire[channel], false),
        }
        row.destinations[channel][seat.place as usize].set(index);
        seat.mark(&row.on_wire[channel], mac.is_some());
        seat.mark(&row.reachable[channel], reach.is_reachable);
    }

    fn mac_on_wire(&self, entry: &LegEntry, channel: usize) -> Option<[u8; 6]> {
        self.wire_mac(entry.lease.served, self.hops.reach(entry.trip(channel)?))
    }

    fn set_sender(&mut self, source: Source, leg: Option<u32>) {
        self.memory.set_sender(source, leg);
        if let Some(senders) = &mut self.fast_senders {
            senders.set(source, leg);
        }
    }
}
