//! The arbiter's answers to one member.

use std::time::Duration;

use floorcast_wire::floor::{
    DenyCause, Field, Indicator, Kind, Message, QueuePosition, RevokeCause, Source,
};

use super::{MOST_TALKERS, Progress, SLACK};
use crate::event::{Dequeued, Ending, Happening};
use crate::floor::burst::{Phase, Talker};
use crate::floor::member::Revocation;
use crate::floor::queue::Request;
use crate::floor::{Floor, Level, Rank, Timer};
use crate::plane::{Audience, Gate, Order};
use crate::trunk::TrunkState;
use crate::{LegId, Time};

impl Floor {
    pub(in crate::floor) fn on_upstream_message(&mut self, message: &Message, now: Time) {
        let Some(relay) = &self.relay else { return };
        let is_only_sign_of_life = !relay.supervised && !relay.link.spec.adapter;
        if relay.state == TrunkState::Connecting || is_only_sign_of_life {
            self.regain_upstream(message.kind == Kind::Taken, now);
        }
        if self.upstream_state() != Some(TrunkState::Up) {
            return;
        }
        let is_notice = matches!(message.kind, Kind::Taken | Kind::Idle | Kind::ReleaseMultiTalker);
        if is_notice && let Some(ack) = message.acknowledgement(self.ssrc, Source::NON_CONTROLLING)
        {
            self.transmit_up(ack);
        }
        match (self.addressee(message, is_notice), message.track_info()) {
            (Some(leg), _) => self.on_answer_to(leg, message, now),
            (None, Some(track)) if message.kind == Kind::Granted => {
                let release = Message::new(Kind::Release, self.ssrc);
                self.transmit_up(release.with(Field::TrackInfo(track.clone())));
            }
            (None, None) => self.on_notice(message, now),
            (None, Some(_)) => {}
        }
    }

    /// By the last reference. A server that echoes none is taken to mean the user it names, or
    /// else the first whom the message fits.
    fn addressee(&self, message: &Message, is_notice: bool) -> Option<LegId> {
        let relay = self.relay.as_ref()?;
        if let Some(track) = message.track_info() {
            let holder = relay.holder(*track.references.last()?);
            return holder.filter(|leg| self.members.contains_key(leg));
        }
        let mut legs: Vec<LegId> = self.queue().chain(self.talkers()).map(|own| own.leg).collect();
        legs.retain(|&leg| {
            self.progress(leg) != Progress::Nothing
                && message.user_id().is_none_or(|user| user == self.user(leg))
                && (message.kind != Kind::Revoke || self.talker(leg).is_some())
        });
        legs.first().copied().filter(|_| !is_notice && !relay.supervised)
    }

    fn on_answer_to(&mut self, leg: LegId, message: &Message, now: Time) {
        let progress = self.progress(leg);
        let cause = message.cause().unwrap_or(DenyCause::OTHER.0);
        match message.kind {
            Kind::Ack | Kind::QueuedRequests => self.pass_down(leg, message),
            Kind::Granted | Kind::Revoke if progress == Progress::Nothing => {
                // Its release was lost, or is on its way.
                self.release_above(leg, now);
            }
            _ if progress == Progress::Nothing => {}
            Kind::Granted => self.on_granted(leg, message, now),
            Kind::Deny => {
                self.pass_down(leg, message);
                self.set_progress(leg, Progress::Nothing);
                self.take_request(leg);
                self.report(leg, Happening::Denied { cause, reason: DenyCause(cause).meaning() });
                self.revoke(leg, RevokeCause::NO_PERMISSION, false, now);
            }
            Kind::Revoke => self.on_revoke(leg, RevokeCause(cause), message, now),
            Kind::QueuePositionInfo => self.on_position(leg, message, now),
            Kind::Taken | Kind::Idle if progress == Progress::Answered => {
                self.end_relayed(leg, now)
            }
            _ => {}
        }
    }

    fn on_granted(&mut self, leg: LegId, message: &Message, now: Time) {
        let indicator = message.indicator().unwrap_or_default();
        let overriding = indicator.contains(Indicator::DUAL_FLOOR);
        let limit = message.duration().map(|seconds| Duration::from_secs(seconds.into()));
        let limit = limit.unwrap_or(self.policy.stop_talking.duration());
        let rank = |asked: Rank| Rank {
            level: message.indicator().map_or(asked.level, Level::of),
            priority: message.priority().unwrap_or(asked.priority),
        };
        self.note_kind(message);
        let is_new = self.talker(leg).is_none() || self.progress(leg) != Progress::Answered;
        self.set_progress(leg, Progress::Answered);
        if is_new && !overriding && !indicator.contains(Indicator::MULTI_TALKER) {
            self.clear_floor(|other| other.request.leg != leg, |_| true, now);
        }
        if let Some(talker) = self.talker_mut(leg) {
            if talker.phase == Phase::Talking {
                talker.limit = limit;
                self.lease(leg, now + limit + SLACK);
                self.rerank(leg, rank);
                self.pass_down(leg, message);
            }
            return;
        }
        if self.talkers.len() >= MOST_TALKERS {
            return self.refuse(leg, DenyCause::NO_RESOURCES);
        }
        let Some(waiting) = self.take_request(leg) else { return };
        let rank = rank(waiting.request.rank);
        // An arbiter may choose the SSRC that the client is to use.
        let ssrc = message.audio_ssrc().or(self.name_voice(&waiting.request));
        let (until, urgent) = (now + limit + SLACK, self.is_urgent(rank));
        let gate = Gate { until, limit: Gate::UNLIMITED, audience: Audience::Everyone, urgent };
        self.note_taken();
        self.timers.stop(Timer::Tail(leg));
        self.end_revocation(leg);
        self.talkers.push(Talker {
            request: Request { rank, ssrc, since: now, ..waiting.request },
            phase: Phase::Talking,
            overriding,
            // The arbiter runs T1 and T2.
            silence: Duration::ZERO,
            voice_began: true,
            limit,
            grants_sent: 1,
            gate,
        });
        self.order(Order::OpenGate(leg, gate));
        self.timers.start(Timer::EndOfMedia(leg), until);
        self.pass_down(leg, message);
        self.announce_taken(leg);
        self.report(leg, Happening::Granted(rank));
    }

    /// The gate stays open, since the grace is the arbiter's to end.
    fn on_revoke(&mut self, leg: LegId, cause: RevokeCause, message: &Message, now: Time) {
        let Some(talker) = self.talker_mut(leg) else { return };
        if talker.phase == Phase::Talking {
            talker.phase = Phase::Revoked;
            let revocation = Some(Revocation { cause, sent: 1 });
            self.members.entry(leg).and_modify(|member| member.revocation = revocation);
            self.lease(leg, now + SLACK);
            self.report(leg, Happening::Revoked { cause: cause.0, reason: cause.meaning() });
        }
        self.pass_down(leg, message);
    }

    fn on_position(&mut self, leg: LegId, message: &Message, now: Time) {
        let position = message.queue_position().unwrap_or(QueuePosition::UNKNOWN);
        match (position != QueuePosition::NOT_QUEUED, self.talker(leg).is_some()) {
            // It talked while the site was cut off, and somebody else has the floor.
            (true, true) => return self.revoke(leg, RevokeCause::PRE_EMPTED, false, now),
            (true, false) => {
                self.set_progress(leg, Progress::Answered);
                self.accept(leg, position.0);
            }
            (false, false) if self.progress(leg) == Progress::Answered => {
                self.set_progress(leg, Progress::Nothing);
                self.dequeue(leg, Dequeued::Cancelled);
            }
            (false, _) => {}
        }
        self.pass_down(leg, message);
    }

    /// Ends a burst that the arbiter has ended.
    pub(super) fn end_relayed(&mut self, leg: LegId, now: Time) {
        let Some(phase) = self.talker(leg).map(|talker| talker.phase) else { return };
        self.set_progress(leg, Progress::Nothing);
        let reason = if phase == Phase::Revoked { Ending::Revoked } else { Ending::Silence };
        self.end_burst(leg, reason, now);
    }

    /// The arbiter's own message, with this hop's SSRC and without this hop's reference.
    fn pass_down(&mut self, leg: LegId, message: &Message) {
        let mut message = Message { ssrc: self.ssrc, ..message.clone() };
        message.fields.retain(|field| !matches!(field, Field::TrackInfo(_) | Field::UserId(_)));
        let request = self.talker(leg).map(|talker| &talker.request);
        if let Some(ssrc) =
            request.and_then(|own| own.ssrc).filter(|_| message.kind == Kind::Granted)
        {
            let missing = message.audio_ssrc().is_none().then_some(Field::Ssrc(ssrc));
            message = message.naming_only(ssrc).with(missing);
        }
        let request = request.or(self.queue.get(leg).map(|waiting| &waiting.request));
        let track = request.and_then(|request| request.track.clone());
        self.reply(leg, message, track.as_ref());
    }
}
