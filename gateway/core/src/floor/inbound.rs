//! What each message from a participant does.

use floorcast_wire::floor::{
    CancelPurpose, CancelResult, Field, Kind, Message, RevokeCause, Source,
};

use super::burst::Phase;
use super::queue::Request;
use super::{Floor, Level, Rank, Timer};
use crate::event::Dequeued;
use crate::{LegId, Time};

impl Floor {
    /// A floor message from a member or the upstream. One that is not theirs to send is ignored.
    pub fn handle_message(&mut self, leg: LegId, message: &Message, now: Time) {
        if self.upstream() == Some(leg) {
            self.on_upstream_message(message, now);
            return self.settle(now);
        }
        if !self.members.contains_key(&leg) {
            return;
        }
        let Some(leg) = self.sender(leg, message, now) else { return };
        if !message.has_unreadable_targets() && self.relay_message(leg, message, now) {
            return self.settle(now);
        }
        let source = if self.relays() { Source::NON_CONTROLLING } else { Source::CONTROLLING };
        if matches!(message.kind, Kind::Release | Kind::MediaFlowControl | Kind::QueuedRequests)
            && let Some(ack) = message.acknowledgement(self.ssrc, source)
        {
            self.reply(leg, ack, message.track_info());
        }
        match message.kind {
            // Naming nobody means everybody, and names that cannot be read must not pass for that.
            _ if message.has_unreadable_targets() => {}
            Kind::Request => self.on_request(leg, message, now),
            Kind::Release => self.on_release(leg, message, now),
            Kind::QueuePositionRequest => self.send_position(leg, message.track_info()),
            Kind::Ack if message.acknowledged() == Some(Kind::Granted) => {
                self.timers.stop(Timer::GrantedRepeat(leg));
            }
            Kind::MediaFlowControl => self.on_flow_control(leg, message),
            Kind::QueuedRequests if message.cancel_purpose() == Some(CancelPurpose::REQUEST) => {
                self.on_cancel_request(leg, message);
            }
            Kind::RevokeRequest => self.on_revoke_request(leg, message, now),
            _ => {}
        }
        self.settle(now);
    }

    /// Gives up the floor, or the wait for it, on a member's behalf.
    pub fn handle_release(&mut self, leg: LegId, now: Time) {
        self.handle_message(leg, &Message::new(Kind::Release, 0), now);
    }

    fn on_request(&mut self, leg: LegId, message: &Message, now: Time) {
        let rank = Rank {
            level: Level::of(message.indicator().unwrap_or_default()),
            priority: message.priority().unwrap_or(self.policy.default_priority.get() as u8),
        };
        let track = message.track_info().cloned();
        self.request(Request { leg, rank, ssrc: Some(message.ssrc), track, since: now }, now);
    }

    pub(super) fn on_release(&mut self, leg: LegId, message: &Message, now: Time) {
        self.end_revocation(leg);
        if self.talker(leg).is_some() {
            self.release(leg, now);
        } else {
            self.dequeue(leg, Dequeued::Withdrawn);
            self.tell_state(leg, message.track_info());
        }
    }

    fn on_flow_control(&mut self, leg: LegId, message: &Message) {
        if let Some(resume) = message.media_flow() {
            _ = if resume { self.paused.remove(&leg) } else { self.paused.insert(leg) };
            self.publish_standing(leg);
        }
    }

    /// TS 23.179, 10.9.1.3.4.1. Anyone may name themselves; only a dispatcher may name others, or
    /// nobody, which means everybody.
    fn on_cancel_request(&mut self, leg: LegId, message: &Message) {
        let sender = &self.members[&leg].profile;
        let named = message.queued_users().unwrap_or_default();
        let user_of = |queued: &LegId| self.members[queued].profile.user.as_str();
        let mut targets = self.queue.legs();
        targets
            .retain(|queued| named.is_empty() || named.iter().any(|user| user == user_of(queued)));
        let only_self = !named.is_empty() && named.iter().all(|user| user == sender.user.as_str());
        let result = if !only_self && (!sender.dispatcher || sender.shut_out) {
            targets.clear();
            CancelResult::NOT_AUTHORISED
        } else if self.queue.len() == 0 {
            CancelResult::QUEUE_EMPTY
        } else if targets.is_empty() {
            CancelResult::NONE_QUEUED
        } else if named.iter().all(|user| targets.iter().any(|queued| user == user_of(queued))) {
            CancelResult::REMOVED
        } else {
            CancelResult::SOME_QUEUED
        };
        for target in targets {
            if target == leg {
                self.dequeue(leg, Dequeued::Withdrawn);
            } else {
                self.cancel(target, Dequeued::Cancelled);
            }
        }
        let answer = Message::new(Kind::QueuedRequests, self.ssrc)
            .with(Field::CancelPurpose(CancelPurpose::RESULT))
            .with(Field::CancelResult(result));
        self.reply(leg, answer, message.track_info());
    }

    /// With no user named, every other talker is meant.
    fn on_revoke_request(&mut self, leg: LegId, message: &Message, now: Time) {
        let sender = &self.members[&leg].profile;
        if !sender.dispatcher || sender.shut_out {
            return;
        }
        let is_meant = |talker: &LegId| match message.revoke_user() {
            Some(user) => self.members[talker].profile.user.as_str() == user,
            None => *talker != leg,
        };
        let mut targets: Vec<LegId> =
            self.talkers().map(|talker| talker.leg).filter(is_meant).collect();
        // A burst that is handing over ends at once. Whoever is next must still be next by then, or
        // it would get the Floor Taken that names the remaining talker.
        targets.sort_by_key(|&leg| self.talker(leg).is_some_and(|own| own.phase != Phase::Talking));
        for target in targets {
            self.revoke(target, RevokeCause::BY_ANOTHER_CLIENT, true, now);
        }
    }
}
