//! The trunks of calls: who may be at their far end, and the way in and out for adapters.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, SocketAddr};

use floorcast_wire::beat::Beat;
use floorcast_wire::floor::Message;

use super::{Call, Leg, Switchboard};
use crate::floor::{Profile, Uplink};
use crate::plane::{Placement, Plane};
use crate::spec::{CallSpec, Latch, LegSpec};
use crate::trunk::{TrunkMessage, Trunking, Upstream};
use crate::value::Name;
use crate::view::{TrunkLegView, TrunkView};
use crate::{CallId, Error, LegId, Time};

/// What events and views call the leg that stands for the upstream.
pub(super) const UPSTREAM: &str = "upstream";
/// That leg is numbered after its call, so it has the same number after a restart.
const UPLINKS_FROM: u64 = 1 << 51;
/// The most messages that wait for adapters; the oldest gives way.
pub(super) const MOST_FOR_ADAPTERS: usize = 16_384;

/// Tells whether a host may be at the far end of a trunk.
pub(super) struct Peers(Box<dyn Fn(IpAddr) -> bool + Send>);

impl Default for Peers {
    fn default() -> Self {
        Self(Box::new(|_| true))
    }
}

impl fmt::Debug for Peers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Peers")
    }
}

impl Peers {
    /// An unspecified address is a placeholder, with which nothing is exchanged.
    fn check(
        &self,
        fields: [&'static str; 2],
        addresses: [Option<SocketAddr>; 2],
    ) -> Result<(), Error> {
        for (field, address) in fields.into_iter().zip(addresses) {
            let ip = address.map(|address| address.ip().to_canonical());
            if ip.is_some_and(|ip| !ip.is_unspecified() && !self.0(ip)) {
                return Err(Error::invalid(field, "the address is outside `trunk_peer`"));
            }
        }
        Ok(())
    }

    fn check_leg(&self, spec: &LegSpec) -> Result<(), Error> {
        if spec.latch == Latch::Any {
            return Err(Error::invalid("latch", "a trunk must come from a known host"));
        }
        self.check(["media", "floor"], [Some(spec.media), spec.floor])
    }
}

impl<P: Plane> Switchboard<P> {
    /// Allows trunks only with these hosts, and not with any that a call or a leg names.
    pub fn restrict_trunks(&mut self, is_peer: impl Fn(IpAddr) -> bool + Send + 'static) {
        self.peers = Peers(Box::new(is_peer));
    }

    /// The next floor message for a trunk that an adapter carries.
    pub fn poll_trunk_message(&mut self) -> Option<TrunkMessage> {
        self.for_adapters.pop_front()
    }

    /// A floor message from such a trunk: up from a leg, or with `None` down from the upstream.
    pub fn handle_trunk_message(
        &mut self,
        call: &str,
        leg: Option<&str>,
        message: &Message,
        now: Time,
    ) -> Result<(), Error> {
        let (call, leg) = self.adapter_trunk(call, leg)?;
        self.drive(call, now, |floor, _| floor.handle_message(leg, message, now));
        Ok(())
    }

    /// Whether such a trunk works. Nothing but its adapter watches it.
    pub fn set_trunk_state(
        &mut self,
        call: &str,
        leg: Option<&str>,
        is_up: bool,
        now: Time,
    ) -> Result<(), Error> {
        let (call, leg) = self.adapter_trunk(call, leg)?;
        self.drive(call, now, |floor, _| floor.handle_trunk_state(leg, is_up, now));
        Ok(())
    }

    /// A call's upstream is known to be gone, so its timeout need not be waited for.
    pub(crate) fn cut_upstream(&mut self, call: &str, now: Time) {
        let Ok(id) = self.call_id(call) else { return };
        if let Some(leg) = self.calls[&id].floor.upstream() {
            self.drive(id, now, |floor, _| floor.handle_trunk_state(leg, false, now));
        }
    }

    fn adapter_trunk(&self, call: &str, leg: Option<&str>) -> Result<(CallId, LegId), Error> {
        let id = self.call_id(call)?;
        let Call { spec, floor, .. } = &self.calls[&id];
        let trunk = match leg {
            Some(leg) => Some(self.leg_id(call, leg)?.1)
                .filter(|leg| self.legs[leg].spec.trunk == Trunking::Adapter),
            None => floor.upstream().filter(|_| spec.upstream.iter().any(|own| own.adapter)),
        };
        trunk.map(|leg| (id, leg)).ok_or_else(|| Error::Conflict("no adapter carries that".into()))
    }

    pub(super) fn check_trunk_leg(&self, spec: &LegSpec) -> Result<(), Error> {
        match spec.trunk {
            Trunking::On | Trunking::Adapter => self.peers.check_leg(spec),
            Trunking::Auto | Trunking::Off => Ok(()),
        }
    }

    /// A leg that is no peer is no trunk, whatever it was before.
    pub(super) fn profile_of(&self, spec: &LegSpec) -> Profile {
        let trunk = self.peers.check_leg(spec).map_or(Trunking::Off, |()| spec.trunk);
        Profile { trunk, ..spec.profile() }
    }

    /// Takes up a stored call. If its upstream is now refused, it waits for another, and the
    /// answer says why.
    pub(super) fn restore_call(
        &mut self,
        name: &Name,
        mut spec: CallSpec,
        trunk: Option<&Placement>,
        now: Time,
    ) -> Result<Option<String>, Error> {
        let last_id = self.last_id;
        match (self.place_call(name, spec.clone(), trunk, now), &mut spec.upstream) {
            (Err(error @ Error::Invalid { .. }), Some(upstream)) => {
                let nowhere = SocketAddr::from(([0; 4], 0));
                (upstream.media, upstream.via) = (nowhere, None);
                upstream.floor = upstream.floor.and(Some(nowhere));
                self.last_id = last_id;
                self.put_call(name, spec, now)?;
                Ok(Some(format!("call `{name}` has lost its upstream: {error}")))
            }
            (outcome, _) => outcome.map(|_| None),
        }
    }

    pub(super) fn on_beat(&mut self, id: LegId, beat: &Beat, now: Time) {
        let leg = &self.legs[&id];
        if self.peers.check_leg(&leg.spec).is_ok() {
            self.drive(leg.call, now, |floor, _| floor.handle_beat(id, beat, now));
        }
    }

    /// Gives the data plane the leg that a call's settings need for their upstream. If that fails,
    /// the plane's call is as it was before those settings.
    pub(super) fn put_uplink(
        &mut self,
        id: CallId,
        spec: &CallSpec,
        ssrc: u32,
        had: Option<&Placement>,
    ) -> Result<Option<Uplink>, Error> {
        let outcome = self.seat_uplink(id, spec, ssrc, had);
        match (&outcome, self.calls.get(&id)) {
            (Ok(_), _) => {}
            (Err(_), Some(call)) => self.plane.put_call(id, &call.spec, ssrc)?,
            (Err(_), None) => self.plane.remove_call(id),
        }
        outcome
    }

    fn seat_uplink(
        &mut self,
        call: CallId,
        spec: &CallSpec,
        ssrc: u32,
        had: Option<&Placement>,
    ) -> Result<Option<Uplink>, Error> {
        let Some(upstream) = &spec.upstream else { return Ok(None) };
        let fields = ["upstream.media", "upstream.floor"];
        self.peers.check(fields, [Some(upstream.media), upstream.floor])?;
        let existing = self.calls.get(&call).and_then(|call| call.floor.upstream());
        if existing.is_none() && self.legs.len() >= self.limits.max_legs as usize {
            return Err(Error::limit("max_legs", self.limits.max_legs));
        }
        let leg = LegId(UPLINKS_FROM + call.0);
        let leg_spec = upstream.leg(&spec.group);
        let placed = match had {
            Some(_) => self.plane.restore_leg(call, leg, &leg_spec, had),
            None => self.plane.put_leg(call, leg, &leg_spec),
        };
        placed.map_err(|error| match error {
            Error::Invalid { field: "floor", reason } => Error::invalid(fields[1], reason),
            Error::Invalid { field: "via", reason } => Error::invalid("upstream.via", reason),
            Error::Invalid { reason, .. } => Error::invalid(fields[0], reason),
            other => other,
        })?;
        let name = UPSTREAM.parse().map_err(|why: &str| Error::Host(why.into()))?;
        let entry = Leg {
            name,
            call,
            spec: leg_spec,
            reception: None,
            presses: Default::default(),
            asked: None,
            asked_level: Default::default(),
            shows_release_13: false,
        };
        self.legs.insert(leg, entry);
        // Two gateways may give a call the same SSRC, but no two trunks have the same two ends.
        let own = self.plane.connection(leg).map(|connection| connection.gateway_floor);
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let node = hasher.hash_one((own, upstream.floor, ssrc)) as u32;
        // To the floor, a new key is no change.
        let keyless = Upstream { floor_key: None, ..upstream.clone() };
        Ok(Some(Uplink { leg, spec: keyless, node, rate: spec.max_floor_rate.get() }))
    }

    /// Attaches a call's floor to its upstream, or lets go of the one it had.
    pub(super) fn link_floor(&mut self, id: CallId, link: Option<Uplink>, now: Time) {
        let dropped = self.calls[&id].floor.upstream().filter(|_| link.is_none());
        self.drive(id, now, |floor, _| floor.handle_upstream(link, now));
        if let Some(leg) = dropped {
            self.legs.remove(&leg);
            self.plane.remove_leg(leg);
        }
    }

    pub(super) fn view_trunk(&self, call: &Call) -> Option<TrunkView> {
        let connection = self.plane.connection(call.floor.upstream()?)?;
        Some(TrunkView {
            media: connection.gateway_media,
            floor: connection.gateway_floor,
            state: call.floor.upstream_state()?,
            path: connection.path,
        })
    }

    pub(super) fn view_trunk_legs(&self, call: &Call) -> Vec<TrunkLegView> {
        let view = |(leg, state)| TrunkLegView { leg: self.legs[&leg].name.clone(), state };
        call.floor.trunks().map(view).collect()
    }
}
