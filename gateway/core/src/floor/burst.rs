//! The life of a burst: grant, supervision, revoke and end (TS 24.380, 6.3.4.4 and 6.3.4.5).

use std::time::Duration;

use floorcast_wire::floor::{Indicator, RevokeCause};

use super::queue::{Request, Waiting};
use super::{Floor, Level, Override, Rank, Timer};
use crate::event::{Ending, Happening};
use crate::plane::{Activity, Audience, Gate, Order};
use crate::{LegId, Time};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Talker {
    pub(super) request: Request,
    pub(super) phase: Phase,
    /// It is the overriding talker of an open dual floor.
    pub(super) overriding: bool,
    /// T1 or T11, as it stood at the grant.
    pub(super) silence: Duration,
    /// T2 or T12, as it stood at the grant.
    pub(super) limit: Duration,
    pub(super) voice_began: bool,
    pub(super) grants_sent: u32,
    pub(super) gate: Gate,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    Talking,
    /// It was told to stop, and T3 runs.
    Revoked,
    /// It has released, and the next in the queue waits a moment for its last packets.
    HandingOver,
}

impl Floor {
    /// The first packet of the leg's burst passed at `at`.
    pub fn handle_voice_began(&mut self, leg: LegId, at: Time) {
        if self.trunks.contains_key(&leg) {
            let guests = self.talkers().map(|talker| talker.leg);
            let guests = guests.filter(|&guest| guest != leg && self.carrier(guest) == leg);
            guests
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|guest| self.handle_voice_began(guest, at));
        }
        let warning = self.policy.warning.duration();
        let Some(talker) = self.talker_mut(leg) else { return };
        // The second test passes over late news of the leg's previous burst.
        if talker.voice_began || at < talker.request.since {
            return;
        }
        talker.voice_began = true;
        let (limit, phase) = (talker.limit, talker.phase);
        self.changed = true;
        self.timers.stop(Timer::GrantedRepeat(leg));
        if phase == Phase::Talking {
            self.timers.start(Timer::StopTalking(leg), at + limit);
            if !warning.is_zero() && warning < limit {
                self.timers.start(Timer::Warning(leg), at + (limit - warning));
            }
        }
    }

    /// Takes the floor from a talker, after T3 if `graceful`. Returns whether it had the floor.
    pub fn handle_revoke(
        &mut self,
        leg: LegId,
        cause: RevokeCause,
        graceful: bool,
        now: Time,
    ) -> bool {
        let had_floor = self.talker(leg).is_some();
        self.revoke(leg, cause, graceful, now);
        self.settle(now);
        had_floor
    }

    pub(super) fn talker(&self, leg: LegId) -> Option<&Talker> {
        self.talkers.iter().find(|talker| talker.request.leg == leg)
    }

    pub(super) fn talker_mut(&mut self, leg: LegId) -> Option<&mut Talker> {
        self.talkers.iter_mut().find(|talker| talker.request.leg == leg)
    }

    pub(super) fn grant(&mut self, waiting: Waiting, overriding: bool, now: Time) {
        let ssrc = self.name_voice(&waiting.request);
        let request = Request { ssrc, since: now, ..waiting.request };
        let Request { leg, rank, .. } = request;
        let policy = &self.policy;
        let (silence, limit, audience) = if overriding {
            (policy.dual_end_of_media, policy.dual_stop_talking, Audience::OfOverriding)
        } else {
            (policy.end_of_media, policy.stop_talking, Audience::Everyone)
        };
        let (silence, limit) = (silence.duration(), limit.duration());
        let longest = limit + self.grace();
        let urgent = self.is_urgent(rank);
        let gate = Gate { until: now + silence + longest, limit: longest, audience, urgent };

        for timer in [Timer::Inactivity, Timer::IdleRepeat, Timer::Tail(leg)] {
            self.timers.stop(timer);
        }
        self.idle_sent = None;
        self.end_revocation(leg);
        self.tails.retain(|&tail| tail != leg);
        self.close_tails_beyond(self.policy.slots().saturating_sub(self.talkers.len() + 1));
        if overriding {
            let overridden = self.talkers[0].request.leg;
            self.amend_gate(overridden, |gate| gate.audience = Audience::OfOverridden);
        }
        self.talkers.push(Talker {
            request,
            phase: Phase::Talking,
            overriding,
            silence,
            limit,
            voice_began: false,
            grants_sent: 1,
            gate,
        });
        self.order(Order::OpenGate(leg, gate));
        self.send_granted(leg, now);
        self.announce_taken(leg);
        self.report(leg, Happening::Granted(rank));
        self.timers.start(Timer::EndOfMedia(leg), now + silence);
        // A client that did not have to wait repeats its own request if the grant is lost.
        if waiting.accepted || self.policy.acknowledge {
            self.timers
                .start(Timer::GrantedRepeat(leg), now + self.policy.granted_repeat.duration());
        }
    }

    /// T20.
    pub(super) fn repeat_grant(&mut self, leg: LegId, now: Time) {
        let most = self.policy.granted_sends.get();
        if let Some(talker) = self.talker_mut(leg).filter(|talker| talker.grants_sent < most) {
            talker.grants_sent += 1;
            self.timers
                .start(Timer::GrantedRepeat(leg), now + self.policy.granted_repeat.duration());
            self.send_granted(leg, now);
        }
    }

    /// A talker's further request, which may raise its rank, or be the first that it sent itself.
    pub(super) fn renew(&mut self, request: &Request) {
        if let Some(talker) = self.talker_mut(request.leg).filter(|_| request.ssrc.is_some()) {
            talker.request.track = request.track.clone();
        }
        self.rerank(request.leg, |held| held.max(request.rank));
    }

    /// Changes a talker's rank, and tells the others if it changes level.
    pub(super) fn rerank(&mut self, leg: LegId, change: impl FnOnce(Rank) -> Rank) {
        let Some(talker) = self.talker_mut(leg) else { return };
        let before = talker.request.rank;
        let rank = change(before);
        talker.request.rank = rank;
        if rank.level != before.level {
            self.remark(leg, rank);
            self.report(leg, Happening::Granted(rank));
        }
    }

    /// The level of a burst has changed.
    pub(super) fn remark(&mut self, leg: LegId, rank: Rank) {
        let urgent = self.is_urgent(rank);
        self.amend_gate(leg, |gate| gate.urgent = urgent);
        self.announce_taken(leg);
    }

    pub(super) fn is_urgent(&self, rank: Rank) -> bool {
        rank.level.max(self.policy.level) > Level::Normal
    }

    /// T1. Voice does not restart the timer; the timer asks when voice was last seen.
    pub(super) fn check_for_silence(&mut self, leg: LegId, activity: Option<Activity>, now: Time) {
        let Some(silence) = self.talker(leg).map(|talker| talker.silence) else { return };
        match activity.filter(|activity| activity.last + silence > now) {
            Some(activity) => {
                // Starts T2 if news of the first packet was lost.
                self.handle_voice_began(leg, activity.first);
                self.timers.start(Timer::EndOfMedia(leg), activity.last + silence);
            }
            None => self.end_burst(leg, Ending::Silence, now),
        }
    }

    /// T2, and T12, which has no grace.
    pub(super) fn stop_overlong_burst(&mut self, leg: LegId, now: Time) {
        let graceful = self.talker(leg).is_some_and(|talker| !talker.overriding);
        self.revoke(leg, RevokeCause::BURST_TOO_LONG, graceful, now);
        if self.policy.retry_after.get() > 0 {
            self.timers.start(Timer::RetryAfter(leg), now + self.policy.retry_after.duration());
            self.publish_standing(leg);
        }
    }

    pub(super) fn revoke(&mut self, leg: LegId, cause: RevokeCause, graceful: bool, now: Time) {
        let grace = if graceful { self.grace() } else { Duration::ZERO };
        let Some(talker) = self.talker_mut(leg) else { return };
        let phase = talker.phase;
        if phase == Phase::Talking {
            talker.phase = Phase::Revoked;
            self.stop_supervision(leg);
            self.begin_revocation(leg, cause, now);
        }
        match phase {
            Phase::HandingOver => self.end_burst(leg, Ending::Release, now),
            _ if grace.is_zero() => self.end_burst(leg, Ending::Revoked, now),
            Phase::Talking => {
                self.timers.start(Timer::Grace(leg), now + grace);
                self.amend_gate(leg, |gate| gate.until = now + grace);
            }
            Phase::Revoked => {}
        }
    }

    /// Ends the bursts for which a new policy has no room.
    pub(super) fn shed_talkers(&mut self, now: Time) {
        if self.relays() {
            return;
        }
        let is_dual = self.policy.overriding == Override::Dual;
        let dual_is_open = self.talkers.iter().any(|talker| talker.overriding);
        let room = match (dual_is_open, is_dual) {
            (true, true) => 2,
            (true, false) => 1,
            (false, _) => self.policy.slots(),
        };
        while self.talkers.len() > room {
            let talkers = self.talkers.iter();
            let least =
                talkers.min_by_key(|talker| (talker.phase == Phase::Talking, talker.request.rank));
            let Some(leg) = least.map(|talker| talker.request.leg) else { break };
            self.revoke(leg, RevokeCause::NO_RESOURCES, false, now);
        }
        self.close_tails_beyond(self.policy.slots().saturating_sub(self.talkers.len()));
    }

    /// The talker's Floor Release. Voice travels apart from it and may still be on its way.
    pub(super) fn release(&mut self, leg: LegId, now: Time) {
        let handover = self.policy.handover.duration();
        let someone_waits = self.queue.len() > 0 && !self.relays();
        let Some(talker) = self.talker_mut(leg) else { return };
        let may_trail = someone_waits && talker.voice_began && !talker.overriding;
        match talker.phase {
            Phase::Talking if may_trail && !handover.is_zero() => {
                talker.phase = Phase::HandingOver;
                self.stop_supervision(leg);
                self.timers.start(Timer::Handover(leg), now + handover);
                self.amend_gate(leg, |gate| gate.until = now + handover);
            }
            Phase::HandingOver => {}
            Phase::Talking | Phase::Revoked => self.end_burst(leg, Ending::Release, now),
        }
    }

    pub(super) fn finish_handovers(&mut self, now: Time) {
        while let Some(talker) =
            self.talkers.iter().find(|talker| talker.phase == Phase::HandingOver)
        {
            self.end_burst(talker.request.leg, Ending::Release, now);
        }
    }

    /// Frees the leg's slot. Settling then grants the next request or announces an idle floor.
    pub(super) fn end_burst(&mut self, leg: LegId, reason: Ending, now: Time) {
        let Some(index) = self.talkers.iter().position(|talker| talker.request.leg == leg) else {
            return;
        };
        let ended = self.talkers.remove(index);
        self.stop_supervision(leg);
        self.end_revocation(leg);
        for timer in [Timer::EndOfMedia(leg), Timer::Grace(leg), Timer::Handover(leg)] {
            self.timers.stop(timer);
        }
        self.last_talker = Some(leg);
        let tail_ends = now + self.policy.tail.duration();
        self.timers.start(Timer::Tail(leg), tail_ends);
        if reason == Ending::Release && tail_ends > now {
            self.tails.push(leg);
            self.order(Order::AmendGate(leg, Gate { until: tail_ends, ..ended.gate }));
        } else {
            self.order(Order::CloseGate(leg));
        }
        self.report(leg, Happening::Released { reason });

        if let Some(kind) = self.relayed_kind() {
            // What becomes of the floor is the arbiter's to say.
            if kind.contains(Indicator::MULTI_TALKER) && self.is_taken() {
                self.announce_one_fewer(&ended);
            }
            return;
        }
        match (ended.gate.audience, self.talkers.first_mut()) {
            (_, None) => {}
            (Audience::Everyone, Some(_)) => self.announce_one_fewer(&ended),
            (_, Some(remaining)) => {
                remaining.overriding = false;
                let remaining = remaining.request.leg;
                self.amend_gate(remaining, |gate| gate.audience = Audience::Everyone);
                self.announce_dual_floor_over(&ended, remaining);
            }
        }
    }

    pub(super) fn close_tail(&mut self, leg: LegId) {
        if let Some(index) = self.tails.iter().position(|&tail| tail == leg) {
            self.order(Order::CloseGate(leg));
            self.tails.remove(index);
        }
    }

    pub(super) fn close_tails_beyond(&mut self, room: usize) {
        while self.tails.len() > room {
            self.close_tail(self.tails[0]);
        }
    }

    pub(super) fn stop_supervision(&mut self, leg: LegId) {
        for timer in [Timer::StopTalking(leg), Timer::Warning(leg), Timer::GrantedRepeat(leg)] {
            self.timers.stop(timer);
        }
    }

    pub(super) fn amend_gate(&mut self, leg: LegId, change: impl FnOnce(&mut Gate)) {
        if let Some(talker) = self.talker_mut(leg) {
            change(&mut talker.gate);
            let gate = talker.gate;
            self.order(Order::AmendGate(leg, gate));
        }
    }

    fn grace(&self) -> Duration {
        match self.policy.overriding {
            Override::CutIn => Duration::ZERO,
            Override::Revoke | Override::Dual => self.policy.grace.duration(),
        }
    }
}
