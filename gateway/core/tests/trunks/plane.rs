//! A data plane for one call, in memory.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use floorcast_core::plane::{
    Activity, Carriage, Connection, Delivery, Gate, Order, Path, Plane, Recipients, Standing,
    Subchannel,
};
use floorcast_core::spec::{BearerSpec, CallSpec, LegSpec};
use floorcast_core::value::Name;
use floorcast_core::{CallId, Error, LegId, Time};

pub struct Seat {
    pub spec: LegSpec,
    standing: Option<Standing>,
    gate: Option<Gate>,
    pub activity: Option<Activity>,
    pub ssrc: Option<u32>,
}

pub struct Model {
    ip: IpAddr,
    pub legs: BTreeMap<LegId, Seat>,
    /// Floor datagrams: from, to and payload.
    pub sent: Vec<(SocketAddr, SocketAddr, Vec<u8>)>,
    /// What its bearer has carried, if it has one.
    pub multicast: Option<Vec<Vec<u8>>>,
}

impl Model {
    pub fn new(ip: IpAddr) -> Self {
        Self { ip, legs: BTreeMap::new(), sent: Vec::new(), multicast: None }
    }

    pub fn media(&self, leg: LegId) -> SocketAddr {
        (self.ip, 4 * leg.0 as u16).into()
    }

    pub fn floor(&self, leg: LegId) -> SocketAddr {
        (self.ip, 4 * leg.0 as u16 + 2).into()
    }

    pub fn leg_at(&self, own: SocketAddr) -> Option<LegId> {
        self.legs.keys().copied().find(|&leg| self.media(leg) == own || self.floor(leg) == own)
    }

    /// The copies of a voice packet from a leg, each with its source and destination.
    pub fn forward(&mut self, leg: LegId, now: Time) -> Option<Vec<(SocketAddr, SocketAddr)>> {
        let seat = self.legs.get_mut(&leg)?;
        let first = seat.activity.map_or(now, |activity| activity.first);
        seat.gate.filter(|gate| now < gate.until && now < first + gate.limit)?;
        seat.activity = Some(Activity { first, last: now });
        let others = self.legs.iter().filter(|(other, _)| **other != leg);
        let listeners = others.filter(|(_, seat)| seat.standing.is_some_and(|own| own.voice));
        Some(listeners.map(|(&other, seat)| (self.media(other), seat.spec.media)).collect())
    }

    fn send(&mut self, to: Recipients, datagram: Vec<u8>) {
        for (&leg, seat) in &self.legs {
            let is_meant = match to {
                Recipients::Leg(only) => leg == only,
                Recipients::Audience(_, except) => {
                    Some(leg) != except && seat.standing.is_some_and(|own| own.notices)
                }
            };
            if let Some(address) = seat.spec.floor.filter(|_| is_meant) {
                self.sent.push((self.floor(leg), address, datagram.clone()));
            }
        }
        if let (Recipients::Audience(..), Some(carried)) = (to, &mut self.multicast) {
            carried.push(datagram);
        }
    }

    fn seat(&mut self, leg: LegId) -> &mut Seat {
        self.legs.get_mut(&leg).expect("an order names a leg that the plane has")
    }
}

impl Plane for Model {
    fn put_call(&mut self, _: CallId, _: &CallSpec, _: u32) -> Result<(), Error> {
        Ok(())
    }

    fn remove_call(&mut self, _: CallId) {
        self.legs.clear();
    }

    fn put_leg(&mut self, _: CallId, leg: LegId, spec: &LegSpec) -> Result<(), Error> {
        let new =
            Seat { spec: spec.clone(), standing: None, gate: None, activity: None, ssrc: None };
        self.legs.entry(leg).or_insert(new).spec = spec.clone();
        Ok(())
    }

    fn remove_leg(&mut self, leg: LegId) {
        self.legs.remove(&leg);
    }

    fn apply(&mut self, _: CallId, order: Order) {
        match order {
            Order::OpenGate(leg, gate) => {
                let seat = self.seat(leg);
                (seat.gate, seat.activity) = (Some(gate), None);
            }
            Order::AmendGate(leg, gate) => self.seat(leg).gate = Some(gate),
            Order::CloseGate(leg) => self.seat(leg).gate = None,
            Order::Standing(leg, standing) => self.seat(leg).standing = Some(standing),
            Order::Bar(_) => {}
            Order::Send(to, message) => self.send(to, message.encode()),
            Order::Transmit(to, datagram) => self.send(to, datagram),
        }
    }

    fn activity(&self, leg: LegId) -> Option<Activity> {
        self.legs.get(&leg)?.activity
    }

    fn heard_ssrc(&self, leg: LegId) -> Option<u32> {
        self.legs.get(&leg)?.ssrc
    }

    fn connection(&self, leg: LegId) -> Option<Connection> {
        let spec = &self.legs.get(&leg)?.spec;
        Some(Connection {
            gateway_media: self.media(leg),
            gateway_floor: self.floor(leg),
            client_media: Some(spec.media),
            client_floor: spec.floor,
            path: Path::Socket,
            delivery: Delivery::Unicast,
        })
    }

    fn put_bearer(&mut self, _: CallId, _: &Name, _: &BearerSpec) -> Result<(), Error> {
        self.multicast = Some(Vec::new());
        Ok(())
    }

    fn remove_bearer(&mut self, _: CallId, _: &Name, _: Option<&[u8]>) {
        self.multicast = None;
    }

    fn send_on_bearer(&mut self, _: CallId, _: &Name, _: Subchannel, datagram: &[u8]) {
        self.multicast.iter_mut().for_each(|carried| carried.push(datagram.into()));
    }

    fn carriage(&self, _: CallId, _: &Name) -> Option<Carriage> {
        Some(Carriage { source: self.ip, path: Path::Socket, listeners: 0 })
    }
}
