//! Who talks and who waits, in a form that outlives the process.

use std::time::Duration;

use floorcast_wire::floor::{RevokeCause, TrackInfo};
use serde::{Deserialize, Serialize};

use super::burst::{Phase, Talker};
use super::member::{Member, Revocation};
use super::queue::{Request, Waiting};
use super::{Floor, Profile, Rank, Timer};
use crate::plane::{Audience, Gate, Order};
use crate::{LegId, Time};

/// The state of a floor. Neither voice nor the repeat of a message changes it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    /// The last number of a notice, counting the repeats of Floor Idle that are still to come.
    sequence: u16,
    paused: Vec<LegId>,
    talkers: Vec<Burst>,
    queue: Vec<Wait>,
    /// Who overran the limit, and when each may ask again.
    penalties: Vec<(LegId, Time)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Claim {
    leg: LegId,
    rank: Rank,
    ssrc: Option<u32>,
    track: Option<(bool, String, Vec<u32>)>,
    since: Time,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Burst {
    claim: Claim,
    phase: Phase,
    overriding: bool,
    silence: Duration,
    limit: Duration,
    /// Once the burst is ending and T2 has stopped, the time of the grant stands in.
    voice_began: Option<Time>,
    gate: Gate,
    revoke_cause: Option<u16>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Wait {
    claim: Claim,
}

impl Snapshot {
    /// The same with other leg numbers and on another clock. Legs that map to `None` are left out.
    #[must_use]
    pub fn translate(
        self,
        leg: impl Fn(LegId) -> Option<LegId>,
        time: impl Fn(Time) -> Time,
    ) -> Self {
        let claim = |old: Claim| Some(Claim { leg: leg(old.leg)?, since: time(old.since), ..old });
        let burst = |old: Burst| {
            Some(Burst {
                claim: claim(old.claim)?,
                voice_began: old.voice_began.map(&time),
                gate: Gate { until: time(old.gate.until), ..old.gate },
                ..old
            })
        };
        let wait = |old: Wait| Some(Wait { claim: claim(old.claim)? });
        let penalty = |(old, until)| Some((leg(old)?, time(until)));
        Self {
            sequence: self.sequence,
            paused: self.paused.into_iter().filter_map(&leg).collect(),
            talkers: self.talkers.into_iter().filter_map(burst).collect(),
            queue: self.queue.into_iter().filter_map(wait).collect(),
            penalties: self.penalties.into_iter().filter_map(penalty).collect(),
        }
    }
}

impl From<&Request> for Claim {
    fn from(request: &Request) -> Self {
        let Request { leg, rank, ssrc, track, since } = request.clone();
        let track = track.map(|track| (track.queueing, track.participant_type, track.references));
        Self { leg, rank, ssrc, track, since }
    }
}

impl From<Claim> for Request {
    fn from(Claim { leg, rank, ssrc, track, since }: Claim) -> Self {
        let track = track.map(|(queueing, participant_type, references)| TrackInfo {
            queueing,
            participant_type,
            references,
        });
        Self { leg, rank, ssrc, track, since }
    }
}

impl Floor {
    /// What [`restore`](Self::restore) needs.
    pub fn snapshot(&self) -> Snapshot {
        let burst = |talker: &Talker| {
            let Request { leg, since, .. } = talker.request;
            let limit = (Time::default() + talker.limit).0;
            let began = self.timers.due(Timer::StopTalking(leg));
            let began = began.map_or(since, |stop| Time(stop.0.saturating_sub(limit)));
            Burst {
                claim: (&talker.request).into(),
                phase: talker.phase,
                overriding: talker.overriding,
                silence: talker.silence,
                limit: talker.limit,
                voice_began: talker.voice_began.then_some(began),
                gate: talker.gate,
                revoke_cause: self.members[&leg].revocation.map(|revocation| revocation.cause.0),
            }
        };
        let repeating = self.idle_sent.filter(|_| self.timers.is_running(Timer::IdleRepeat));
        let to_come = repeating.map_or(0, |sent| self.policy.idle_sends.get().saturating_sub(sent));
        let paused = self.members.iter().filter(|(_, member)| member.paused);
        let penalties = self.timers.running().filter_map(|(until, timer)| match timer {
            Timer::RetryAfter(leg) => Some((leg, until)),
            _ => None,
        });
        Snapshot {
            sequence: self.sequence.wrapping_add(to_come as u16),
            paused: paused.map(|(&leg, _)| leg).collect(),
            talkers: self.talkers.iter().map(burst).collect(),
            queue: self.queue.iter().map(|one| Wait { claim: (&one.request).into() }).collect(),
            penalties: penalties.collect(),
        }
    }

    /// Adds a member that was there before a restart, with no message and no event.
    pub fn rejoin(&mut self, leg: LegId, profile: Profile) {
        self.members.insert(leg, Member { profile, paused: false, revocation: None });
        self.publish_standing(leg);
    }

    /// Takes up a snapshot on a new floor whose members have rejoined, and tells them nothing.
    /// Only if a talker is missing do they hear what follows from that. Timers that ran out
    /// meanwhile are due at once, but T1 starts afresh.
    pub fn restore(&mut self, snapshot: Snapshot, now: Time) {
        if !snapshot.talkers.is_empty() {
            self.idle_sent = None;
            self.timers.stop(Timer::Inactivity);
        }
        let is_member = |leg| self.members.contains_key(&leg).then_some(leg);
        let snapshot = snapshot.translate(is_member, |time| time);
        self.sequence = snapshot.sequence;
        for leg in snapshot.paused {
            self.members.entry(leg).and_modify(|member| member.paused = true);
            self.publish_standing(leg);
        }
        for (leg, until) in snapshot.penalties {
            self.timers.start(Timer::RetryAfter(leg), until);
            self.publish_standing(leg);
        }
        let is_alone = snapshot.talkers.len() == 1;
        for mut burst in snapshot.talkers {
            if is_alone {
                (burst.overriding, burst.gate.audience) = (false, Audience::Everyone);
            }
            self.resume(burst, now);
        }
        for Wait { claim } in snapshot.queue {
            let (leg, wait) = (claim.leg, self.policy.queue_wait.duration());
            if !wait.is_zero() {
                self.timers.start(Timer::QueueWait(leg), claim.since + wait);
            }
            let told = Some(self.queue.next_position());
            self.queue.insert(Waiting { request: claim.into(), accepted: true, told });
        }
        self.settle(now);
    }

    fn resume(&mut self, burst: Burst, now: Time) {
        let Burst { claim, phase, overriding, silence, limit, voice_began, gate, .. } = burst;
        let leg = claim.leg;
        self.talkers.push(Talker {
            request: claim.into(),
            phase,
            overriding,
            silence,
            limit,
            voice_began: false,
            grants_sent: 1,
            gate,
        });
        self.order(Order::AmendGate(leg, gate));
        self.timers.start(Timer::EndOfMedia(leg), now + silence);
        if let Some(at) = voice_began {
            self.handle_voice_began(leg, at);
        }
        if self.timers.due(Timer::Warning(leg)).is_some_and(|due| due <= now) {
            self.timers.stop(Timer::Warning(leg));
        }
        match phase {
            Phase::Talking => {}
            Phase::Revoked => self.timers.start(Timer::Grace(leg), gate.until),
            Phase::HandingOver => self.timers.start(Timer::Handover(leg), gate.until),
        }
        if let Some(cause) = burst.revoke_cause.map(RevokeCause) {
            let revocation = Some(Revocation { cause, sent: 1 });
            self.members.entry(leg).and_modify(|member| member.revocation = revocation);
            self.timers.start(Timer::RevokeRepeat(leg), now + self.policy.revoke_repeat.duration());
        }
    }
}
