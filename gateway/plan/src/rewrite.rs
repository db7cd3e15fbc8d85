//! Giving a listener its own RTP header: its payload type numbers, and one continuous stream.

use crate::job::{Audience, Envelope};
use crate::tables::{Destination, NONE, Stream, Tables};
use crate::{MILLISECOND, at, checksum, mix, put};

/// The length of a [`Head`]: the fixed part of an RTP header.
pub const HEAD_LEN: usize = 12;

const MARKER: u8 = 0x80;
/// The least that a stream's clock advances between two bursts: one speech frame.
const LEAST_GAP_MS: u64 = 20;

/// What a packet carries, going by its sender's numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Content {
    /// The sender declared no such number.
    Other = 0,
    /// The call's codec.
    Speech = 1,
    /// `telephone-event`.
    Dtmf = 2,
}

/// A leg's payload type numbers and stream option, in one word. Zero changes nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rewrite(pub u32);

impl Rewrite {
    const DECLARED: u8 = 0x80;
    const KEYED: u32 = 2;

    /// Packs the settings. Byte 0 has the options; the others go by [`Content`].
    pub fn new(speech: Option<u8>, dtmf: Option<u8>, continuous: bool) -> Self {
        let byte = |number: Option<u8>| number.map_or(0, |number| number | Self::DECLARED);
        Self(u32::from_le_bytes([continuous.into(), byte(speech), byte(dtmf), 0]))
    }

    /// The same for a leg whose DTMF is, or is not, meant for the daemon.
    pub fn keyed(self, is_keyed: bool) -> Self {
        Self(if is_keyed { self.0 | Self::KEYED } else { self.0 })
    }

    /// Whether the leg's DTMF is meant for the daemon.
    #[inline(always)]
    pub fn is_keyed(self) -> bool {
        self.0 & Self::KEYED != 0
    }

    /// What this leg means by a payload type.
    #[inline(always)]
    pub fn content(self, payload_type: u8) -> Content {
        if self.number(Content::Speech as u8) == Some(payload_type) {
            Content::Speech
        } else if self.number(Content::Dtmf as u8) == Some(payload_type) {
            Content::Dtmf
        } else {
            Content::Other
        }
    }

    /// Whether the leg has said which payload type is speech.
    #[inline(always)]
    pub(crate) fn has_speech(self) -> bool {
        self.number(Content::Speech as u8).is_some()
    }

    #[inline(always)]
    fn number(self, content: u8) -> Option<u8> {
        let byte = (self.0 >> (8 * (content & 3))) as u8;
        (byte & Self::DECLARED != 0).then_some(byte & !Self::DECLARED)
    }

    #[inline(always)]
    fn is_continuous(self) -> bool {
        self.0 & 1 != 0
    }
}

/// The first twelve bytes of a payload as one listener gets them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Head {
    /// The bytes.
    pub bytes: [u8; HEAD_LEN],
    /// What they add to the payload's sum, not yet folded.
    pub sum_change: u64,
}

/// Makes a listener's head from the talker's; `None` if its one stream is carrying someone else.
/// Asking again for the same packet gives the same.
#[inline(always)]
pub fn head(
    tables: &impl Tables,
    to: &Destination,
    envelope: &Envelope,
    original: [u8; HEAD_LEN],
) -> Option<Head> {
    let rewrite = Rewrite(to.rewrite.get());
    let mut bytes = original;
    if rewrite == Rewrite::default() {
        return Some(Head { bytes, sum_change: 0 });
    }
    if let Some(number) = rewrite.number(envelope.content) {
        bytes[1] = bytes[1] & MARKER | number;
    }
    if rewrite.is_continuous()
        && let Some(leg) = tables.leg(to.leg.get())
    {
        claim(tables, &leg.stream, envelope)?;
        splice(&leg.stream, envelope, &mut bytes);
    }
    let [a, b, c]: [u32; 3] = bytemuck::cast(original);
    let sum_change =
        checksum::of_words([!a, !b, !c]) + checksum::of_words::<3>(bytemuck::cast(bytes));
    Some(Head { bytes, sum_change })
}

/// Whether [`head`] will give a listener the packet.
#[inline(always)]
pub fn is_heard(tables: &impl Tables, to: &Destination, envelope: &Envelope) -> bool {
    !Rewrite(to.rewrite.get()).is_continuous()
        || tables.leg(to.leg.get()).is_none_or(|leg| claim(tables, &leg.stream, envelope).is_some())
}

/// Gives the stream to the packet's talker, unless it carries another who still has the floor. The
/// overriding talker of a dual floor takes it all the same, and so does a mix.
#[inline(always)]
fn claim(tables: &impl Tables, stream: &Stream, envelope: &Envelope) -> Option<()> {
    if mix::is_mix(envelope) {
        stream.talker.set(NONE);
        return Some(());
    }
    let current = &tables.leg(stream.talker.get())?.gate;
    if stream.talker.get() != envelope.leg
        && mix::part(envelope) != Audience::OfOverriding as u8
        && envelope.at < current.until.get()
        && current.first.get() == stream.began.get()
    {
        return None;
    }
    stream.talker.set(envelope.leg);
    stream.began.set(tables.leg(envelope.leg)?.gate.first.get());
    Some(())
}

/// Shifts a burst by constant offsets, so that loss and reordering within it stay visible.
#[inline(always)]
fn splice(stream: &Stream, envelope: &Envelope, header: &mut [u8; HEAD_LEN]) {
    let sequence = u16::from_be_bytes(at::<2, 2, _>(header));
    let timestamp = u32::from_be_bytes(at::<4, 4, _>(header));
    let last_sequence = stream.last_sequence.get() as u16;
    if stream.burst.get() != envelope.burst {
        let gap_ms = envelope.at.saturating_sub(stream.last_at.get()) / MILLISECOND;
        let ticks = gap_ms.max(LEAST_GAP_MS).wrapping_mul(envelope.clock_rate.into()) / 1000;
        let resumes_at = stream.last_timestamp.get().wrapping_add(ticks as u32);
        let next = last_sequence.wrapping_add(1);
        stream.burst.set(envelope.burst);
        stream.first_sequence.set(next.into());
        stream.sequence_offset.set(next.wrapping_sub(sequence).into());
        stream.timestamp_offset.set(resumes_at.wrapping_sub(timestamp));
    }
    let sequence = sequence.wrapping_add(stream.sequence_offset.get() as u16);
    let timestamp = timestamp.wrapping_add(stream.timestamp_offset.get());
    if sequence.wrapping_sub(last_sequence).cast_signed() > 0 {
        stream.last_sequence.set(sequence.into());
        stream.last_timestamp.set(timestamp);
        stream.last_at.set(envelope.at);
    }
    if u32::from(sequence) == stream.first_sequence.get() {
        header[1] |= MARKER;
    }
    put::<2, 2, _>(header, sequence.to_be_bytes());
    put::<4, 4, _>(header, timestamp.to_be_bytes());
    put::<8, 4, _>(header, stream.ssrc.get().to_be_bytes());
}
