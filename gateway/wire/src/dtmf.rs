//! Telephone events in RTP (RFC 4733).

use std::collections::VecDeque;
use std::time::Duration;

const KEYS: &[u8; 16] = b"0123456789*#ABCD";
/// How many presses a late packet may trail.
const REMEMBERED: usize = 8;
/// How often the end of a press is sent (2.5.1.4).
const END_PACKETS: u8 = 3;
/// The length of each segment of a long press but the last (2.5.1.3).
const SEGMENT: i32 = 0xffff;
/// A sender's packets of one press are no further apart than this.
const LONGEST_INTERVAL: Duration = Duration::from_millis(500);

/// A press of a key. A [`Detector`] tells which packets are of the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Press {
    /// The key.
    pub key: char,
    /// The RTP timestamp at which it went down.
    pub timestamp: u32,
}

/// Whether a telephone has this key.
pub fn is_key(key: char) -> bool {
    u8::try_from(key).is_ok_and(|key| KEYS.contains(&key))
}

/// Reads an RTP packet of the `telephone-event` payload type.
pub fn press(packet: &[u8]) -> Option<Press> {
    Packet::read(packet).map(|Packet { key, timestamp, .. }| Press { key, timestamp })
}

/// Finds the presses in one sender's telephone events.
///
/// A timestamp should name a press, and a marker begin it. But a long press has a timestamp for each
/// segment, some senders stamp packets as they leave or set no marker, and any packet may be lost.
#[derive(Debug, Clone, Default)]
pub struct Detector {
    /// The latest first.
    events: VecDeque<Event>,
}

impl Detector {
    /// Reads a packet that arrived at `now`, on any steady clock. Returns the key if this is the
    /// first that is heard of a press.
    pub fn detect(&mut self, packet: &[u8], now: Duration) -> Option<char> {
        let packet = Packet::read(packet)?;
        if let Some(event) = self.events.iter_mut().find(|event| event.has(&packet, now)) {
            event.extend(packet, now);
            return None;
        }
        self.events.truncate(REMEMBERED - 1);
        self.events.push_front(Event {
            first: packet,
            last: packet,
            heard_at: now,
            segment: packet.timestamp,
            ends: packet.is_end.into(),
        });
        Some(packet.key)
    }
}

#[derive(Debug, Clone, Copy)]
struct Packet {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    is_marked: bool,
    key: char,
    is_end: bool,
    duration: i32,
}

impl Packet {
    fn read(packet: &[u8]) -> Option<Self> {
        let (header, rest) = packet.split_first_chunk::<12>()?;
        let mut rest = rest.get(4 * usize::from(header[0] & 0xf)..)?;
        if header[0] & 0x10 != 0 {
            let (&[_, _, high, low], after) = rest.split_first_chunk()?;
            rest = after.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        let [event, flags, high, low] = *rest.first_chunk()?;
        Some(Self {
            ssrc: crate::rtp::ssrc(packet)?,
            sequence: u16::from_be_bytes([header[2], header[3]]),
            timestamp: u32::from_be_bytes([header[4], header[5], header[6], header[7]]),
            is_marked: header[1] & 0x80 != 0,
            key: char::from(*KEYS.get(usize::from(event))?),
            is_end: flags & 0x80 != 0,
            duration: u16::from_be_bytes([high, low]).into(),
        })
    }

    /// How far its timestamp is past another.
    fn since(&self, timestamp: u32) -> i32 {
        self.timestamp.wrapping_sub(timestamp).cast_signed()
    }

    /// How many packets after another it was sent.
    fn after(&self, other: &Self) -> i16 {
        self.sequence.wrapping_sub(other.sequence).cast_signed()
    }
}

/// What has been heard of one press.
#[derive(Debug, Clone)]
struct Event {
    /// The packet that arrived first.
    first: Packet,
    /// The one that tells of the most of it, and when that arrived.
    last: Packet,
    heard_at: Duration,
    /// The timestamp that `last` counts its duration from.
    segment: u32,
    /// How many end packets have come.
    ends: u8,
}

impl Event {
    fn has(&self, packet: &Packet, now: Duration) -> bool {
        let Self { first, last, .. } = self;
        if (packet.ssrc, packet.key) != (first.ssrc, first.key) {
            return false;
        }
        let (offset, ahead) = (packet.since(first.timestamp), packet.since(last.timestamp));
        let into_segment = packet.since(self.segment);
        let follows_within = |packets| {
            (0..=packets).contains(&packet.after(last))
                && now.saturating_sub(self.heard_at) <= LONGEST_INTERVAL
        };
        // Whatever its stamp, duration and marker, an end straight after an end is that one again:
        // if it is the third, or if this sender is known to begin its presses.
        let is_next_end = last.is_end && packet.is_end && follows_within(1);
        if is_next_end && (self.ends == END_PACKETS - 1 || !first.is_end) {
            true
        } else if offset <= 0 {
            // It is stamped as it should be, or was overtaken by a packet with a later stamp.
            let was_overtaken = offset >= -first.duration && packet.duration < first.duration;
            offset == 0 || was_overtaken
        } else if last.is_end && !packet.is_end {
            // After the end, only an update that is late.
            ahead <= 0 && (into_segment < last.duration || packet.after(last) < 0)
        } else if ahead <= 0 {
            true
        } else if last.is_end {
            // The end again, with a new stamp. A press of its own could not overlap this one, and
            // would leave room in the sequence for this one's ends.
            let begins = packet.is_marked && !(last.is_marked && self.ends > 1);
            let is_repeat = packet.duration == last.duration && self.ends < END_PACKETS && !begins;
            ahead < last.duration || (is_repeat && follows_within(2))
        } else if into_segment == SEGMENT {
            true
        } else if packet.is_marked {
            packet.duration > last.duration && ahead <= last.duration
        } else {
            // It goes on where the last one stopped, or its duration does. Otherwise the ends were lost.
            let has_grown = packet.duration >= last.duration;
            into_segment <= last.duration
                || (has_grown && (ahead <= packet.duration || follows_within(END_PACKETS.into())))
        }
    }

    fn extend(&mut self, packet: Packet, now: Duration) {
        let last = self.last;
        let ahead = packet.since(last.timestamp);
        if packet.is_end && (!last.is_end || packet.sequence != last.sequence) {
            self.ends = self.ends.saturating_add(1);
        }
        let is_late = ahead < 0 || (ahead == 0 && packet.duration < last.duration);
        if is_late || (last.is_end && !packet.is_end) {
            return;
        }
        let counts_anew = packet.duration <= last.duration || ahead == SEGMENT;
        if ahead > 0 && !last.is_end && counts_anew {
            self.segment = packet.timestamp;
        }
        (self.last, self.heard_at) = (packet, now);
    }
}
