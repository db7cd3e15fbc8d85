//! Between 8 and 16 kHz.
//!
//! Both ways use one low-pass filter, a Hamming-windowed sinc. It is flat to 3.4 kHz, is 50 dB down
//! from 4 kHz, and delays by 3 ms.

use std::f32::consts::{PI, TAU};
use std::sync::LazyLock;

const TAPS: usize = 96;
/// As a share of 16 kHz.
const CUTOFF: f32 = 3700.0 / 16_000.0;

static FILTER: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    std::array::from_fn(|tap| {
        let from_middle = tap as f32 - (TAPS - 1) as f32 / 2.0;
        let window = 0.54 + 0.46 * (TAU * from_middle / (TAPS - 1) as f32).cos();
        window * (TAU * CUTOFF * from_middle).sin() / (PI * from_middle)
    })
});

/// Doubling puts a zero between samples, so each output needs only every other tap.
static PHASES: LazyLock<[[f32; TAPS / 2]; 2]> =
    LazyLock::new(|| [1, 0].map(|phase| std::array::from_fn(|tap| 2.0 * FILTER[2 * tap + phase])));

/// Converts one stream in one direction.
#[derive(Default)]
pub struct Resampler {
    /// The input that the filter still spans.
    recent: Vec<f32>,
}

impl Resampler {
    pub fn double(&mut self, narrow: &[i16]) -> Vec<i16> {
        let spans = self.feed(narrow, TAPS / 2 - 1).windows(TAPS / 2);
        spans.flat_map(|span| PHASES.each_ref().map(|taps| weigh(span, taps))).collect()
    }

    /// Takes an even number of samples.
    pub fn halve(&mut self, wide: &[i16]) -> Vec<i16> {
        let spans = self.feed(wide, TAPS - 2).windows(TAPS);
        spans.step_by(2).map(|span| weigh(span, &*FILTER)).collect()
    }

    fn feed(&mut self, samples: &[i16], kept: usize) -> &[f32] {
        self.recent.drain(..self.recent.len().saturating_sub(kept));
        self.recent.resize(kept, 0.0);
        self.recent.extend(samples.iter().copied().map(f32::from));
        &self.recent
    }
}

/// Separate sums let the compiler use vector instructions, which one running sum would forbid.
fn weigh(span: &[f32], taps: &[f32]) -> i16 {
    let mut sums = [0.0; 4];
    for (span, taps) in span.as_chunks::<4>().0.iter().zip(taps.as_chunks::<4>().0) {
        sums[0] += span[0] * taps[0];
        sums[1] += span[1] * taps[1];
        sums[2] += span[2] * taps[2];
        sums[3] += span[3] * taps[3];
    }
    sums.iter().sum::<f32>().round() as i16
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A tenth of a second that starts `delay` samples late.
    fn tone(pitch: u32, rate: u32, delay: f32) -> Vec<i16> {
        let sample = |at| 20_000.0 * (TAU * pitch as f32 * (at as f32 - delay) / rate as f32).sin();
        (0..rate / 10).map(|at| sample(at) as i16).collect()
    }

    /// The greatest difference once the filter is full. 63 is 50 dB below the tone.
    fn error(heard: &[i16], expected: &[i16]) -> u16 {
        assert_eq!(heard.len(), expected.len());
        heard
            .iter()
            .zip(expected)
            .skip(TAPS)
            .map(|(one, &other)| one.abs_diff(other))
            .max()
            .unwrap()
    }

    fn halved(pitch: u32) -> Vec<i16> {
        let mut resampler = Resampler::default();
        tone(pitch, 16_000, 0.0).chunks(320).flat_map(|frame| resampler.halve(frame)).collect()
    }

    #[test]
    fn the_telephone_band_passes_both_ways_with_no_image() {
        for pitch in (300..=3400).step_by(310) {
            let (mut resampler, narrow) = (Resampler::default(), tone(pitch, 8000, 0.0));
            let wide: Vec<_> =
                narrow.chunks(160).flat_map(|frame| resampler.double(frame)).collect();
            assert!(error(&wide, &tone(pitch, 16_000, 47.5)) < 100, "{pitch} Hz up");
            assert!(error(&halved(pitch), &tone(pitch, 8000, 23.25)) < 100, "{pitch} Hz down");
        }
    }

    #[test]
    fn what_is_above_4_khz_does_not_fold_down() {
        for pitch in (4000..8000).step_by(190) {
            assert!(error(&halved(pitch), &[0; 800]) < 63, "{pitch} Hz");
        }
    }
}
