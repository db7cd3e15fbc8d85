//! Giving each leg a seat in one of its call's rows.

use std::collections::{BTreeSet, HashMap};

use floorcast_core::{LegId, Time};
use floorcast_plan::Long;
use floorcast_plan::tables::{NONE, SEATS};

use super::Memory;
use super::pool::Pool;

/// What the legs of a row have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Section {
    pub call: u32,
    pub link: u32,
    pub ipv6: bool,
    /// For a bearer, which has its row to itself: its id, and the value of `Row::inner_len`.
    pub bearer: Option<(LegId, u32)>,
}

impl Section {
    /// A tap has its row to itself, as a bearer has. No bearer has its id.
    pub fn of_tap(call: u32) -> Self {
        Self { call, link: 0, ipv6: false, bearer: Some((LegId(0), 0)) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seat {
    pub section: Section,
    pub row: u32,
    pub place: u32,
}

impl Seat {
    /// The value of `Leg::seat`.
    pub fn number(self) -> u32 {
        self.row * SEATS as u32 + self.place
    }

    /// Sets or clears the seat's bit. Only one thread writes masks.
    pub fn mark(self, mask: &Long, on: bool) {
        mask.set(mask.get() & !(1 << self.place) | u64::from(on) << self.place);
    }
}

#[derive(Debug)]
struct Occupancy {
    taken: u64,
    previous: u32,
}

#[derive(Debug)]
pub struct Seating {
    pub pool: Pool,
    rows: HashMap<u32, Occupancy>,
    with_room: BTreeSet<(Section, u32)>,
}

impl Seating {
    pub fn new(rows: u32) -> Self {
        Self { pool: Pool::new(rows), rows: HashMap::new(), with_room: BTreeSet::new() }
    }

    pub fn take(&mut self, memory: &Memory, section: Section, now: Time) -> Seat {
        let roomy = self.with_room.range((section, 0)..=(section, u32::MAX)).next();
        let row = roomy.map(|&(_, row)| row).unwrap_or_else(|| self.add_row(memory, section, now));
        let occupancy = self.rows.entry(row).or_insert(Occupancy { taken: 0, previous: NONE });
        let place = occupancy.taken.trailing_ones();
        occupancy.taken |= 1 << place;
        if occupancy.taken == u64::MAX {
            self.with_room.remove(&(section, row));
        }
        Seat { section, row, place }
    }

    pub fn free(&mut self, memory: &Memory, seat: Seat, now: Time) {
        let record = memory.rows.at(seat.row);
        for mask in record.listening.iter().chain(&record.reachable).chain(&record.on_wire) {
            seat.mark(mask, false);
        }
        record.streams.iter().chain([&record.foreign]).for_each(|mask| seat.mark(mask, false));
        for destinations in &record.destinations {
            destinations[seat.place as usize].set(NONE);
        }
        let Some(occupancy) = self.rows.get_mut(&seat.row) else { return };
        occupancy.taken &= !(1 << seat.place);
        if occupancy.taken == 0 {
            self.remove_row(memory, seat, now);
        } else {
            self.with_room.insert((seat.section, seat.row));
        }
    }

    /// Legs go at the head of the list, where a packet that is part way through does not meet them.
    /// A bearer goes at the end, where one does: its listeners may have lost their own copies.
    fn add_row(&mut self, memory: &Memory, section: Section, now: Time) -> u32 {
        let (index, call) = (self.pool.take(now), memory.calls.at(section.call));
        let (mut previous, mut pointer) = (NONE, &call.first_row);
        while section.bearer.is_some() && pointer.get() != NONE {
            previous = pointer.get();
            pointer = &memory.rows.at(previous).next;
        }
        let (row, next) = (memory.rows.at(index), pointer.get());
        row.link.set(section.link);
        row.ipv6.set(section.ipv6.into());
        row.inner_len.set(section.bearer.map_or(0, |(_, inner_len)| inner_len));
        row.closed_at.set(0);
        row.tap.set(0);
        row.next.set(next);
        row.tag.set(call.tag.get());
        pointer.set(index);
        self.rows.insert(index, Occupancy { taken: 0, previous });
        self.rows.entry(next).and_modify(|next| next.previous = index);
        self.with_room.insert((section, index));
        index
    }

    /// The row keeps its tag and its `next`, so a packet that is on it still finds the rest.
    fn remove_row(&mut self, memory: &Memory, seat: Seat, now: Time) {
        let previous = self.rows.remove(&seat.row).map_or(NONE, |row| row.previous);
        let next = memory.rows.at(seat.row).next.get();
        match previous {
            NONE => memory.calls.at(seat.section.call).first_row.set(next),
            _ => memory.rows.at(previous).next.set(next),
        }
        self.rows.entry(next).and_modify(|next| next.previous = previous);
        self.with_room.remove(&(seat.section, seat.row));
        self.pool.free(seat.row, now);
    }
}
