//! Which calls have a tap, when it listens, and what the mixer is told.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use floorcast_audio::Codec;
use floorcast_core::coding::Coding;
use floorcast_core::floor::Hears;
use floorcast_core::spec::CallSpec;
use floorcast_core::{CallId, LegId};
use floorcast_plan::mix::{self, Blend};

use super::Writer;
use super::legs::{LegEntry, VOICE};
use crate::mixing::{MOST_TALKERS, Need, Score, Talker, kind};
use crate::now;
use crate::plan::seating::{Seat, Section};
use crate::tap::{self, Taps};

/// Kept for each call that is mixed, recorded or captured.
#[derive(Debug)]
pub(super) struct Tap {
    pub(super) seat: Seat,
    is_recorded: bool,
    pub(super) captures: usize,
    /// The call's codec, if it is mixed.
    coding: Option<Coding>,
    /// The legs whose gates are open, earliest first.
    talkers: Vec<LegId>,
    needs: HashMap<LegId, Need>,
    /// How many legs have each of those.
    demand: BTreeMap<Need, usize>,
    /// As the mixer has it.
    score: Option<Score>,
}

impl Writer {
    pub fn taps(&self) -> &Arc<Taps> {
        &self.taps
    }

    /// Takes up a call's settings.
    pub(super) fn review_tap(&mut self, id: CallId, spec: &CallSpec, has_new_hearing: bool) {
        let coding = spec.codec.filter(|_| spec.mixing);
        if !spec.record && coding.is_none() && !self.tapped.contains_key(&id) {
            return;
        }
        let Some(tap) = self.tap(id) else { return };
        tap.is_recorded = spec.record;
        if std::mem::replace(&mut tap.coding, coding) != coding || has_new_hearing {
            for leg in self.calls[&id].legs.clone() {
                let is_open = self.memory.legs.at(self.legs[&leg].index).gate.until.get() != 0;
                self.note_need(leg);
                self.note_gate(leg, is_open);
            }
        }
        self.write_tap(id);
    }

    pub(super) fn remove_tap(&mut self, id: CallId) {
        if let Some(tap) = self.tapped.remove(&id) {
            let call = tap.seat.section.call;
            self.taps.edit_captures(|all| all.retain(|own| own.call != call));
            if tap.score.is_some() {
                self.taps.mixer.set_score(self.memory.calls.at(call).tag.get(), None);
            }
            self.seating.free(&self.memory, tap.seat, now());
        }
    }

    /// The flag that the audience of a leg's gate needs.
    pub(super) fn audience_flag(&self, entry: &LegEntry) -> u8 {
        let is_foreign = self.codecs(entry).is_some_and(|(own, common)| !own.is_within(common));
        if is_foreign { mix::FOREIGN } else { 0 }
    }

    /// A leg's own codec, and that of its call, which is mixed.
    fn codecs(&self, entry: &LegEntry) -> Option<(Codec, Codec)> {
        Some((entry.coding?.codec, self.tapped.get(&entry.call)?.coding?.codec))
    }

    /// Takes note of what a leg needs, before it is made to listen.
    pub(super) fn note_need(&mut self, id: LegId) {
        let Some(entry) = self.legs.get(&id) else { return };
        let (call, need) = (entry.call, self.need(entry));
        let gate = &self.memory.legs.at(entry.index).gate;
        let part = gate.audience.get() as u8 & mix::PART;
        gate.audience.set((part | self.audience_flag(entry)).into());
        self.write_streams(entry);
        if let Some(tap) = self.tapped.get_mut(&call) {
            tap.set_need(id, need);
            self.write_tap(call);
        }
    }

    pub(super) fn write_streams(&self, entry: &LegEntry) {
        let (row, seat) = (self.memory.rows.at(entry.seat.row), entry.seat);
        let own = self.need(entry).map(|need| kind(need.codec));
        seat.mark(
            &row.foreign,
            self.codecs(entry).is_some_and(|(own, common)| !common.is_within(own)),
        );
        row.streams.iter().zip(0..).for_each(|(mask, kind)| seat.mark(mask, own == Some(kind)));
    }

    /// Call it before a gate opens, so that the mixer has the first packet.
    pub(super) fn note_gate(&mut self, id: LegId, is_open: bool) {
        let Some(call) = self.legs.get(&id).map(|entry| entry.call) else { return };
        let Some(tap) = self.tapped.get_mut(&call) else { return };
        if !is_open {
            tap.talkers.retain(|&talker| talker != id);
        } else if !tap.talkers.contains(&id) {
            tap.talkers.push(id);
        }
        self.write_tap(call);
    }

    /// A leg has left this call.
    pub(super) fn forget_leg(&mut self, call: CallId, id: LegId) {
        if let Some(tap) = self.tapped.get_mut(&call) {
            tap.talkers.retain(|&talker| talker != id);
            tap.set_need(id, None);
            self.write_tap(call);
        }
    }

    fn need(&self, entry: &LegEntry) -> Option<Need> {
        let common = self.tapped.get(&entry.call)?.coding?;
        let standing = entry.standing.filter(|own| own.voice && entry.has_voice())?;
        let blend = match self.calls.get(&entry.call)?.dual_floor.and(Some(standing.hears)) {
            None => Blend::Whole,
            Some(Hears::Both) => Blend::Both,
            Some(Hears::Overriding) => Blend::Overriding,
            Some(Hears::Overridden) => Blend::Overridden,
        };
        entry.is_continuous.then_some(Need { blend, codec: entry.coding.unwrap_or(common).codec })
    }

    pub(super) fn tap(&mut self, id: CallId) -> Option<&mut Tap> {
        let call = self.calls.get(&id)?.index;
        Some(self.tapped.entry(id).or_insert_with(|| {
            let seat = self.seating.take(&self.memory, Section::of_tap(call), now());
            let row = self.memory.rows.at(seat.row);
            row.tap.set(tap::PRESENT);
            seat.mark(&row.deaf_to_overriding, false);
            seat.mark(&row.deaf_to_overridden, false);
            seat.mark(&row.reachable[VOICE], true);
            let (talkers, needs, demand, score) = Default::default();
            Tap {
                seat,
                is_recorded: false,
                captures: 0,
                coding: None,
                talkers,
                needs,
                demand,
                score,
            }
        }))
    }

    /// A lone talker in the call's codec needs no mixer, so the tap does not listen to it.
    pub(super) fn write_tap(&mut self, id: CallId) {
        let Some(tap) = self.tapped.get(&id) else { return };
        let score = self.score(tap);
        let uses = [
            (score.as_ref().is_some_and(|score| score.cost() != 0), tap::FOR_MIXER),
            (tap.is_recorded, tap::FOR_RECORDER),
            (tap.captures != 0, tap::FOR_CAPTURE),
        ];
        let bits: u32 = uses.iter().filter(|(is_on, _)| *is_on).map(|(_, bit)| bit).sum();
        let row = self.memory.rows.at(tap.seat.row);
        let is_of_interest = (bits | row.tap.get()) & tap::FOR_MIXER != 0 || score.is_none();
        if is_of_interest && score != tap.score {
            self.taps.mixer.set_score(row.tag.get(), score.clone());
        }
        row.tap.set(bits | tap::PRESENT);
        tap.seat.mark(&row.listening[VOICE], bits != 0);
        self.tapped.entry(id).and_modify(|tap| tap.score = score);
    }

    fn score(&self, tap: &Tap) -> Option<Score> {
        let common = tap.coding?;
        let talker = |id: &LegId| {
            let entry = self.legs.get(id)?;
            Some(Talker {
                id: *id,
                index: entry.index,
                coding: entry.coding.unwrap_or(common).numbered(entry.speech),
                audience: self.memory.legs.at(entry.index).gate.audience.get() as u8,
                need: tap.needs.get(id).copied(),
            })
        };
        let talkers: Vec<_> = tap.talkers.iter().filter_map(talker).take(MOST_TALKERS).collect();
        let talking = |need| talkers.iter().filter(|own| own.need == Some(need)).count();
        let wanted = tap.demand.iter().filter(|&(&need, &legs)| legs > talking(need));
        let mut needs: Vec<Need> = wanted.map(|(&need, _)| need).collect();
        // Those who differ only in their AMR-WB modes share a mix, in the modes that all have.
        // If there are none, it is in those of the one with the lowest rate.
        needs.sort_by_key(|need| (need.blend, kind(need.codec), highest_mode(need)));
        needs.dedup_by(|later, kept| {
            let is_alike = (later.blend, kind(later.codec)) == (kept.blend, kind(kept.codec));
            if is_alike && let Some(shared) = kept.codec.shared_with(later.codec) {
                kept.codec = shared;
            }
            is_alike
        });
        Some(Score { call: tap.seat.section.call, coding: common, talkers, needs })
    }
}

fn highest_mode(need: &Need) -> u8 {
    if let Codec::AmrWb { modes, .. } = need.codec { modes.highest() } else { 0 }
}

impl Tap {
    fn set_need(&mut self, leg: LegId, need: Option<Need>) {
        if let Some(before) = self.needs.remove(&leg) {
            self.demand.entry(before).and_modify(|legs| *legs -= 1);
        }
        if let Some(need) = need {
            self.needs.insert(leg, need);
            *self.demand.entry(need).or_default() += 1;
        }
        self.demand.retain(|_, legs| *legs != 0);
    }
}
