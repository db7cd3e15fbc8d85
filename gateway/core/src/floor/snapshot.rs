//! Who talks and who waits, in a form that outlives the process.
//!
//! This is a stored format: a field may be added, with a default, but none may change its meaning.

use std::mem::take;
use std::time::Duration;

use floorcast_wire::floor::{RevokeCause, TrackInfo};
use serde::{Deserialize, Serialize};

use super::burst::{Phase, Talker};
use super::member::{Member, Revocation};
use super::queue::{Request, Waiting};
use super::relay::StoredRelay;
use super::trunks::StoredTrunk;
use super::{Claimant, Floor, Level, Profile, Rank, Timer};
use crate::plane::{Audience, Gate, Order};
use crate::trunk::Trunking;
use crate::{LegId, Time};

/// The state of a floor. Members that only listen take no room in it, and neither the packets of
/// a burst after its first nor the repeats of a message change it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    /// The level of the call as its members were last told. The rest of its kind is in its policy.
    level: Level,
    /// The last number of a notice, counting the repeats of Floor Idle that are still to come.
    sequence: u16,
    /// The members believe that someone talks, even if that talker has since been left out.
    taken: bool,
    talkers: Vec<Burst>,
    queue: Vec<Claim>,
    last_talker: Option<LegId>,
    /// Who is being told to stop, and with which cause.
    revoked: Vec<(LegId, u16)>,
    /// Who has asked for no unicast voice.
    paused: Vec<LegId>,
    /// Who overran the limit, and when each may ask again.
    penalties: Vec<(LegId, Time)>,
    /// T4.
    inactive_at: Option<Time>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    trunks: Vec<StoredTrunk>,
    #[serde(skip_serializing_if = "Option::is_none")]
    relay: Option<StoredRelay>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Claim {
    leg: u64,
    level: Level,
    priority: u8,
    ssrc: Option<u32>,
    track: Option<Track>,
    since: Time,
    /// The end of the longest wait in the queue.
    expires_at: Option<Time>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Track {
    queueing: bool,
    participant_type: String,
    references: Vec<u32>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Burst {
    claim: Claim,
    /// T3 runs, and ends as the gate shuts.
    revoked: bool,
    /// It has released, and the next talker waits until the gate shuts.
    handing_over: bool,
    overriding: bool,
    overridden: bool,
    voice_began: bool,
    /// T20 runs.
    unconfirmed: bool,
    silence_ms: u64,
    limit_ms: u64,
    /// T2.
    stop_at: Option<Time>,
    warn_at: Option<Time>,
    gate_until: Time,
    gate_limit_ms: u64,
}

impl Snapshot {
    /// The same with other leg numbers and on another clock. Legs that map to `None` are left out.
    #[must_use]
    pub fn translate(
        self,
        leg: impl Fn(LegId) -> Option<LegId>,
        time: impl Fn(Time) -> Time,
    ) -> Self {
        let mut trunks = self.trunks;
        trunks.retain_mut(|trunk| leg(LegId(trunk.leg)).map(|new| trunk.leg = new.0).is_some());
        // A guest keeps its number for as long as its trunk is there.
        let leg = |old| match trunks.iter().any(|trunk| trunk.has_guest(old)) {
            true => Some(old),
            false => leg(old).filter(|_| !super::trunks::is_guest(old)),
        };
        let claim = |old: Claim| {
            let (since, expires_at) = (time(old.since), old.expires_at.map(&time));
            Some(Claim { leg: leg(LegId(old.leg))?.0, since, expires_at, ..old })
        };
        let burst = |old: Burst| {
            Some(Burst {
                claim: claim(old.claim)?,
                stop_at: old.stop_at.map(&time),
                warn_at: old.warn_at.map(&time),
                gate_until: time(old.gate_until),
                ..old
            })
        };
        let revoked = |(old, cause)| Some((leg(old)?, cause));
        let penalty = |(old, until)| Some((leg(old)?, time(until)));
        Self {
            talkers: self.talkers.into_iter().filter_map(burst).collect(),
            queue: self.queue.into_iter().filter_map(claim).collect(),
            last_talker: self.last_talker.and_then(leg),
            revoked: self.revoked.into_iter().filter_map(revoked).collect(),
            paused: self.paused.into_iter().filter_map(leg).collect(),
            penalties: self.penalties.into_iter().filter_map(penalty).collect(),
            inactive_at: self.inactive_at.map(&time),
            relay: self.relay.map(|relay| relay.translate(leg, &time)),
            trunks,
            ..self
        }
    }
}

impl From<TrackInfo> for Track {
    fn from(TrackInfo { queueing, participant_type, references }: TrackInfo) -> Self {
        Self { queueing, participant_type, references }
    }
}

impl From<Track> for TrackInfo {
    fn from(Track { queueing, participant_type, references }: Track) -> Self {
        Self { queueing, participant_type, references }
    }
}

impl Claim {
    fn request(self) -> Request {
        let Self { leg, level, priority, ssrc, track, since, .. } = self;
        let track = track.map(Into::into);
        Request { leg: LegId(leg), rank: Rank { level, priority }, ssrc, track, since }
    }
}

impl Floor {
    /// Whether the snapshot may have changed since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        take(&mut self.changed)
    }

    /// What [`restore`](Self::restore) needs. It takes no longer in a large group.
    pub fn snapshot(&self) -> Snapshot {
        let repeating = self.idle_sent.filter(|_| self.timers.is_running(Timer::IdleRepeat));
        let to_come = repeating.map_or(0, |sent| self.policy.idle_sends.get().saturating_sub(sent));
        let (mut revoked, mut penalties) = (Vec::new(), Vec::new());
        for (due, timer) in self.timers.running() {
            match timer {
                Timer::RetryAfter(leg) => penalties.push((leg, due)),
                Timer::RevokeRepeat(leg) => {
                    revoked.extend(self.members[&leg].revocation.map(|told| (leg, told.cause.0)));
                }
                _ => {}
            }
        }
        for Claimant { leg, .. } in self.talkers() {
            revoked.extend(self.members[&leg].revocation.map(|told| (leg, told.cause.0)));
        }
        revoked.sort_unstable();
        revoked.dedup();
        Snapshot {
            level: self.policy.level,
            sequence: self.sequence.wrapping_add(to_come as u16),
            taken: self.idle_sent.is_none(),
            talkers: self.talkers.iter().map(|talker| self.stored_burst(talker)).collect(),
            queue: self.queue.iter().map(|waiting| self.stored_claim(&waiting.request)).collect(),
            last_talker: self.last_talker.filter(|last| !self.guests.contains_key(last)),
            revoked,
            paused: self.paused.iter().copied().collect(),
            penalties,
            inactive_at: self.timers.due(Timer::Inactivity),
            trunks: self.stored_trunks(),
            relay: self.stored_relay(),
        }
    }

    fn stored_claim(&self, request: &Request) -> Claim {
        let Request { leg, rank: Rank { level, priority }, ssrc, track, since } = request.clone();
        let track = track.map(Into::into);
        let expires_at = self.timers.due(Timer::QueueWait(leg));
        Claim { leg: leg.0, level, priority, ssrc, track, since, expires_at }
    }

    fn stored_burst(&self, talker: &Talker) -> Burst {
        let leg = talker.request.leg;
        Burst {
            claim: self.stored_claim(&talker.request),
            revoked: talker.phase == Phase::Revoked,
            handing_over: talker.phase == Phase::HandingOver,
            overriding: talker.overriding,
            overridden: talker.gate.audience == Audience::OfOverridden,
            voice_began: talker.voice_began,
            unconfirmed: self.timers.is_running(Timer::GrantedRepeat(leg)),
            silence_ms: talker.silence.as_millis() as u64,
            limit_ms: talker.limit.as_millis() as u64,
            stop_at: self.timers.due(Timer::StopTalking(leg)),
            warn_at: self.timers.due(Timer::Warning(leg)),
            gate_until: talker.gate.until,
            gate_limit_ms: talker.gate.limit.as_millis() as u64,
        }
    }

    /// Adds a member that was there before a restart, with no message and no event.
    pub fn rejoin(&mut self, leg: LegId, profile: Profile) {
        self.members.insert(leg, Member::new(profile));
        self.agree_on_ssrc(leg);
        self.rejoin_trunk(leg);
        self.publish_standing(leg);
    }

    /// Takes up a snapshot on a new floor whose members have rejoined, and tells them nothing.
    /// Only if a member is missing or the rules have changed do they hear what follows from that.
    /// Timers that ran out meanwhile are due at once, but T1, T8 and T20 start afresh.
    pub fn restore(&mut self, mut snapshot: Snapshot, now: Time) {
        snapshot.trunks.retain(|trunk| {
            let member = self.members.get(&LegId(trunk.leg));
            member.is_some_and(|member| member.profile.trunk != Trunking::Off)
        });
        let is_member = |leg| self.members.contains_key(&leg).then_some(leg);
        let snapshot = snapshot.translate(is_member, |time| time);
        snapshot.trunks.into_iter().for_each(|trunk| self.restore_trunk(trunk, now));
        snapshot.relay.into_iter().for_each(|relay| self.restore_relay(relay, now));
        self.idle_sent = self.idle_sent.filter(|_| !snapshot.taken);
        self.timers.stop(Timer::Inactivity);
        self.arm(Timer::Inactivity, snapshot.inactive_at);
        self.sequence = snapshot.sequence;
        self.last_talker = snapshot.last_talker;
        for leg in snapshot.paused {
            self.paused.insert(leg);
            self.publish_standing(leg);
        }
        for (leg, until) in snapshot.penalties {
            self.timers.start(Timer::RetryAfter(leg), until);
            self.publish_standing(leg);
        }
        let is_alone = snapshot.talkers.len() == 1;
        for mut burst in snapshot.talkers {
            if is_alone && !self.relays() {
                (burst.overriding, burst.overridden) = (false, false);
            }
            self.resume(burst, now);
        }
        for (leg, cause) in snapshot.revoked {
            let revocation = Some(Revocation { cause: RevokeCause(cause), sent: 1 });
            self.members.entry(leg).and_modify(|member| member.revocation = revocation);
            self.timers.start(Timer::RevokeRepeat(leg), now + self.policy.revoke_repeat.duration());
        }
        for claim in snapshot.queue {
            self.arm(Timer::QueueWait(LegId(claim.leg)), claim.expires_at);
            let told = Some(self.queue.next_position());
            self.queue.insert(Waiting { request: claim.request(), accepted: true, told });
        }
        for claimant in self.talkers().chain(self.queue()).collect::<Vec<_>>() {
            self.reconcile(claimant.leg, now);
        }
        self.shed_talkers(now);
        if snapshot.level != self.policy.level {
            for talker in self.talkers().collect::<Vec<_>>() {
                self.remark(talker.leg, talker.rank);
            }
        }
        self.settle(now);
    }

    fn resume(&mut self, burst: Burst, now: Time) {
        let mut request = burst.claim.request();
        request.ssrc = request.ssrc.or(self.voice_ssrc(request.leg));
        let leg = request.leg;
        let audience = match (burst.overriding, burst.overridden) {
            _ if self.relays() => Audience::Everyone,
            (true, _) => Audience::OfOverriding,
            (_, true) => Audience::OfOverridden,
            _ => Audience::Everyone,
        };
        let (phase, ending) = match (burst.revoked, burst.handing_over) {
            (true, _) => (Phase::Revoked, Some(Timer::Grace(leg))),
            (_, true) => (Phase::HandingOver, Some(Timer::Handover(leg))),
            _ => (Phase::Talking, None),
        };
        let gate = Gate {
            until: burst.gate_until,
            limit: Duration::from_millis(burst.gate_limit_ms),
            audience,
            urgent: self.is_urgent(request.rank),
        };
        let silence = Duration::from_millis(burst.silence_ms);
        self.talkers.push(Talker {
            request,
            phase,
            overriding: burst.overriding,
            silence,
            limit: Duration::from_millis(burst.limit_ms),
            voice_began: burst.voice_began,
            grants_sent: 1,
            gate,
        });
        // Amending keeps the time of the first packet, where the data plane still has it.
        self.order(Order::AmendGate(leg, gate));
        self.timers.start(Timer::EndOfMedia(leg), now + silence);
        self.arm(Timer::StopTalking(leg), burst.stop_at);
        self.arm(Timer::Warning(leg), burst.warn_at);
        let repeat_at = now + self.policy.granted_repeat.duration();
        self.arm(Timer::GrantedRepeat(leg), burst.unconfirmed.then_some(repeat_at));
        if let Some(timer) = ending {
            self.timers.start(timer, gate.until);
        }
    }

    pub(super) fn arm(&mut self, timer: Timer, due: Option<Time>) {
        if let Some(due) = due {
            self.timers.start(timer, due);
        }
    }
}
