//! Who needs which form of a call's floor messages.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floorcast_core::plane::{Refusal, Standing, Subchannel};
use floorcast_core::spec::FloorProfile;
use floorcast_core::value::Name;
use floorcast_core::{CallId, LegId, Time};
use floorcast_plan::notice;
use floorcast_plan::tables::Leg;

use super::Writer;
use super::legs::LegEntry;

/// A notice has been copied by this long after it was sent.
const COPYING: Duration = Duration::from_secs(1);
/// The most legs of a call that are kept apart from the rest.
const MOST_APART: usize = 64;

/// The legs of one call that cannot have its notices as they are.
#[derive(Debug, Default)]
pub(super) struct Readership {
    release_13: BTreeSet<LegId>,
    /// Those of them that name each bearer.
    on_bearers: BTreeSet<(Name, LegId)>,
    /// Those with a continuous stream and a floor channel. Their streams share an SSRC, so that one
    /// Floor Taken names it for all.
    continuous: BTreeSet<LegId>,
    /// Those who are to miss the next notice, and those who lately were, with the time by which that
    /// notice has been copied.
    apart: BTreeMap<LegId, Option<Time>>,
}

impl Writer {
    pub fn set_floor_profile(&mut self, id: LegId, profile: FloorProfile) {
        let Some(mut entry) = self.legs.get(&id).filter(|own| own.profile != profile).cloned()
        else {
            return;
        };
        entry.profile = profile;
        self.note_reader(&entry, true);
        self.memory.legs.at(entry.index).has_floor.set(entry.floor_flags());
        self.write_standing(&entry);
        self.legs.insert(id, entry);
    }

    pub fn is_release_13(&self, leg: LegId) -> bool {
        self.legs.get(&leg).is_some_and(LegEntry::is_release_13)
    }

    /// Whether a call has a client of Release 13.
    pub fn has_release_13(&self, call: CallId) -> bool {
        self.calls.get(&call).is_some_and(|call| !call.readers.release_13.is_empty())
    }

    /// The SSRC of every voice for a leg with a continuous stream.
    pub fn stream_ssrc(&self, leg: LegId) -> Option<u32> {
        let entry = self.legs.get(&leg).filter(|entry| entry.is_continuous)?;
        Some(self.memory.legs.at(entry.index).stream.ssrc.get())
    }

    /// The same for all such legs of a call that have a floor channel, if there are any.
    pub fn shared_stream_ssrc(&self, call: CallId) -> Option<u32> {
        self.stream_ssrc(*self.calls.get(&call)?.readers.continuous.first()?)
    }

    /// Whether a leg gets this [form](notice) of a notice.
    pub fn leg_reads(&self, leg: LegId, form: u8) -> bool {
        let is_continuous = self.legs.get(&leg).is_some_and(|entry| entry.is_continuous);
        reads(form, self.is_release_13(leg), is_continuous)
    }

    /// Whether a bearer does.
    pub fn bearer_reads(&self, call: CallId, bearer: &Name, form: u8) -> bool {
        reads(form, self.serves_release_13(call, bearer), false)
    }

    /// The legs to leave out of the shared copy of a notice that is sent now: none, unless one of
    /// them is to miss it.
    pub fn legs_apart(&self, call: CallId) -> Vec<LegId> {
        let Some(call) = self.calls.get(&call) else { return Vec::new() };
        let apart = &call.readers.apart;
        let is_any_left_out = apart.values().any(Option::is_none);
        if is_any_left_out { apart.keys().copied().collect() } else { Vec::new() }
    }

    /// The arbiter leaves a leg out of one notice by stopping its notices, with no other change,
    /// and resuming them. The row's mask of listeners cannot follow that, since a fast path reads
    /// it only when it comes to each notice.
    pub(super) fn note_standing(&mut self, id: LegId, standing: Standing, now: Time) {
        let Some(entry) = self.legs.get(&id).filter(|entry| !entry.is_protected) else { return };
        let Some(call) = self.calls.get_mut(&entry.call) else { return };
        let apart = &mut call.readers.apart;
        if standing.notices {
            apart.entry(id).and_modify(|until| _ = until.get_or_insert(now + COPYING));
            return;
        }
        apart.remove(&id);
        let is_over = |until: &mut Option<Time>| until.is_some_and(|until| until <= now);
        let back: Vec<_> = apart.extract_if(.., |_, until| is_over(until)).collect();
        let is_left_out = standing.refusal != Refusal::Always
            && entry.standing == Some(Standing { notices: true, ..standing });
        if is_left_out && apart.len() < MOST_APART {
            apart.insert(id, None);
        }
        for entry in back.iter().filter_map(|(leg, _)| self.legs.get(leg)) {
            self.write_form(entry);
        }
    }

    pub(super) fn is_apart(&self, entry: &LegEntry) -> bool {
        self.calls.get(&entry.call).is_some_and(|call| call.readers.apart.contains_key(&entry.id))
    }

    /// Keeps a call's [`Readership`] in step with a leg that comes, changes or goes.
    pub(super) fn note_reader(&mut self, entry: &LegEntry, is_there: bool) {
        let shares_stream = is_there && entry.is_continuous && entry.has_floor();
        if let Some(ssrc) = self.shared_stream_ssrc(entry.call).filter(|_| shares_stream) {
            self.memory.legs.at(entry.index).stream.ssrc.set(ssrc);
        }
        let Some(readers) = self.calls.get_mut(&entry.call).map(|call| &mut call.readers) else {
            return;
        };
        let is_release_13 = is_there && entry.is_release_13();
        include(&mut readers.continuous, entry.id, shares_stream);
        include(&mut readers.release_13, entry.id, is_release_13);
        if !is_there {
            readers.apart.remove(&entry.id);
        }
        if let Some(bearer) = &entry.bearer {
            include(&mut readers.on_bearers, (bearer.clone(), entry.id), is_release_13);
            self.write_bearer_form(entry.call, bearer);
        }
    }

    pub(super) fn write_form(&self, entry: &LegEntry) {
        let readers = self.memory.readers.at(entry.seat.row);
        entry.seat.mark(&readers.release_13, entry.is_release_13());
        entry.seat.mark(&readers.continuous, entry.is_continuous);
        entry.seat.mark(&readers.apart, self.is_apart(entry));
    }

    /// One copy serves all of a bearer's listeners, so it is the one that all can read.
    pub(super) fn write_bearer_form(&self, call: CallId, name: &Name) {
        let Some(bearer) = self.bearer(call, name) else { return };
        let (seat, _) = bearer.seats[Subchannel::Own as usize];
        let readers = self.memory.readers.at(seat.row);
        seat.mark(&readers.release_13, self.serves_release_13(call, name));
        seat.mark(&readers.continuous, false);
        seat.mark(&readers.apart, false);
    }

    /// An earlier daemon may have given each stream its own SSRC.
    pub(super) fn share_stream_ssrcs(&self) {
        for (&id, call) in &self.calls {
            let Some(ssrc) = self.shared_stream_ssrc(id) else { continue };
            for entry in call.readers.continuous.iter().filter_map(|leg| self.legs.get(leg)) {
                self.memory.legs.at(entry.index).stream.ssrc.set(ssrc);
            }
        }
    }

    fn serves_release_13(&self, call: CallId, bearer: &Name) -> bool {
        let Some(call) = self.calls.get(&call) else { return false };
        let first = call.readers.on_bearers.range((bearer.clone(), LegId(0))..).next();
        first.is_some_and(|(name, _)| name == bearer)
    }
}

impl LegEntry {
    /// The value of [`Leg::has_floor`].
    pub(super) fn floor_flags(&self) -> u32 {
        match self.profile {
            _ if !self.has_floor() => 0,
            FloorProfile::Auto => 1 | Leg::READS_INDICATOR | Leg::PROFILE_UNKNOWN,
            FloorProfile::Current => 1 | Leg::READS_INDICATOR,
            FloorProfile::Release13 => 1,
        }
    }

    fn is_release_13(&self) -> bool {
        self.profile == FloorProfile::Release13
    }
}

fn reads(form: u8, is_release_13: bool, is_continuous: bool) -> bool {
    notice::among(form, is_release_13.into(), is_continuous.into()) & 1 != 0
}

fn include<T: Ord>(set: &mut BTreeSet<T>, item: T, is_in: bool) {
    if is_in {
        set.insert(item);
    } else {
        set.remove(&item);
    }
}
