//! Who gets voice that is on its way to the daemon's mixer, or has come from it.
//!
//! The low two bits of such an envelope's audience keep their meaning, and the rest are flags.

use crate::job::{Audience, Envelope};
use crate::tables::{Row, Tables};

/// The bits of an audience that are an [`Audience`].
pub const PART: u8 = 3;
/// The talker's codec is not the call's, so its packets are for the tap alone. On a mix, it is only
/// for those who cannot take the call's codec.
pub const FOREIGN: u8 = 0x40;
/// That talker's voice in the call's codec, which the tap has had already.
pub const TRANSCODED: u8 = 0x20;
/// A mix, for those who get one stream in a certain codec.
const MIX: u8 = 0x80;
/// How many kinds of payload a mix can have: G.711's two laws and AMR-WB's two packings.
pub const KINDS: usize = 4;

/// The talkers of a dual floor that are in a mix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Blend {
    /// All talkers, for those who hear both.
    Both = 0,
    /// For those who do not hear the overridden talker.
    Overriding = 1,
    /// For those who do not hear the overriding talker.
    Overridden = 2,
    /// All talkers, for everybody: the call has no dual floor.
    Whole = 3,
}

impl Blend {
    /// Whether it has a talker whose gate has this audience.
    pub fn has(self, audience: u8) -> bool {
        match self {
            Self::Overriding => audience & PART != Audience::OfOverridden as u8,
            Self::Overridden => audience & PART != Audience::OfOverriding as u8,
            Self::Both | Self::Whole => true,
        }
    }

    /// The audience of this mix in one kind of payload.
    pub fn audience(self, kind: usize) -> u8 {
        MIX | ((kind % KINDS) as u8) << 2 | self as u8
    }
}

/// Whether a voice packet is a mix, and not one talker's.
#[inline(always)]
pub fn is_mix(envelope: &Envelope) -> bool {
    envelope.audience & MIX != 0 || envelope.audience == Audience::Only as u8
}

/// The seats of a row that may have a voice packet, as far as mixing goes.
#[inline(always)]
pub fn seats(tables: &impl Tables, row: &Row, envelope: &Envelope) -> u64 {
    let audience = envelope.audience;
    if audience & MIX != 0 {
        return of_mix(row, audience);
    }
    let is_tap = row.tap.get() != 0;
    if audience & if is_tap { TRANSCODED } else { FOREIGN } != 0 {
        return 0;
    }
    let [a, b, c, d] = &row.streams;
    let mixed = a.get() | b.get() | c.get() | d.get();
    if mixed == 0 {
        return u64::MAX;
    }
    match tables.call(envelope.call) {
        Some(call) if envelope.at < call.mixed_until.get() => !mixed,
        _ => !row.foreign.get(),
    }
}

#[inline(always)]
fn of_mix(row: &Row, audience: u8) -> u64 {
    let hearing = match audience & PART {
        0 => !(row.deaf_to_overriding.get() | row.deaf_to_overridden.get()),
        1 => row.deaf_to_overridden.get(),
        2 => row.deaf_to_overriding.get(),
        _ => u64::MAX,
    };
    let needing = if audience & FOREIGN == 0 { u64::MAX } else { row.foreign.get() };
    row.streams[usize::from(audience >> 2) % KINDS].get() & !row.apart.get() & hearing & needing
}

/// Which [`Audience`] a packet has, beside what [`seats`] says.
#[inline(always)]
pub fn part(envelope: &Envelope) -> u8 {
    if envelope.audience & MIX == 0 { envelope.audience & PART } else { Audience::Everyone as u8 }
}
