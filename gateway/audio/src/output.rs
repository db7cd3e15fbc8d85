//! What listeners get: the talkers' sum, limited and encoded.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::amr::{Modes, Packing, Payload};
use crate::track::Bands;
use crate::{Codec, CodecError, Encoder};

/// Sums are left alone up to here, 2.5 dB below full scale.
const KNEE: f32 = 24_576.0;
/// What AMR-WB is encoded in, before it is repacked for those who need the other form.
const ENCODED_PACKING: Packing = Packing::OctetAligned;

/// One distinct mix. All listeners who need the same one share its payloads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Output<T> {
    /// What the listeners decode.
    pub codec: Codec,
    /// The talker to leave out, because this is what that talker hears.
    pub without: Option<T>,
}

impl<T: Copy> Output<T> {
    /// Outputs that differ only in packing, or in modes that are not used, share an encoder.
    fn encoding(self) -> Self {
        let Codec::AmrWb { modes, .. } = self.codec else { return self };
        let modes = Modes::new(&[modes.highest()]).unwrap_or(modes);
        Self { codec: Codec::AmrWb { packing: ENCODED_PACKING, modes }, ..self }
    }
}

/// The outputs of one mixer.
pub struct Outputs<T> {
    wanted: Vec<Output<T>>,
    encoders: BTreeMap<Output<T>, Encoder>,
}

impl<T: Copy + Ord> Outputs<T> {
    pub fn new() -> Self {
        Self { wanted: Vec::new(), encoders: BTreeMap::new() }
    }

    pub fn set(&mut self, mut wanted: Vec<Output<T>>) -> Result<(), CodecError> {
        if !wanted.iter().all(|output| output.codec.is_built()) {
            return Err(CodecError::NotBuilt);
        }
        wanted.sort_unstable();
        wanted.dedup();
        let mut before = std::mem::take(&mut self.encoders);
        for encoding in wanted.iter().map(|output| output.encoding()) {
            if let Entry::Vacant(entry) = self.encoders.entry(encoding) {
                entry.insert(
                    before.remove(&encoding).map_or_else(|| Encoder::new(encoding.codec), Ok)?,
                );
            }
        }
        self.wanted = wanted;
        Ok(())
    }

    /// Whether anyone hears this talker at another rate than its own.
    pub fn converts(&self, talker: T, codec: Codec) -> bool {
        self.wanted.iter().any(|output| {
            output.without != Some(talker) && output.codec.is_wideband() != codec.is_wideband()
        })
    }

    /// Each rate is summed apart, so that no voice is resampled twice, or without need.
    pub fn encode(&mut self, voices: &[(T, Bands)]) -> Vec<(Output<T>, Vec<u8>)> {
        let encode = |(&encoding, encoder): (&Output<T>, &mut Encoder)| {
            let mut sum = vec![0; encoding.codec.frame_samples()];
            for (_, bands) in voices.iter().filter(|(talker, _)| encoding.without != Some(*talker))
            {
                let voice = if encoding.codec.is_wideband() { &bands.wide } else { &bands.narrow };
                sum.iter_mut().zip(voice).for_each(|(sum, &sample)| *sum += i64::from(sample));
            }
            (encoding, encoder.encode(&sum.into_iter().map(limit).collect::<Vec<_>>()))
        };
        let encoded: BTreeMap<_, _> = self.encoders.iter_mut().map(encode).collect();
        let payload = |&output: &Output<T>| {
            let payload = encoded.get(&output.encoding())?;
            match output.codec {
                Codec::AmrWb { packing, .. } if packing != ENCODED_PACKING => {
                    Some((output, Payload::unpack(payload, ENCODED_PACKING).ok()?.pack(packing)))
                }
                _ => Some((output, payload.clone())),
            }
        };
        self.wanted.iter().filter_map(payload).collect()
    }
}

/// Bends what is above the knee towards full scale. Having no memory, it adds no delay.
fn limit(sum: i64) -> i16 {
    const ROOM: f32 = i16::MAX as f32 - KNEE;
    let over = (sum as f32).abs() - KNEE;
    if over <= 0.0 {
        return sum as i16;
    }
    (KNEE + ROOM * (over / ROOM).tanh()).copysign(sum as f32) as i16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limiter_is_exact_below_the_knee_and_smooth_above_it() {
        assert!((-24_576..=24_576).all(|sum| i64::from(limit(sum)) == sum));
        assert!((-99_000..99_000).all(|sum| (0..=1).contains(&(limit(sum + 1) - limit(sum)))));
        assert!(limit(33_000) < limit(40_000) && limit(40_000) < i16::MAX);
        assert_eq!((limit(i64::MIN), limit(i64::MAX)), (-i16::MAX, i16::MAX));
    }

    #[test]
    #[cfg(feature = "amr-wb")]
    fn packings_and_unused_modes_share_an_encoder() {
        let output = |fmtp| Output::<u8> {
            codec: Codec::from_sdp("AMR-WB", 16_000, fmtp).unwrap(),
            without: None,
        };
        let mut outputs = Outputs::new();
        outputs
            .set(["", "", "octet-align=1", "mode-set=8", "mode-set=0,2"].map(output).into())
            .unwrap();
        let mut lengths: Vec<_> =
            outputs.encode(&[]).iter().map(|(_, payload)| payload.len()).collect();
        lengths.sort_unstable();
        assert_eq!((outputs.encoders.len(), lengths), (2, vec![33, 61, 61, 62]));
    }
}
