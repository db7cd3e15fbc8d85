//! The arbiter's side of one participant (TS 24.380, 6.3.5).

use floorcast_wire::floor::{DenyCause, RevokeCause};

use super::burst::Phase;
use super::sources::Source;
use super::{Floor, Hears, Level, Policy, Rank, Timer};
use crate::event::{Dequeued, Ending, Happening};
use crate::plane::{Order, Recipients, Refusal, Standing};
use crate::trunk::Trunking;
use crate::value::Uri;
use crate::{LegId, Time};

/// What a member is entitled to.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Profile {
    /// Its MCPTT ID.
    pub user: Uri,
    /// The highest level and priority it may ask for.
    pub ceiling: Rank,
    /// It can wait in the queue.
    pub queueing: bool,
    /// It may not talk.
    pub receive_only: bool,
    /// It may neither talk nor listen: it is barred, or on hold.
    pub shut_out: bool,
    /// It may talk in a broadcast call.
    pub initiator: bool,
    /// It may revoke talkers and cancel others' requests.
    pub dispatcher: bool,
    /// Whom it hears during a dual floor, if not as the policy says.
    pub hears: Option<Hears>,
    /// Whether it stands for the users of another gateway.
    pub trunk: Trunking,
    /// The SSRC that it says its voice will have.
    pub ssrc: Option<u32>,
}

impl Profile {
    /// An ordinary member: priority 0, and no queueing.
    pub fn new(user: Uri) -> Self {
        Self {
            user,
            ceiling: Rank::default(),
            queueing: false,
            receive_only: false,
            shut_out: false,
            initiator: false,
            dispatcher: false,
            hears: None,
            trunk: Trunking::Off,
            ssrc: None,
        }
    }

    pub(super) fn may_talk(&self, policy: &Policy) -> bool {
        !self.receive_only && !self.shut_out && (self.initiator || !policy.broadcast)
    }

    pub(super) fn may_queue(&self, policy: &Policy) -> bool {
        self.queueing && policy.has_queue()
    }

    pub(super) fn hears(&self, policy: &Policy) -> Hears {
        self.hears.unwrap_or(policy.hears)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Member {
    pub(super) profile: Profile,
    /// It was told to stop sending and has not said that it did.
    pub(super) revocation: Option<Revocation>,
    pub(super) source: Source,
}

impl Member {
    pub(super) fn new(profile: Profile) -> Self {
        Self { profile, revocation: None, source: Source::default() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Revocation {
    pub(super) cause: RevokeCause,
    pub(super) sent: u32,
}

impl Floor {
    /// Adds a member and tells it the state of the floor, or changes a member's profile.
    ///
    /// With `implicit_request`, a newcomer also asks for the floor at its highest priority. That
    /// request never overrides a talker and is never denied (6.3.5.2).
    pub fn handle_join(&mut self, leg: LegId, profile: Profile, implicit_request: bool, now: Time) {
        self.join(leg, profile, implicit_request.then_some(Level::Normal), now);
    }

    /// The same, with the level of the implicit request. One above the normal level may override.
    pub(crate) fn join(&mut self, leg: LegId, profile: Profile, asks: Option<Level>, now: Time) {
        let declared = profile.ssrc;
        let before = match self.members.get_mut(&leg) {
            Some(member) => Some(std::mem::replace(&mut member.profile, profile)),
            None => {
                self.members.insert(leg, Member::new(profile));
                self.report(leg, Happening::Joined);
                None
            }
        };
        let was_shut_out = before.as_ref().is_none_or(|before| before.shut_out);
        if before.as_ref().and_then(|before| before.ssrc) != declared {
            self.agree_on_ssrc(leg);
        }
        self.review_trunk(leg, now);
        self.reconcile(leg, now);
        if let Some(level) = asks.filter(|_| before.is_none()) {
            self.request_implicitly(leg, level, now);
        }
        let sequence = self.sequence;
        self.settle(now);
        let informed = self.sequence != sequence;
        if was_shut_out && !informed && !self.members[&leg].profile.shut_out {
            self.tell_state(leg, None);
        }
    }

    /// Denies every request from now on, at a cost that does not depend on the members' number.
    pub(crate) fn close(&mut self) {
        self.is_closed = true;
    }

    /// Takes requests again, but these members neither talk nor listen any more.
    pub(crate) fn reopen_without(&mut self, legs: impl Iterator<Item = LegId>, now: Time) {
        for leg in legs {
            let Some(member) = self.members.get_mut(&leg) else { continue };
            if !std::mem::replace(&mut member.profile.shut_out, true) {
                self.reconcile(leg, now);
            }
        }
        self.is_closed = false;
        self.settle(now);
    }

    /// Removes a member, ending its burst or its wait.
    pub fn handle_leave(&mut self, leg: LegId, now: Time) {
        let Some(member) = self.members.get_mut(&leg) else { return };
        member.profile.shut_out = true;
        self.publish_standing(leg);
        self.close_trunk(leg, now);
        self.dequeue(leg, Dequeued::Withdrawn);
        self.end_burst(leg, Ending::Left, now);
        self.close_tail(leg);
        for timer in [Timer::Tail(leg), Timer::RevokeRepeat(leg), Timer::RetryAfter(leg)] {
            self.timers.stop(timer);
        }
        self.free_ssrc(leg);
        self.members.remove(&leg);
        self.paused.remove(&leg);
        self.last_talker.take_if(|last| *last == leg);
        self.report(leg, Happening::Left);
        if self.members.len() < 2 && !self.relays() {
            for waiting in self
                .queue
                .legs()
                .into_iter()
                .filter_map(|leg| self.take_request(leg))
                .collect::<Vec<_>>()
            {
                self.deny(&waiting.request, DenyCause::ONLY_ONE_PARTICIPANT);
            }
        }
        self.settle(now);
    }

    /// The member's floor address is new, so it may have missed who has the floor.
    pub fn handle_moved(&mut self, leg: LegId) {
        if self.members.contains_key(&leg) && self.talker(leg).is_none() {
            self.tell_state(leg, None);
        }
    }

    /// Tells a member again where it stands, since it may not have been ready to hear.
    pub fn handle_reminder(&mut self, leg: LegId, now: Time) {
        match self.talker(leg).map(|talker| talker.phase) {
            Some(Phase::Talking) => self.send_granted(leg, now),
            _ => self.handle_moved(leg),
        }
    }

    /// The member sends voice without the floor.
    pub fn handle_stray_voice(&mut self, leg: LegId, now: Time) {
        let Some(member) = self.members.get(&leg) else { return };
        // On an idle floor only the previous talker is told off (6.3.5.3.8); others' packets may
        // be keep-alives.
        let excused = self.talker(leg).is_some()
            || self.trunks.contains_key(&leg)
            || self.timers.is_running(Timer::Tail(leg))
            || (!self.is_taken() && self.last_talker != Some(leg));
        if !excused && member.revocation.is_none() && !member.profile.shut_out {
            self.begin_revocation(leg, RevokeCause::NO_PERMISSION, now);
        }
    }

    /// Takes away whatever the member holds that its profile or the policy no longer allows.
    pub(super) fn reconcile(&mut self, leg: LegId, now: Time) {
        let profile = &self.members[&leg].profile;
        let (may_talk, ceiling) = (profile.may_talk(&self.policy), profile.ceiling);
        self.publish_standing(leg);
        if !may_talk {
            self.cancel(leg, Dequeued::Cancelled);
            self.revoke(leg, RevokeCause::NO_PERMISSION, false, now);
            self.close_tail(leg);
        }
        self.queue.cap(leg, ceiling);
        self.rerank(leg, |rank| rank.capped(ceiling));
    }

    pub(super) fn publish_standing(&mut self, leg: LegId) {
        self.order(Order::Standing(leg, self.standing(leg)));
    }

    pub(super) fn standing(&self, leg: LegId) -> Standing {
        let profile = &self.members[&leg].profile;
        let refusal = if !profile.may_talk(&self.policy) {
            Refusal::Always
        } else if profile.may_queue(&self.policy) || self.timers.is_running(Timer::RetryAfter(leg))
        {
            Refusal::Never
        } else {
            Refusal::WhenOutranked(profile.ceiling)
        };
        Standing {
            voice: !profile.shut_out && !self.paused.contains(&leg),
            notices: !profile.shut_out,
            hears: profile.hears(&self.policy),
            refusal,
        }
    }

    pub(super) fn begin_revocation(&mut self, leg: LegId, cause: RevokeCause, now: Time) {
        if let Some(member) = self.members.get_mut(&leg) {
            member.revocation = Some(Revocation { cause, sent: 0 });
            self.report(leg, Happening::Revoked { cause: cause.0, reason: cause.meaning() });
            self.repeat_revocation(leg, now);
        }
    }

    /// T8. Past the last repeat the revocation stays on record, so more voice does not restart it.
    pub(super) fn repeat_revocation(&mut self, leg: LegId, now: Time) {
        let revocation = self.members.get_mut(&leg).and_then(|member| member.revocation.as_mut());
        let Some(revocation) = revocation else { return };
        if revocation.sent >= self.policy.revoke_sends.get() {
            return self.report(leg, Happening::Unresponsive);
        }
        revocation.sent += 1;
        self.timers.start(Timer::RevokeRepeat(leg), now + self.policy.revoke_repeat.duration());
        self.send_revocation(leg);
    }

    pub(super) fn send_revocation(&mut self, leg: LegId) {
        if let Some(Revocation { cause, .. }) = self.members[&leg].revocation {
            let message = self.revoke_message(leg, cause);
            self.order(Order::Send(Recipients::Leg(leg), message));
        }
    }

    pub(super) fn end_revocation(&mut self, leg: LegId) {
        self.timers.stop(Timer::RevokeRepeat(leg));
        if let Some(member) = self.members.get_mut(&leg) {
            member.revocation = None;
        }
    }
}
