//! Legs that stand for the users of another gateway (TS 24.380, 6.5, seen from above).
//!
//! A user who is heard from through a trunk is seated for a while as a *guest*: a member like any
//! other, known by its Track Info. What is ordered for a guest is carried out on its trunk.

mod guests;
mod routing;
mod stored;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floorcast_wire::beat::Beat;
use floorcast_wire::floor::{RevokeCause, TrackInfo};

pub(super) use self::guests::is_guest;
pub(super) use self::stored::StoredTrunk;
use super::{Floor, Hears, Timer};
use crate::event::{Dequeued, Happening};
use crate::plane::{Gate, Order, Recipients};
use crate::trunk::{Timeout, TrunkState, Trunking};
use crate::{LegId, Time};

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Trunk {
    state: TrunkState,
    /// Known from its first heartbeat; until then it is not supervised.
    timeout: Option<Duration>,
    /// By their references.
    guests: BTreeMap<Vec<u32>, LegId>,
    /// The gates that its one gate stands for.
    gates: BTreeMap<LegId, Gate>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Guest {
    trunk: LegId,
    pub(super) track: TrackInfo,
    /// It gave its own identity, and does not go by the trunk's.
    named: bool,
}

impl Floor {
    /// The legs that are trunks, and how each is doing.
    pub fn trunks(&self) -> impl Iterator<Item = (LegId, TrunkState)> {
        self.trunks.iter().map(|(&leg, trunk)| (leg, trunk.state))
    }

    /// A heartbeat from a leg that is entitled to be a trunk, or from upstream.
    pub fn handle_beat(&mut self, leg: LegId, beat: &Beat, now: Time) {
        if self.upstream() == Some(leg) {
            return self.on_answer(beat, now);
        }
        let setting = self.members.get(&leg).map(|member| member.profile.trunk);
        if beat.is_answer || !matches!(setting, Some(Trunking::Auto | Trunking::On)) {
            return;
        }
        self.open_trunk(leg, now);
        let timeout = Some(Timeout::clamped(beat.timeout_ms).duration());
        self.trunks.entry(leg).and_modify(|trunk| trunk.timeout = timeout);
        self.hear_trunk(leg, now);
        for (guest, reference) in self.claims_through(leg) {
            if !beat.talking.contains(&reference) && !beat.waiting.contains(&reference) {
                self.dequeue(guest, Dequeued::Withdrawn);
                self.release(guest, now);
            }
        }
        self.settle(now);

        let (mut talking, mut waiting) = (Vec::new(), Vec::new());
        for (guest, reference) in self.claims_through(leg) {
            if self.talker(guest).is_some() { &mut talking } else { &mut waiting }.push(reference);
        }
        let (others, path) = (self.digest_of_others(leg), self.path());
        let answer = Beat { is_answer: true, others, talking, waiting, path, ..Beat::default() };
        self.order(Order::Transmit(Recipients::Leg(leg), answer.encode(self.ssrc)));
        if others != beat.others && others != 0 {
            self.tell_state(leg, None);
        }
    }

    /// An adapter's word on whether its trunk works, be that a leg or the upstream.
    pub fn handle_trunk_state(&mut self, leg: LegId, is_up: bool, now: Time) {
        match (self.upstream() == Some(leg), is_up) {
            (true, true) => self.regain_upstream(false, now),
            (true, false) => self.lose_upstream(TrunkState::Down, now),
            (false, true) => {
                self.hear_trunk(leg, now);
                self.handle_moved(leg);
            }
            (false, false) => self.lose_trunk(leg, now),
        }
        self.settle(now);
    }

    /// Brings a trunk and its guests into line with its leg's new profile.
    pub(super) fn review_trunk(&mut self, leg: LegId, now: Time) {
        match self.members[&leg].profile.trunk {
            Trunking::Off => return self.close_trunk(leg, now),
            Trunking::Auto if !self.trunks.contains_key(&leg) => return,
            _ => self.open_trunk(leg, now),
        }
        for guest in self.guests_of(leg) {
            self.seat_guest(guest, self.members[&guest].profile.user.clone());
            self.reconcile(guest, now);
        }
    }

    fn open_trunk(&mut self, leg: LegId, now: Time) {
        if !self.trunks.contains_key(&leg) {
            self.cancel(leg, Dequeued::Cancelled);
            self.revoke(leg, RevokeCause::OTHER, false, now);
            self.close_tail(leg);
            self.end_revocation(leg);
        }
        self.make_trunk(leg);
    }

    /// The far end needs every talker, whomever its own members are to hear.
    fn make_trunk(&mut self, leg: LegId) {
        self.trunks.entry(leg).or_default();
        let Some(member) = self.members.get_mut(&leg) else { return };
        if member.profile.hears.replace(Hears::Both) != Some(Hears::Both) {
            self.publish_standing(leg);
        }
    }

    pub(super) fn close_trunk(&mut self, leg: LegId, now: Time) {
        self.end_claims_through(leg, now);
        self.guests_of(leg).into_iter().for_each(|guest| self.forget(guest));
        self.timers.stop(Timer::TrunkSilence(leg));
        self.trunks.remove(&leg);
    }

    pub(super) fn hear_trunk(&mut self, leg: LegId, now: Time) {
        if let Some(timeout) = self.trunks.get(&leg).and_then(|trunk| trunk.timeout) {
            self.timers.start(Timer::TrunkSilence(leg), now + timeout);
        }
        self.set_trunk_state(leg, TrunkState::Up);
    }

    /// Voice still goes down a dead trunk: its kernel may be working while its daemon restarts.
    pub(super) fn lose_trunk(&mut self, leg: LegId, now: Time) {
        self.set_trunk_state(leg, TrunkState::Down);
        self.end_claims_through(leg, now);
    }

    fn set_trunk_state(&mut self, leg: LegId, state: TrunkState) {
        if let Some(trunk) = self.trunks.get_mut(&leg).filter(|trunk| trunk.state != state) {
            trunk.state = state;
            self.report(leg, Happening::Trunk { state });
        }
    }

    fn end_claims_through(&mut self, leg: LegId, now: Time) {
        for guest in self.guests_of(leg) {
            self.cancel(guest, Dequeued::Cancelled);
            self.revoke(guest, RevokeCause::NO_RESOURCES, false, now);
        }
    }

    fn guests_of(&self, leg: LegId) -> Vec<LegId> {
        self.trunks.get(&leg).into_iter().flat_map(|trunk| trunk.guests.values().copied()).collect()
    }

    /// The trunk's guests who talk or wait, each with the reference that the far end gave it.
    fn claims_through(&self, leg: LegId) -> Vec<(LegId, u32)> {
        let claim = |claimant: super::Claimant| {
            let guest = self.guests.get(&claimant.leg).filter(|guest| guest.trunk == leg)?;
            Some((claimant.leg, *guest.track.references.last()?))
        };
        self.talkers().chain(self.queue()).filter_map(claim).collect()
    }

    fn digest_of_others(&self, leg: LegId) -> u32 {
        let others = self.talkers.iter().filter(|talker| self.carrier(talker.request.leg) != leg);
        let others = others.map(|talker| {
            (self.members[&talker.request.leg].profile.user.as_str(), talker.request.ssrc)
        });
        let remote = self.remote().iter().map(|remote| remote.identity());
        digest(others.chain(remote.map(|(user, ssrc)| (user, ssrc.or(self.upstream_ssrc())))))
    }
}

/// FNV-1a over a set of talkers, which is 0 only if the set is empty.
pub(super) fn digest<'a>(talkers: impl Iterator<Item = (&'a str, Option<u32>)>) -> u32 {
    let talkers: BTreeSet<_> = talkers.collect();
    let bytes = talkers.iter();
    let bytes = bytes.flat_map(|(user, ssrc)| user.bytes().chain(ssrc.unwrap_or(0).to_be_bytes()));
    let mix = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    if talkers.is_empty() { 0 } else { bytes.fold(0x811c_9dc5, mix).max(1) }
}
