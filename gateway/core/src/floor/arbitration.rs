//! Deciding on requests: grant, override, queue or deny (TS 24.380, 6.3.5.4.4).

use floorcast_wire::floor::{DenyCause, RevokeCause};

use super::burst::{Phase, Talker};
use super::queue::{Request, Waiting};
use super::{Floor, Level, Output, Override, Rank, Timer};
use crate::event::{Ending, Happening};
use crate::plane::{Bar, Order};
use crate::{LegId, Time};

impl Floor {
    /// Whether a leg that is not known for a trunk asks for someone other than its talker.
    fn is_for_another_user(&self, request: &Request) -> bool {
        let held = self.talker(request.leg).and_then(|talker| talker.request.track.as_ref());
        held.zip(request.track.as_ref())
            .is_some_and(|(own, other)| own.references != other.references)
    }

    /// Asks for the floor on a member's behalf, as its own Floor Request would.
    pub fn handle_request(&mut self, leg: LegId, rank: Rank, now: Time) {
        if self.members.contains_key(&leg) {
            self.request(Request { leg, rank, ssrc: None, track: None, since: now }, now);
            self.settle(now);
        }
    }

    pub(super) fn request(&mut self, mut request: Request, now: Time) {
        let leg = request.leg;
        let profile = &self.members[&leg].profile;
        request.rank = request.rank.capped(profile.ceiling);
        if self.is_closed || !profile.may_talk(&self.policy) {
            return self.deny(&request, DenyCause::RECEIVE_ONLY);
        }
        if self.relays() {
            return self.relay_request(request, now);
        }
        match self.talker(leg).map(|talker| talker.phase) {
            Some(Phase::Talking) if self.is_for_another_user(&request) => {
                return self.deny(&request, DenyCause::FLOOR_TAKEN);
            }
            Some(Phase::Talking) => {
                // A relay asks again to say which SSRC the voice has, and needs no answer to that.
                let is_correction = self.renew_ssrc(&request) && self.is_behind_relay(leg);
                self.renew(&request);
                if !is_correction {
                    self.send_granted(leg, now);
                }
                return;
            }
            Some(Phase::Revoked) => return self.send_revocation(leg),
            Some(Phase::HandingOver) => {
                self.asking = Some(leg);
                self.end_burst(leg, Ending::Release, now);
                self.settle(now);
                self.asking = None;
            }
            None => {}
        }
        if self.members.len() < 2 {
            self.take_request(leg);
            self.deny(&request, DenyCause::ONLY_ONE_PARTICIPANT);
        } else if self.timers.is_running(Timer::RetryAfter(leg))
            && request.rank.level == Level::Normal
        {
            self.deny(&request, DenyCause::RETRY_AFTER);
        } else {
            self.enqueue(request);
        }
    }

    /// At the leg's highest priority, but at the normal level short of one that would override.
    pub(super) fn request_implicitly(&mut self, leg: LegId, level: Level, now: Time) {
        let (profile, policy) = (&self.members[&leg].profile, &self.policy);
        let claims = self.talkers.len() + self.remote().len() + self.queue.len();
        let is_free = claims < policy.slots();
        let can_wait =
            profile.may_queue(policy) && self.queue.len() < policy.queue_depth.get() as usize;
        let mut rank = Rank { level, priority: u8::MAX }.capped(profile.ceiling);
        let mut may_override = false;
        // A relay knows neither the talker's priority nor the rules.
        if rank.level > Level::Normal {
            may_override = self.relays() || self.overrides_a_talker(rank);
        } else if !is_free && self.relays() {
            rank = Rank::default();
        } else if !is_free {
            let harmless = self.rank_to_beat().and_then(|held| policy.withstands(held));
            rank = rank.min(harmless.unwrap_or(Rank::HIGHEST));
        }
        if profile.may_talk(policy) && (is_free || can_wait || may_override) {
            let request = Request { leg, rank, ssrc: None, track: None, since: now };
            self.queue.insert(Waiting { request, accepted: false, told: None });
        }
    }

    /// Every request enters the queue; settling takes out those that need not or may not wait.
    fn enqueue(&mut self, request: Request) {
        let leg = request.leg;
        if self.queue.get(leg).is_none_or(|waiting| waiting.request.rank != request.rank) {
            let accepted = self.queue.remove(leg).is_some_and(|waiting| waiting.accepted);
            self.queue.insert(Waiting { request, accepted, told: None });
        } else if self.members[&leg].profile.may_queue(&self.policy) {
            self.send_position(leg, None);
        }
    }

    /// Brings talkers and queue into line with the policy, and tells everyone concerned.
    pub(super) fn settle(&mut self, now: Time) {
        self.changed = true;
        if self.relays() {
            self.settle_with_upstream(now);
            self.inform_the_decided();
            return self.publish_bar();
        }
        if self.members.len() >= 2 {
            while self.grant_next(now) || self.override_one(now) {}
            self.deny_those_who_cannot_wait();
        }
        if self.queue.len() == 0 {
            self.finish_handovers(now);
        }
        self.note_idle(now);
        self.publish_positions(now);
        self.inform_the_decided();
        self.publish_bar();
    }

    /// Tells everyone if the floor has fallen idle.
    pub(super) fn note_idle(&mut self, now: Time) {
        if !self.is_taken() && self.idle_sent.is_none() {
            self.report(None, Happening::Idle);
            self.timers.start(Timer::Inactivity, now + self.policy.inactivity.duration());
            self.announce_idle(now);
        }
    }

    fn grant_next(&mut self, now: Time) -> bool {
        let Some(next) = self.queue.iter().next() else { return false };
        let is_free = self.talkers.len() < self.policy.slots();
        let opens_dual = match &self.talkers[..] {
            [only] if self.policy.overriding == Override::Dual && only.phase == Phase::Talking => {
                self.policy.overrides(next.request.rank, only.request.rank)
            }
            _ => false,
        };
        let leg = next.request.leg;
        let granted = (is_free || opens_dual).then(|| self.take_request(leg)).flatten();
        granted.map(|waiting| self.grant(waiting, !is_free, now)).is_some()
    }

    /// Revokes one talker for the first request that overrides and has no slot coming to it.
    fn override_one(&mut self, now: Time) -> bool {
        let Some(next) = self.queue.iter().nth(self.slots_coming_free()) else { return false };
        let Some(weakest) = self.weakest_talker().filter(|_| self.is_overriding(next)) else {
            return false;
        };
        self.revoke(weakest.request.leg, RevokeCause::PRE_EMPTED, true, now);
        true
    }

    pub(super) fn slots_coming_free(&self) -> usize {
        self.talkers.iter().filter(|talker| talker.phase != Phase::Talking).count()
    }

    /// Of equals, the one who has talked longest.
    pub(super) fn weakest_talker(&self) -> Option<&Talker> {
        let talking = self.talkers.iter().filter(|talker| talker.phase == Phase::Talking);
        talking.min_by_key(|talker| talker.request.rank)
    }

    /// The rank that a request must override. With a dual floor open, that is both talkers'.
    fn rank_to_beat(&self) -> Option<Rank> {
        let ranks = self.talkers.iter().map(|talker| talker.request.rank);
        if self.policy.overriding == Override::Dual {
            ranks.max()
        } else {
            self.weakest_talker().map(|talker| talker.request.rank)
        }
    }

    pub(super) fn is_overriding(&self, waiting: &Waiting) -> bool {
        self.rank_to_beat().is_some_and(|held| self.policy.overrides(waiting.request.rank, held))
    }

    /// Whether it overrides any talker, even one who is stopping; in a dual floor, both.
    pub(super) fn overrides_a_talker(&self, rank: Rank) -> bool {
        let weakest = match self.policy.overriding {
            Override::Dual => self.rank_to_beat(),
            _ => self.talkers().map(|talker| talker.rank).min(),
        };
        weakest.is_some_and(|held| self.policy.overrides(rank, held))
    }

    /// A request that overrides any talker waits for a slot that is coming free, queueing or not.
    /// Any other needs queueing, and if it is new, room.
    fn deny_those_who_cannot_wait(&mut self) {
        let is_full = self.queue.len() > self.policy.queue_depth.get() as usize;
        let verdict = |(place, waiting): (usize, &Waiting)| {
            let Request { leg, rank, .. } = waiting.request;
            if self.overrides_a_talker(rank) && place < self.slots_coming_free() {
                None
            } else if !self.members[&leg].profile.may_queue(&self.policy) {
                Some((leg, DenyCause::FLOOR_TAKEN))
            } else {
                (is_full && !waiting.accepted).then_some((leg, DenyCause::QUEUE_FULL))
            }
        };
        for (leg, cause) in self.queue.iter().enumerate().filter_map(verdict).collect::<Vec<_>>() {
            if let Some(waiting) = self.take_request(leg) {
                self.deny(&waiting.request, cause);
            }
        }
    }

    pub(super) fn deny(&mut self, request: &Request, cause: DenyCause) {
        self.send_deny(request, cause);
        self.report(request.leg, Happening::Denied { cause: cause.0, reason: cause.meaning() });
    }

    fn publish_bar(&mut self) {
        let firmly_held = !self.relays()
            && self.members.len() >= 2
            && self.talkers.len() >= self.policy.slots()
            && self.slots_coming_free() == 0;
        let held = self.rank_to_beat().filter(|_| firmly_held);
        let rank = held.and_then(|held| self.policy.withstands(held));
        let bar = Bar { rank, indicator: self.indicator(Level::Normal) };
        let before = self.bar.replace(bar);
        if before.is_some_and(|before| rank < before.rank) {
            // A member who hears that the floor is coming free may ask at once, so the old bar goes
            // before any message leaves.
            self.outputs.retain(|output| !matches!(output, Output::Order(Order::Bar(_))));
            self.outputs.push_front(Output::Order(Order::Bar(Bar { rank: None, ..bar })));
        }
        if before != Some(bar) {
            self.order(Order::Bar(bar));
        }
    }
}
