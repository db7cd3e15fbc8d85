//! A recorded burst as sound.

use std::collections::BTreeMap;
use std::time::Duration;

use rtp_rs::RtpReader;

use crate::coder::{AmrDecoder, Decode};
use crate::{Codec, CodecError, distance, g711, read_rtp};

/// In seconds. T1 ends a burst well before this, so a longer gap is a jump in the timestamps.
const LONGEST_GAP: i64 = 10;

/// One channel of sound, ready for a WAV file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sound {
    /// Samples a second.
    pub rate: u32,
    /// The samples.
    pub samples: Vec<i16>,
    /// Packets that were malformed, repeated or of another payload type.
    pub unused_packets: usize,
    /// Whether there was more than the length allowed.
    pub is_cut_short: bool,
}

/// Decodes the RTP packets of one burst, given in the order of arrival, into at most `longest`.
///
/// They are put in the order of their sequence numbers. What the timestamps show to be missing is
/// filled with concealment or comfort noise, so the sound is as long as the talking was.
pub fn decode_burst<'a>(
    codec: Codec,
    payload_type: u8,
    packets: impl IntoIterator<Item = &'a [u8]>,
    longest: Duration,
) -> Result<Sound, CodecError> {
    let mut count = 0;
    let packets = packets.into_iter().inspect(|_| count += 1);
    let packets = in_order(packets.filter_map(|packet| read_rtp(packet, payload_type).ok()));
    let rate = codec.clock_rate();
    let room = longest.saturating_mul(rate).as_secs().try_into().unwrap_or(usize::MAX);
    let unused_packets = count - packets.len();
    let mut sound = Sound { rate, samples: Vec::new(), unused_packets, is_cut_short: false };
    match codec {
        Codec::Pcmu => sound.decode(g711::Decoder::ulaw(), &packets, room),
        Codec::Pcma => sound.decode(g711::Decoder::alaw(), &packets, room),
        Codec::AmrWb { packing, .. } => sound.decode(AmrDecoder::new(packing)?, &packets, room),
    }
    Ok(sound)
}

/// One SSRC after another as they first appeared, and each by its unwrapped sequence numbers.
fn in_order<'a>(packets: impl Iterator<Item = RtpReader<'a>>) -> Vec<RtpReader<'a>> {
    let (mut sources, mut ordered) = (BTreeMap::new(), BTreeMap::new());
    for (arrival, rtp) in packets.enumerate() {
        let sequence = u16::from(rtp.sequence_number());
        let (first_arrival, position) =
            sources.entry(rtp.ssrc()).or_insert((arrival, i64::from(sequence)));
        *position += i64::from(sequence.wrapping_sub(*position as u16).cast_signed());
        ordered.entry((*first_arrival, *position)).or_insert(rtp);
    }
    ordered.into_values().collect()
}

impl Sound {
    fn decode<D: Decode>(&mut self, mut decoder: D, packets: &[RtpReader], room: usize) {
        // The SSRC being played, and the timestamp that would come next.
        let mut expected = None;
        for rtp in packets {
            let Ok(units) = decoder.split(rtp.payload()) else {
                self.unused_packets += 1;
                continue;
            };
            let len = (units.len() * D::SAMPLES) as u32;
            // A small overlap is redundancy. After a jump either way, the sound simply goes on.
            let believable = 1 - i64::from(len)..=LONGEST_GAP * i64::from(self.rate);
            let gap = expected
                .replace((rtp.ssrc(), rtp.timestamp().wrapping_add(len)))
                .filter(|&(ssrc, _)| ssrc == rtp.ssrc())
                .map(|(_, next)| distance(next, rtp.timestamp()))
                .filter(|gap| believable.contains(gap))
                .map_or(0, |gap| gap / D::SAMPLES as i64);
            let missing = std::iter::repeat_n(None, gap.max(0) as usize);
            for unit in missing.chain(units.into_iter().skip((-gap).max(0) as usize).map(Some)) {
                decoder.play(unit, &mut self.samples);
                if self.samples.len() > room {
                    self.samples.truncate(room);
                    self.is_cut_short = true;
                    return;
                }
            }
        }
    }
}
