//! Noting when requests came, so that whoever has a clock can tell how long they took.

use std::collections::HashMap;

use floorcast_wire::floor::Kind;

use super::{Leg, Switchboard};
use crate::event::Happening;
use crate::floor::Floor;
use crate::plane::{Order, Plane, Recipients};
use crate::{LegId, Time};

/// A client's Floor Request.
#[derive(Debug, Clone, Copy)]
pub struct Asked {
    /// When it reached the gateway.
    pub arrival: Time,
    /// It has had to wait, in the queue or for a talker whom it overrides.
    pub was_queued: bool,
}

#[derive(Debug, Default)]
pub(super) struct Stopwatch {
    on_grant: Option<fn(Asked)>,
    arrival: Time,
    late_entries: u64,
}

impl Stopwatch {
    pub(super) fn note_entry(&mut self, is_entering: bool, floor: &Floor) {
        let has_talker = || floor.talkers().next().is_some() || floor.remote_talkers().count() > 0;
        self.late_entries += u64::from(is_entering && has_talker());
    }

    pub(super) fn report(&self, granted: Option<Asked>) {
        if let Some((on_grant, asked)) = self.on_grant.zip(granted) {
            on_grant(asked);
        }
    }
}

/// The request that an order grants, if it does.
pub(super) fn answered(order: &Order, legs: &mut HashMap<LegId, Leg>) -> Option<Asked> {
    let Order::Send(Recipients::Leg(leg), message) = order else { return None };
    let is_final = matches!(message.kind, Kind::Granted | Kind::Deny | Kind::Revoke);
    let asked = legs.get_mut(leg)?.asked.take_if(|_| is_final);
    asked.filter(|_| message.kind == Kind::Granted)
}

pub(super) fn follow(leg: Option<LegId>, what: Happening, legs: &mut HashMap<LegId, Leg>) {
    match (what, leg.and_then(|leg| legs.get_mut(&leg))) {
        (Happening::Queued { .. }, Some(Leg { asked: Some(asked), .. })) => asked.was_queued = true,
        (Happening::Dequeued { .. }, Some(leg)) => leg.asked = None,
        _ => {}
    }
}

impl<P: Plane> Switchboard<P> {
    /// Has `on_grant` called as soon as the plane has taken the Floor Granted for a request.
    pub fn time_grants(&mut self, on_grant: fn(Asked)) {
        self.stopwatch.on_grant = Some(on_grant);
    }

    /// Says when the packet behind the next signal reached the gateway.
    pub fn note_arrival(&mut self, arrival: Time) {
        self.stopwatch.arrival = arrival;
    }

    /// How many legs have entered a call during a burst, since this was last asked.
    pub fn take_late_entries(&mut self) -> u64 {
        std::mem::take(&mut self.stopwatch.late_entries)
    }

    /// A trunk carries many users' requests, which are timed where they enter.
    pub(super) fn time_message(&mut self, id: LegId, kind: Kind) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let is_trunk = || self.calls[&leg.call].floor.trunks().any(|(trunk, _)| trunk == id);
        match kind {
            Kind::Request if !leg.asked.is_some_and(|asked| asked.was_queued) && !is_trunk() => {
                leg.asked = Some(Asked { arrival: self.stopwatch.arrival, was_queued: false });
            }
            Kind::Release => leg.asked = None,
            _ => {}
        }
    }
}
