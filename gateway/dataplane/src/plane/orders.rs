//! Carrying out what the core asks of a data plane.

use floorcast_core::plane::{
    Activity, Carriage, Connection, Latching, Order, Placement, Plane, Recipients, Subchannel,
};
use floorcast_core::spec::{BearerSpec, CallSpec, FloorProfile, LegSpec};
use floorcast_core::value::Name;
use floorcast_core::{CallId, Error, LegId, Time};
use floorcast_plan::job::Envelope;
use floorcast_wire::floor::Message;

use super::DataPlane;
use super::messages::FOR_ALL;
use crate::now;
use crate::protection::Party;

impl Plane for DataPlane {
    fn put_call(&mut self, call: CallId, spec: &CallSpec, ssrc: u32) -> Result<(), Error> {
        self.writer.put_call(call, spec, ssrc, now());
        Ok(())
    }

    fn remove_call(&mut self, call: CallId) {
        self.protection.remove_call(call);
        self.writer.remove_call(call, now());
    }

    fn put_leg(&mut self, call: CallId, leg: LegId, spec: &LegSpec) -> Result<(), Error> {
        self.restore_leg(call, leg, spec, None)
    }

    fn restore_leg(
        &mut self,
        call: CallId,
        leg: LegId,
        spec: &LegSpec,
        had: Option<&Placement>,
    ) -> Result<(), Error> {
        self.writer.put_leg(call, leg, spec, had, now())?;
        let out = (&self.writer, &mut self.receiver.sender);
        self.protection.put(call, Party::Leg(leg), spec.floor_key.as_ref(), out);
        Ok(())
    }

    fn placement(&self, leg: LegId) -> Option<Placement> {
        self.writer.placement(leg)
    }

    fn latching(&self, leg: LegId) -> Latching {
        self.writer.latching(leg)
    }

    fn restore_latching(&mut self, leg: LegId, had: Latching) {
        self.writer.restore_latching(leg, had, now());
    }

    fn left_gate(&self, leg: LegId) -> Option<Time> {
        self.succession.as_ref()?.legacy.as_ref()?.gate(leg)
    }

    fn remove_leg(&mut self, leg: LegId) {
        self.protection.remove(&Party::Leg(leg), (&self.writer, &mut self.receiver.sender));
        self.writer.remove_leg(leg, now());
    }

    fn apply(&mut self, call: CallId, order: Order) {
        match order {
            Order::OpenGate(leg, gate) => self.writer.set_gate(leg, Some(gate), true),
            Order::AmendGate(leg, gate) => self.writer.set_gate(leg, Some(gate), false),
            Order::CloseGate(leg) => self.writer.set_gate(leg, None, false),
            Order::Standing(leg, standing) => self.writer.set_standing(leg, standing, now()),
            Order::Bar(bar) => self.writer.set_bar(call, bar),
            Order::Send(to, message) => self.send_message(call, to, &message),
            Order::Transmit(to, datagram) => self.send(call, to, FOR_ALL, &datagram),
        }
    }

    fn activity(&self, leg: LegId) -> Option<Activity> {
        self.writer.activity(leg)
    }

    fn heard_ssrc(&self, leg: LegId) -> Option<u32> {
        self.writer.heard_ssrc(leg)
    }

    fn set_floor_profile(&mut self, leg: LegId, profile: FloorProfile) {
        self.writer.set_floor_profile(leg, profile);
    }

    fn announce_to_release_13(&mut self, call: CallId, to: Recipients, notice: &Message) {
        self.send_to_release_13(call, to, notice);
    }

    fn connection(&self, leg: LegId) -> Option<Connection> {
        self.writer.connection(leg)
    }

    fn put_bearer(&mut self, call: CallId, name: &Name, spec: &BearerSpec) -> Result<(), Error> {
        self.writer.put_bearer(call, name, spec, now())?;
        let out = (&self.writer, &mut self.receiver.sender);
        self.protection.put(call, Party::Bearer(call, name.clone()), spec.floor_key.as_ref(), out);
        Ok(())
    }

    /// The sockets send the farewell, since a fast path would come to it after the call had gone.
    fn remove_bearer(&mut self, call: CallId, name: &Name, farewell: Option<&[u8]>) {
        let farewell = farewell.filter(|own| !self.protect_on(call, name, Subchannel::Own, own));
        let out = (&self.writer, &mut self.receiver.sender);
        self.protection.remove(&Party::Bearer(call, name.clone()), out);
        let addressed = farewell.and_then(|datagram| {
            let envelope =
                self.writer.bearer_envelope((call, name), Subchannel::Own, datagram, now());
            envelope.zip(farewell)
        });
        self.writer.remove_bearer(call, name);
        if let Some((envelope, datagram)) = addressed {
            self.receiver.sender.deliver(&envelope, datagram);
        }
    }

    fn send_on_bearer(&mut self, call: CallId, name: &Name, on: Subchannel, datagram: &[u8]) {
        if self.protect_on(call, name, on, datagram) {
            return;
        }
        if let Some(envelope) = self.writer.bearer_envelope((call, name), on, datagram, now()) {
            self.submit(&envelope, datagram);
        }
    }

    fn carriage(&self, call: CallId, name: &Name) -> Option<Carriage> {
        self.writer.carriage(call, name)
    }
}

impl DataPlane {
    /// Sends a datagram on a bearer if that has a key, and returns whether it has.
    fn protect_on(&mut self, call: CallId, name: &Name, on: Subchannel, datagram: &[u8]) -> bool {
        let out = (&self.writer, &mut self.receiver.sender);
        self.protection.send(Party::Bearer(call, name.clone()), on, datagram, out)
    }

    /// Every message is offered to the fast path, even one for a single leg, since a message
    /// sent around it could overtake a notice that is still being copied.
    pub(super) fn submit(&mut self, envelope: &Envelope, payload: &[u8]) {
        self.writer.taps().show_sent(&self.receiver.sender.memory, envelope, payload);
        if !self.fast.as_mut().is_some_and(|fast| fast.submit(envelope, payload)) {
            self.receiver.sender.deliver(envelope, payload);
        }
    }
}
