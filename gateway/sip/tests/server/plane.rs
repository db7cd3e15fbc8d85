//! A data plane that only takes notes.

use std::collections::{BTreeMap, BTreeSet};

use floorcast_core::plane::{Activity, Connection, Order, Path, Plane, Recipients};
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_core::{CallId, Error, LegId};

#[derive(Debug, Default)]
pub struct Notes {
    pub calls: BTreeMap<CallId, CallSpec>,
    pub legs: BTreeMap<LegId, (CallId, LegSpec)>,
    pub gates: BTreeSet<LegId>,
    /// Each datagram for a floor channel, after the port that it is for.
    pub datagrams: Vec<(u16, Vec<u8>)>,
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
            Order::Send(to, message) => (to, message.encode()),
            Order::Transmit(to, datagram) => (to, datagram),
            _ => return,
        };
        let legs = self.legs.iter().filter(|&(&leg, (own, spec))| match to {
            Recipients::Leg(only) => leg == only,
            Recipients::Audience(_, except) => *own == call && !spec.barred && Some(leg) != except,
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
        Some(Connection {
            gateway_media: ([192, 0, 2, 1], base).into(),
            gateway_floor: ([192, 0, 2, 1], base + 2).into(),
            client_media: Some(spec.media),
            client_floor: spec.floor,
            path: Path::Socket,
        })
    }
}
