//! From any sample rate to G.711's.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{
    Async, FixedAsync, Resampler, SincInterpolationParameters, SincInterpolationType,
    WindowFunction,
};

use super::RATE;

/// The filter's length, in samples of the lower rate, and its cutoff, as a share of half that rate.
/// It is flat to 3.4 kHz, and lets nothing from above 4 kHz fold down.
const TAPS: usize = 112;
const CUTOFF: f32 = 0.925;

pub fn to_g711_rate(sound: Vec<f32>, rate: u32) -> anyhow::Result<Vec<f32>> {
    if rate == RATE || sound.is_empty() {
        return Ok(sound);
    }
    let step = rate.div_ceil(RATE) as usize;
    let filter = SincInterpolationParameters {
        sinc_len: TAPS * step,
        f_cutoff: Some(CUTOFF),
        oversampling_factor: 256_usize.div_ceil(step),
        interpolation: SincInterpolationType::Linear,
        window: WindowFunction::BlackmanHarris,
    };
    let ratio = f64::from(RATE) / f64::from(rate);
    let mut resampler = Async::new_sinc(ratio, 1.0, &filter, 1024, 1, FixedAsync::Input)?;
    let input = InterleavedSlice::new(&sound, 1, sound.len())?;
    let mut output = resampler.process_all(&input, sound.len(), None)?.take_data();
    // It rounds up, which could add a packet of one sample.
    output.truncate((sound.len() as u64 * u64::from(RATE) / u64::from(rate)) as usize);
    Ok(output)
}
