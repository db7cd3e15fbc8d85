//! A data plane that only takes notes.

use std::collections::{BTreeMap, BTreeSet};

use floorcast_core::plane::{
    Activity, Carriage, Connection, Delivery, Order, Path, Plane, Recipients, Subchannel,
};
use floorcast_core::spec::{BearerSpec, CallSpec, LegSpec};
use floorcast_core::value::Name;
use floorcast_core::{CallId, Error, LegId};

#[derive(Debug, Default)]
pub struct Notes {
    pub calls: BTreeMap<CallId, CallSpec>,
    pub legs: BTreeMap<LegId, (CallId, LegSpec)>,
    pub bearers: BTreeMap<(CallId, Name), BearerSpec>,
    /// The legs that get what is sent to their call.
    listening: BTreeSet<LegId>,
    pub gates: BTreeSet<LegId>,
    /// Each datagram for a floor channel, after the port that it is for.
    pub datagrams: Vec<(u16, Vec<u8>)>,
    /// Which of several servers it is. Each leg then has ports of its own.
    pub site: Option<u8>,
}

impl Plane for Notes {
    fn put_call(&mut self, call: CallId, spec: &CallSpec, _: u32) -> Result<(), Error> {
        self.calls.insert(call, spec.clone());
        Ok(())
    }

    fn remove_call(&mut self, call: CallId) {
        self.calls.remove(&call);
        self.legs.retain(|_, (own, _)| *own != call);
        self.gates.retain(|leg| self.legs.contains_key(leg));
    }

    fn put_leg(&mut self, call: CallId, leg: LegId, spec: &LegSpec) -> Result<(), Error> {
        if spec.media.ip().is_multicast() {
            return Err(Error::invalid("media", "a leg cannot be a multicast address"));
        }
        self.legs.insert(leg, (call, spec.clone()));
        Ok(())
    }

    fn remove_leg(&mut self, leg: LegId) {
        self.legs.remove(&leg);
        self.gates.remove(&leg);
    }

    fn apply(&mut self, call: CallId, order: Order) {
        let (to, datagram) = match order {
            Order::OpenGate(leg, _) => return self.gates.extend([leg]),
            Order::CloseGate(leg) => return self.gates.retain(|&open| open != leg),
            Order::Standing(leg, standing) if standing.notices => {
                return self.listening.extend([leg]);
            }
            Order::Standing(leg, _) => return self.listening.retain(|&own| own != leg),
            Order::Send(to, message) => (to, message.encode()),
            Order::Transmit(to, datagram) => (to, datagram),
            _ => return,
        };
        let legs = self.legs.iter().filter(|&(&leg, (own, _))| match to {
            Recipients::Leg(only) => leg == only,
            Recipients::Audience(_, except) => {
                *own == call && self.listening.contains(&leg) && Some(leg) != except
            }
        });
        self.datagrams
            .extend(legs.filter_map(|(_, (_, spec))| Some((spec.floor?.port(), datagram.clone()))));
    }

    fn activity(&self, _: LegId) -> Option<Activity> {
        None
    }

    /// A client at port 7 is given other ports, as one that could be mistaken for another is.
    fn connection(&self, leg: LegId) -> Option<Connection> {
        let spec = &self.legs.get(&leg)?.1;
        let base = if spec.media.port() == 7 { 16_388 } else { 16_384 };
        let own =
            |site| 10_000 * (u16::from(site) + 2) + 4 * ((leg.0 + (leg.0 >> 41)) % 2500) as u16;
        let base = self.site.map_or(base, own);
        Some(Connection {
            gateway_media: ([192, 0, 2, 1], base).into(),
            gateway_floor: ([192, 0, 2, 1], base + 2).into(),
            client_media: Some(spec.media),
            client_floor: spec.floor,
            path: Path::Socket,
            delivery: Delivery::Unicast,
        })
    }

    fn put_bearer(&mut self, call: CallId, name: &Name, spec: &BearerSpec) -> Result<(), Error> {
        self.bearers.insert((call, name.clone()), spec.clone());
        Ok(())
    }

    fn remove_bearer(&mut self, call: CallId, name: &Name, _: Option<&[u8]>) {
        self.bearers.remove(&(call, name.clone()));
    }

    fn send_on_bearer(&mut self, _: CallId, _: &Name, _: Subchannel, _: &[u8]) {}

    fn carriage(&self, _: CallId, _: &Name) -> Option<Carriage> {
        Some(Carriage { source: [192, 0, 2, 1].into(), path: Path::Socket, listeners: 0 })
    }
}
