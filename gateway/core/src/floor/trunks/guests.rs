//! Seating the users who are heard from through a trunk, and forgetting them again.

use std::time::Duration;

use floorcast_wire::floor::{DenyCause, Field, Kind, Message, TrackInfo};

use super::Guest;
use crate::floor::member::Member;
use crate::floor::{Floor, Profile, Timer};
use crate::trunk::{MOST_HOPS, Trunking};
use crate::value::Uri;
use crate::{LegId, Time};

/// Guests are numbered apart from legs.
pub(super) const FIRST_GUEST: u64 = 1 << 52;
/// The most users that are remembered for one trunk.
const MOST_GUESTS: usize = 2048;
/// How long one is remembered after its last message, so that late answers find their way.
const STAY: Duration = Duration::from_secs(5);

pub(in crate::floor) fn is_guest(leg: LegId) -> bool {
    leg.0 >= FIRST_GUEST
}

impl Floor {
    /// The leg through which a claimant is reached: its trunk, or itself.
    pub fn carrier(&self, leg: LegId) -> LegId {
        self.guests.get(&leg).map_or(leg, |guest| guest.trunk)
    }

    /// The MCPTT ID of a member or a guest.
    pub fn user_of(&self, leg: LegId) -> Option<&Uri> {
        self.members.get(&leg).map(|member| &member.profile.user)
    }

    /// The SSRC that Floor Taken gives for a user who talks through `carrier`.
    pub fn ssrc_of(&self, carrier: LegId, user: &Uri) -> Option<u32> {
        if self.upstream() == Some(carrier) {
            let mut talkers = self.remote().iter().map(|remote| remote.identity());
            return talkers.find(|&(own, _)| own == user.as_str())?.1;
        }
        let mut requests = self.talkers.iter().map(|talker| &talker.request);
        requests
            .find(|own| self.carrier(own.leg) == carrier && self.user_of(own.leg) == Some(user))?
            .ssrc
    }

    /// Whether a member is the guest of a gateway that sends heartbeats, as our own relays do.
    pub(in crate::floor) fn is_behind_relay(&self, leg: LegId) -> bool {
        let trunk = self.guests.get(&leg).and_then(|guest| self.trunks.get(&guest.trunk));
        trunk.is_some_and(|trunk| trunk.timeout.is_some())
    }

    /// Whose message this is: on a trunk, a guest's. `None` if it has been refused.
    pub(in crate::floor) fn sender(
        &mut self,
        leg: LegId,
        message: &Message,
        now: Time,
    ) -> Option<LegId> {
        self.hear_trunk(leg, now);
        let track = message.track_info().filter(|track| !track.references.is_empty());
        let (Some(trunk), Some(track)) = (self.trunks.get(&leg), track) else { return Some(leg) };
        let known = trunk.guests.get(&track.references).copied();
        let is_full = known.is_none() && trunk.guests.len() >= MOST_GUESTS;
        if is_full || track.references.len() > MOST_HOPS {
            if message.kind == Kind::Request {
                let cause = DenyCause::NO_RESOURCES;
                let cause = Field::RejectCause(cause.0, cause.phrase().into());
                self.reply(leg, Message::new(Kind::Deny, self.ssrc).with(cause), Some(track));
            }
            return None;
        }
        let guest = known.unwrap_or_else(|| {
            self.guests_seated += 1;
            LegId(FIRST_GUEST + self.guests_seated)
        });
        if known.is_none() || (message.kind == Kind::Request && !self.is_claimant(guest)) {
            let user = message.user_id().and_then(|user| user.parse().ok());
            self.admit_guest(leg, guest, track.clone(), user);
        }
        self.extend_stay(guest, now);
        Some(guest)
    }

    pub(super) fn admit_guest(
        &mut self,
        trunk: LegId,
        guest: LegId,
        track: TrackInfo,
        user: Option<Uri>,
    ) {
        let references = track.references.clone();
        self.trunks.entry(trunk).and_modify(|trunk| _ = trunk.guests.insert(references, guest));
        self.guests.insert(guest, Guest { trunk, track, named: user.is_some() });
        self.seat_guest(guest, user.unwrap_or_else(|| self.members[&trunk].profile.user.clone()));
    }

    /// A guest is entitled to what its trunk is, and says for itself whether it can queue.
    pub(super) fn seat_guest(&mut self, guest: LegId, user: Uri) {
        let Guest { trunk, track, .. } = &self.guests[&guest];
        let of_trunk = self.members[trunk].profile.clone();
        let profile = Profile {
            user,
            queueing: track.queueing,
            trunk: Trunking::Off,
            ssrc: None,
            ..of_trunk
        };
        match self.members.get_mut(&guest) {
            Some(member) => member.profile = profile,
            None => _ = self.members.insert(guest, Member::new(profile)),
        }
    }

    pub(super) fn extend_stay(&mut self, guest: LegId, now: Time) {
        self.timers.start(Timer::GuestStay(guest), now + STAY);
    }

    pub(in crate::floor) fn end_stay(&mut self, guest: LegId, now: Time) {
        if self.is_of_note(guest) || self.timers.is_running(Timer::Tail(guest)) {
            self.extend_stay(guest, now);
        } else {
            self.forget(guest);
        }
    }

    pub(super) fn is_of_note(&self, guest: LegId) -> bool {
        self.is_claimant(guest) || self.timers.is_running(Timer::RetryAfter(guest))
    }

    pub(in crate::floor) fn is_claimant(&self, leg: LegId) -> bool {
        self.talker(leg).is_some() || self.queue.get(leg).is_some()
    }

    /// Removes a guest that neither talks nor waits.
    pub(super) fn forget(&mut self, guest: LegId) {
        self.close_tail(guest);
        for timer in [Timer::Tail, Timer::RevokeRepeat, Timer::RetryAfter, Timer::GuestStay] {
            self.timers.stop(timer(guest));
        }
        self.members.remove(&guest);
        self.paused.remove(&guest);
        self.last_talker.take_if(|last| *last == guest);
        if let Some(Guest { trunk, track, .. }) = self.guests.remove(&guest) {
            self.trunks.entry(trunk).and_modify(|trunk| _ = trunk.guests.remove(&track.references));
        }
    }
}
