//! The messages that the arbiter sends, and to whom.

use floorcast_wire::floor::{
    CancelPurpose, DenyCause, Field, Indicator, Kind, Message, RevokeCause, TrackInfo,
};

use super::burst::Talker;
use super::queue::Request;
use super::{Floor, Hears, Level, Timer};
use crate::plane::{Audience, Order, Recipients};
use crate::{LegId, Time};

impl Floor {
    pub(super) fn reply(&mut self, leg: LegId, message: Message, track: Option<&TrackInfo>) {
        let message = message.with(track.cloned().map(Field::TrackInfo));
        self.order(Order::Send(Recipients::Leg(leg), message));
    }

    /// Floor Granted, with the time that is left.
    pub(super) fn send_granted(&mut self, leg: LegId, now: Time) {
        let Some(talker) = self.talker(leg) else { return };
        let stop = self.timers.due(Timer::StopTalking(leg));
        let left = stop.map_or(talker.limit, |stop| stop.since(now));
        let seconds = left.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX);
        let mut indicator = self.talker_indicator(talker);
        if self.members[&leg].profile.may_queue(&self.policy) {
            indicator = indicator | Indicator::QUEUEING;
        }
        let granted = Message::new(Kind::Granted, self.ssrc)
            .wanting_ack(self.policy.acknowledge)
            .with(Field::Duration(seconds))
            .with(Field::Priority(talker.request.rank.priority))
            .with(talker.request.ssrc.map(Field::Ssrc))
            .with(Field::Indicator(indicator));
        let track = talker.request.track.clone();
        self.reply(leg, granted, track.as_ref());
    }

    pub(super) fn send_deny(&mut self, request: &Request, cause: DenyCause) {
        let deny = Message::new(Kind::Deny, self.ssrc)
            .with(Field::RejectCause(cause.0, cause.phrase().into()))
            .with(Field::Indicator(self.indicator(Level::Normal)));
        self.reply(request.leg, deny, request.track.as_ref());
    }

    pub(super) fn revoke_message(&self, leg: LegId, cause: RevokeCause) -> Message {
        let talker = self.talker(leg);
        let indicator =
            talker.map_or(self.indicator(Level::Normal), |talker| self.talker_indicator(talker));
        Message::new(Kind::Revoke, self.ssrc)
            .with(Field::RejectCause(cause.0, String::new()))
            .with(Field::Indicator(indicator))
            .with(talker.and_then(|talker| talker.request.track.clone()).map(Field::TrackInfo))
    }

    pub(super) fn send_position(&mut self, leg: LegId, track: Option<&TrackInfo>) {
        let request = self.queue.get(leg).map(|waiting| &waiting.request);
        let rank = request.map(|request| request.rank).unwrap_or_default();
        let track = track.or(request.and_then(|request| request.track.as_ref())).cloned();
        let info = Message::new(Kind::QueuePositionInfo, self.ssrc)
            .with(Field::QueueInfo(self.queue.position(leg), rank.priority))
            .with(Field::Indicator(self.indicator(rank.level) | Indicator::QUEUEING));
        self.reply(leg, info, track.as_ref());
    }

    /// Clients older than Release 17 do not know the notification, so the position follows it.
    pub(super) fn send_cancelled(&mut self, request: &Request) {
        let notification = Message::new(Kind::QueuedRequests, self.ssrc)
            .with(Field::CancelPurpose(CancelPurpose::NOTIFICATION));
        self.reply(request.leg, notification, request.track.as_ref());
        self.send_position(request.leg, request.track.as_ref());
    }

    /// Tells one member, such as a late joiner, who has the floor.
    pub(super) fn tell_state(&mut self, leg: LegId, track: Option<&TrackInfo>) {
        if self.members[&leg].profile.shut_out {
            return;
        }
        self.tell_remote(leg, track);
        if self.trunks.contains_key(&leg) && self.is_taken() {
            return self.tell_trunk(leg);
        }
        let heard =
            |talker: &&Talker| talker.request.leg != leg && self.is_in(talker.gate.audience, leg);
        let mut talkers: Vec<LegId> =
            self.talkers.iter().filter(heard).map(|talker| talker.request.leg).collect();
        if self.policy.slots() > 1 && !self.relays() {
            // One message lists them all.
            talkers.drain(..talkers.len().saturating_sub(1));
        }
        if talkers.is_empty() && self.remote().is_empty() && self.talker(leg).is_none() {
            self.uninformed.remove(&leg);
            let idle = self.idle(Indicator::default());
            self.reply(leg, idle, track);
        }
        for talker in talkers {
            if let Some(taken) = self.taken(talker) {
                self.reply(leg, taken, track);
            }
        }
    }

    pub(super) fn announce_taken(&mut self, leg: LegId) {
        let Some(audience) = self.talker(leg).map(|talker| talker.gate.audience) else { return };
        let Some(taken) = self.taken(leg) else { return };
        // The overridden talker is told even if it will not hear the other (6.3.6.3.2).
        let overridden = self.talkers[0].request.leg;
        if audience == Audience::OfOverriding && !self.is_in(audience, overridden) {
            self.reply(overridden, taken.clone(), None);
        }
        self.order(Order::Send(Recipients::Audience(audience, Some(leg)), taken));
    }

    /// Floor Taken to everyone for the latest talker, if there is one.
    pub(crate) fn repeat_taken(&mut self) {
        match self.talkers.last() {
            Some(latest) => self.announce_taken(latest.request.leg),
            None => self.announce_remote(),
        }
    }

    /// Floor Idle to everyone, and T7.
    pub(super) fn announce_idle(&mut self, now: Time) {
        let idle = self.idle(Indicator::default());
        self.order(Order::Send(Recipients::Audience(Audience::Everyone, None), idle));
        let sent = self.idle_sent.unwrap_or(0) + 1;
        self.idle_sent = Some(sent);
        if sent < self.policy.idle_sends.get() {
            self.timers.start(Timer::IdleRepeat, now + self.policy.idle_repeat.duration());
        }
    }

    /// One of several talkers has stopped (6.3.4.4.7a).
    pub(super) fn announce_one_fewer(&mut self, ended: &Talker) {
        let leg = ended.request.leg;
        let message = Message::new(Kind::ReleaseMultiTalker, self.ssrc)
            .with(Field::UserId(self.user(leg)))
            .with(ended.request.ssrc.map(Field::Ssrc))
            .with(Field::Indicator(self.indicator(Level::Normal) | Indicator::MULTI_TALKER));
        self.order(Order::Send(Recipients::Audience(Audience::Everyone, Some(leg)), message));
        self.tell_state(leg, ended.request.track.as_ref());
    }

    /// Floor Idle for the half that ended, then Floor Taken so that nobody takes it for the whole.
    pub(super) fn announce_dual_floor_over(&mut self, ended: &Talker, remaining: LegId) {
        let audience = ended.gate.audience;
        let (idle, except) = if ended.overriding {
            (self.idle(Indicator::DUAL_FLOOR), None)
        } else {
            (self.idle(Indicator::default()), Some(remaining))
        };
        if ended.overriding && !self.is_in(audience, remaining) {
            self.reply(remaining, idle.clone(), None);
        }
        self.order(Order::Send(Recipients::Audience(audience, except), idle));
        self.announce_taken(remaining);
    }

    fn idle(&mut self, extra: Indicator) -> Message {
        Message::new(Kind::Idle, self.ssrc)
            .with(self.next_sequence())
            .with(Field::Indicator(self.indicator(Level::Normal) | extra))
    }

    pub(super) fn taken(&mut self, leg: LegId) -> Option<Message> {
        let sequence = self.next_sequence();
        let talker = self.talker(leg)?;
        let taken = Message::new(Kind::Taken, self.ssrc)
            .with(Field::GrantedParty(self.user(leg)))
            .with(Field::MayRequest(!self.indicator(Level::Normal).contains(Indicator::BROADCAST)))
            .with(sequence)
            .with(talker.request.ssrc.map(Field::Ssrc))
            .with(Field::Indicator(self.talker_indicator(talker)));
        if self.policy.slots() == 1 || self.relays() {
            return Some(taken);
        }
        let requests = self.talkers.iter().map(|talker| &talker.request);
        let users: Vec<String> = requests.clone().map(|request| self.user(request.leg)).collect();
        // The lists go together, and the first may outgrow its field.
        if users.iter().map(|user| 1 + user.len()).sum::<usize>() >= u8::MAX.into() {
            return Some(taken);
        }
        let ssrcs = requests.map(|request| request.ssrc.unwrap_or(0)).collect();
        Some(taken.with(Field::GrantedUsers(users)).with(Field::Ssrcs(ssrcs)))
    }

    pub(super) fn next_sequence(&mut self) -> Field {
        self.sequence = self.sequence.wrapping_add(1);
        Field::Sequence(self.sequence)
    }

    pub(super) fn user(&self, leg: LegId) -> String {
        self.members[&leg].profile.user.to_string()
    }

    pub(super) fn is_in(&self, audience: Audience, leg: LegId) -> bool {
        !matches!(
            (audience, self.members[&leg].profile.hears(&self.policy)),
            (Audience::OfOverriding, Hears::Overridden)
                | (Audience::OfOverridden, Hears::Overriding)
        )
    }

    pub(super) fn indicator(&self, level: Level) -> Indicator {
        if let Some(kind) = self.relayed_kind() {
            let is_marked = kind.contains(Indicator::BROADCAST) || Level::of(kind) > level;
            let is_said = is_marked && level == Level::Normal;
            return if is_said { kind } else { kind | level.indicator() };
        }
        let level = level.max(self.policy.level);
        let kind = match (self.policy.broadcast, level) {
            (true, Level::Normal) => Indicator::BROADCAST,
            (true, _) => Indicator::BROADCAST | level.indicator(),
            (false, _) => level.indicator(),
        };
        if self.policy.slots() > 1 { kind | Indicator::MULTI_TALKER } else { kind }
    }

    fn talker_indicator(&self, talker: &Talker) -> Indicator {
        let indicator = self.indicator(talker.request.rank.level);
        if talker.overriding { indicator | Indicator::DUAL_FLOOR } else { indicator }
    }
}
