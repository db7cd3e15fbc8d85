//! Keeping Floor Taken from those who are about to be granted.
//!
//! A client in 'U: pending Request' takes Floor Taken for the end of its request, and then ignores
//! Floor Granted (TS 24.380, 6.2.4.4). What it has missed is told once its request is decided.

use floorcast_wire::floor::{Indicator, Message};

use super::{Floor, Level};
use crate::LegId;
use crate::plane::{Order, Recipients, Standing};

impl Floor {
    /// Sends a Floor Taken to those of its recipients whose requests are not pending.
    pub(super) fn send_taken(&mut self, to: Recipients, taken: Message) {
        let mut pending = self.pending();
        match to {
            Recipients::Leg(leg) if pending.contains(&leg) => _ = self.uninformed.insert(leg),
            Recipients::Leg(leg) => {
                self.uninformed.remove(&leg);
                self.route(Order::Send(to, taken));
            }
            Recipients::Audience(audience, _) => {
                pending.retain(|&leg| self.is_in(audience, leg));
                for &leg in &pending {
                    let deaf = Standing { notices: false, ..self.standing(leg) };
                    self.route(Order::Standing(leg, deaf));
                }
                self.route(Order::Send(to, taken));
                for leg in pending {
                    self.route(Order::Standing(leg, self.standing(leg)));
                    self.uninformed.insert(leg);
                }
            }
        }
    }

    /// Tells those who were spared a Floor Taken, and need be no longer, who else talks.
    pub(super) fn inform_the_decided(&mut self) {
        if self.uninformed.is_empty() {
            return;
        }
        let pending = self.pending();
        let decided = self.uninformed.extract_if(.., |leg| !pending.contains(leg));
        for leg in decided.collect::<Vec<_>>() {
            // Any other talker would take it for the loss of the floor.
            let is_shared = self.indicator(Level::Normal).contains(Indicator::MULTI_TALKER);
            if self.members.contains_key(&leg) && (is_shared || self.talker(leg).is_none()) {
                self.tell_state(leg, None);
            }
        }
    }

    /// Who waits without a place in the queue, or for a slot that is coming free. The users behind
    /// a trunk are left to their own gateway.
    fn pending(&self) -> Vec<LegId> {
        let vacant = self.policy.slots().saturating_sub(self.talkers.len());
        let room = vacant + self.slots_coming_free();
        let mut pending: Vec<LegId> = self.asking.into_iter().collect();
        for (place, waiting) in self.queue.iter().enumerate() {
            let leg = waiting.request.leg;
            let is_queued = waiting.accepted && self.members[&leg].profile.may_queue(&self.policy);
            let is_next = !self.relays() && (place < room || self.is_overriding(waiting));
            if !is_queued || is_next {
                pending.push(leg);
            }
        }
        pending.retain(|&leg| !self.trunks.contains_key(&self.carrier(leg)));
        pending
    }
}
