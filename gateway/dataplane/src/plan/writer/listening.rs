//! What each leg is sent by unicast: what its standing says, unless a bearer carries that.

use floorcast_core::CallId;
use floorcast_core::floor::Hears;
use floorcast_core::plane::Refusal;
use floorcast_core::value::Name;
use floorcast_plan::tables::Leg;

use super::legs::{FLOOR, LegEntry, VOICE};
use super::{Writer, rank_number};

impl Writer {
    pub(super) fn write_standing(&self, entry: &LegEntry) {
        let Some(standing) = entry.standing else { return };
        let (row, seat) = (self.memory.rows.at(entry.seat.row), entry.seat);
        let by_unicast = !self.is_on_bearer(entry);
        seat.mark(&row.deaf_to_overriding, standing.hears == Hears::Overridden);
        seat.mark(&row.deaf_to_overridden, standing.hears == Hears::Overriding);
        seat.mark(&row.listening[VOICE], by_unicast && standing.voice && entry.has_voice());
        let shares_notices =
            (standing.notices || self.is_apart(entry)) && entry.has_floor() && !entry.is_protected;
        self.write_form(entry);
        seat.mark(&row.listening[FLOOR], by_unicast && shares_notices);
        self.memory.legs.at(entry.index).refusal.set(match standing.refusal {
            _ if entry.is_protected || self.is_captured(entry.call) => 0,
            Refusal::Never => 0,
            Refusal::Always => Leg::ALWAYS_REFUSED,
            Refusal::WhenOutranked(best) => rank_number(best),
        });
    }

    /// Moves the legs that name a bearer on to it or off it, as it now stands.
    pub(super) fn write_listeners(&self, call: CallId, bearer: &Name) {
        self.listeners(call, bearer).for_each(|entry| self.write_standing(entry));
    }

    /// The legs that name a bearer.
    pub(super) fn listeners(&self, call: CallId, bearer: &Name) -> impl Iterator<Item = &LegEntry> {
        let legs = self.calls.get(&call).and_then(|call| call.listeners.get(bearer));
        legs.into_iter().flatten().filter_map(|leg| self.legs.get(leg))
    }

    /// Keeps the index of [`Self::listeners`] in step with a leg that comes or goes.
    pub(super) fn note_listener(&mut self, entry: &LegEntry, is_there: bool) {
        self.note_reader(entry, is_there);
        let (Some(call), Some(bearer)) = (self.calls.get_mut(&entry.call), &entry.bearer) else {
            return;
        };
        let legs = call.listeners.entry(bearer.clone()).or_default();
        if is_there {
            legs.insert(entry.id);
        } else if legs.remove(&entry.id) && legs.is_empty() {
            call.listeners.remove(bearer);
        }
    }

    /// A leg that is to hear a talker of a dual floor whom the bearer leaves out needs unicast.
    /// So does one with a key, if the bearer has none.
    pub(super) fn is_on_bearer(&self, entry: &LegEntry) -> bool {
        let bearer = entry.bearer.as_ref().and_then(|name| self.bearer(entry.call, name));
        let bearer = bearer.filter(|bearer| bearer.is_protected || !entry.is_protected);
        bearer.is_some_and(|bearer| bearer.is_carrying) && {
            let carried = self.calls.get(&entry.call).and_then(|call| call.dual_floor);
            let hears = entry.standing.map(|standing| standing.hears);
            carried.is_none_or(|carried| carried == Hears::Both || Some(carried) == hears)
        }
    }
}
