//! Finding a packet's listeners, a row at a time.

use crate::job::{Audience, Envelope};
use crate::tables::{Channel, Destination, NONE, Row, SEATS, Tables};
use crate::{mix, notice};

/// The seats of one row that a packet is for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Seats {
    /// Those that the kernel programs can send to.
    pub on_wire: u64,
    /// Those that need the host's stack.
    pub by_socket: u64,
    /// Those that nothing reaches.
    pub unreachable: u64,
}

/// The first row to serve, or [`NONE`].
#[inline(always)]
pub fn first_row(tables: &impl Tables, envelope: &Envelope) -> u32 {
    if envelope.audience == Audience::Only as u8 {
        seat_of_leg(tables, envelope) / SEATS as u32
    } else {
        tables.call(envelope.call).map_or(NONE, |call| call.first_row.get())
    }
}

/// The row to serve after `row`, or [`NONE`].
#[inline(always)]
pub fn next_row(row: &Row, envelope: &Envelope) -> u32 {
    if envelope.audience == Audience::Only as u8 { NONE } else { row.next.get() }
}

/// Row `index`, unless the packet's call has ended and the record is now another's.
#[inline(always)]
pub fn row<'a>(tables: &'a impl Tables, index: u32, envelope: &Envelope) -> Option<&'a Row> {
    tables.row(index).filter(|row| index != NONE && row.tag.get() == envelope.tag)
}

/// Who in `row`, which is row `index`, gets the packet.
#[inline(always)]
pub fn seats(tables: &impl Tables, index: u32, row: &Row, envelope: &Envelope) -> Seats {
    const OF_OVERRIDING: u8 = Audience::OfOverriding as u8;
    const OF_OVERRIDDEN: u8 = Audience::OfOverridden as u8;
    const ONLY: u8 = Audience::Only as u8;

    let channel = envelope.channel() as usize;
    let seat = seat_of_leg(tables, envelope);
    let named = u64::from(seat / SEATS as u32 == index) << (seat % SEATS as u32);
    let others = row.listening[channel].get() & !named;
    let is_voice = envelope.channel() == Channel::Voice;
    let suited = if is_voice {
        mix::seats(tables, row, envelope)
    } else {
        notice::seats(tables, index, envelope)
    };
    let others = others & suited;
    let wanted = match mix::part(envelope) {
        ONLY => named,
        OF_OVERRIDING => others & !row.deaf_to_overriding.get(),
        OF_OVERRIDDEN => others & !row.deaf_to_overridden.get(),
        _ => others,
    };
    // As 0 wraps round, an open row is never closed.
    let wanted = if envelope.at > row.closed_at.get().wrapping_sub(1) { 0 } else { wanted };
    let (reachable, on_wire) = (row.reachable[channel].get(), row.on_wire[channel].get());
    Seats {
        on_wire: wanted & reachable & on_wire,
        by_socket: wanted & reachable & !on_wire,
        unreachable: wanted & !reachable,
    }
}

/// Each row of a packet's audience, with its index and seats. The kernel, which cannot loop over a
/// whole call, takes these steps one by one.
pub fn rows<'a>(
    tables: &'a impl Tables,
    envelope: &'a Envelope,
) -> impl Iterator<Item = (u32, &'a Row, Seats)> {
    let mut served: Option<&Row> = None;
    // A row's successor is read only once the row is done, so a bearer that has meanwhile taken
    // over its listeners is found.
    core::iter::from_fn(move || {
        let index =
            served.map_or_else(|| first_row(tables, envelope), |row| next_row(row, envelope));
        let row = *served.insert(row(tables, index, envelope)?);
        Some((index, row, seats(tables, index, row, envelope)))
    })
}

/// The numbers of the seats in a mask.
pub fn each(mut seats: u64) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let seat = (seats != 0).then(|| seats.trailing_zeros());
        seats &= seats.wrapping_sub(1);
        seat
    })
}

/// Where a seat's copy goes; `None` if its leg has just left.
#[inline(always)]
pub fn destination<'a>(
    tables: &'a impl Tables,
    row: &Row,
    envelope: &Envelope,
    seat: u32,
) -> Option<&'a Destination> {
    let index = row.destinations[envelope.channel() as usize][seat as usize % SEATS].get();
    tables.destination(index).filter(|_| index != NONE)
}

#[inline(always)]
fn seat_of_leg(tables: &impl Tables, envelope: &Envelope) -> u32 {
    let leg = tables.leg(envelope.leg).filter(|leg| leg.id.get() == envelope.leg_id);
    leg.map_or(NONE, |leg| leg.seat.get())
}
