//! Carrying out on a trunk what is ordered for its guests.

use std::time::Duration;

use floorcast_wire::floor::{Field, Message};

use crate::LegId;
use crate::floor::{Floor, Output};
use crate::plane::{Audience, Gate, Order, Recipients};
use crate::trunk::Trunking;

impl Gate {
    /// The `limit` of a gate that outlasts any one burst, and so goes by `until` alone.
    pub(in crate::floor) const UNLIMITED: Duration = Duration::from_secs(1 << 31);
}

impl Floor {
    pub(in crate::floor) fn route(&mut self, order: Order) {
        let is_on_trunk = |leg| self.trunks.contains_key(&self.carrier(leg));
        let order = match order {
            Order::OpenGate(leg, gate) if is_on_trunk(leg) => self.open_share(leg, gate),
            Order::AmendGate(leg, gate) if is_on_trunk(leg) => self.share(leg, Some(gate)),
            Order::CloseGate(leg) if is_on_trunk(leg) => self.share(leg, None),
            Order::Standing(leg, _) if self.guests.contains_key(&leg) => return,
            Order::Send(Recipients::Leg(leg), message) if is_on_trunk(leg) => {
                let (trunk, message) = (self.carrier(leg), self.addressed(leg, message));
                if self.members[&trunk].profile.trunk == Trunking::Adapter {
                    return self.outputs.push_back(Output::Adapter(trunk, message));
                }
                Order::Send(Recipients::Leg(trunk), message)
            }
            // The far end tells its own members of its own talker.
            Order::Send(Recipients::Audience(audience, except), message) => {
                let except = except.map(|leg| self.carrier(leg));
                for &trunk in self.trunks.keys().filter(|&&trunk| Some(trunk) != except) {
                    let profile = &self.members[&trunk].profile;
                    if profile.trunk == Trunking::Adapter && !profile.shut_out {
                        self.outputs.push_back(Output::Adapter(trunk, message.clone()));
                    }
                }
                Order::Send(Recipients::Audience(audience, except), message)
            }
            other => other,
        };
        self.outputs.push_back(Output::Order(order));
    }

    fn addressed(&self, leg: LegId, message: Message) -> Message {
        let Some(guest) = self.guests.get(&leg) else { return message };
        let track = message.track_info().is_none().then(|| Field::TrackInfo(guest.track.clone()));
        let is_to_be_named = guest.named && message.user_id().is_none();
        message.with(track).with(is_to_be_named.then(|| Field::UserId(self.user(leg))))
    }

    /// One gate cannot tell two talkers' packets apart, so the second's T2 runs from its grant.
    fn open_share(&mut self, leg: LegId, gate: Gate) -> Order {
        let trunk = self.carrier(leg);
        let is_shared = self.talkers().any(|own| own.leg != leg && self.carrier(own.leg) == trunk);
        if let Some(talker) = self.talker(leg).filter(|_| is_shared) {
            self.handle_voice_began(leg, talker.request.since);
        }
        match self.share(leg, Some(gate)) {
            Order::AmendGate(trunk, gate) if !is_shared => Order::OpenGate(trunk, gate),
            amendment => amendment,
        }
    }

    fn share(&mut self, leg: LegId, gate: Option<Gate>) -> Order {
        let trunk = self.carrier(leg);
        let gates = &mut self.trunks.entry(trunk).or_default().gates;
        match gate {
            Some(gate) => gates.insert(leg, Gate { limit: Gate::UNLIMITED, ..gate }),
            None => gates.remove(&leg),
        };
        let widest = gates.values().copied().reduce(|one, other| Gate {
            until: one.until.max(other.until),
            audience: Audience::Everyone,
            urgent: one.urgent || other.urgent,
            ..one
        });
        widest.map_or(Order::CloseGate(trunk), |gate| Order::AmendGate(trunk, gate))
    }

    /// Tells a trunk of every talker that is not behind it.
    pub(in crate::floor) fn tell_trunk(&mut self, trunk: LegId) {
        for talker in self.talkers().collect::<Vec<_>>() {
            if self.carrier(talker.leg) != trunk
                && let Some(taken) = self.taken(talker.leg)
            {
                self.reply(trunk, taken, None);
            }
        }
    }
}
