//! WAV files, to and from G.711.

mod header;
mod resample;
mod samples;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use anyhow::Context;
use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use hound::{SampleFormat, WavSpec, WavWriter};
use rtp_rs::RtpReader;

pub(crate) use self::header::is_wav;

/// G.711's sample rate.
pub const RATE: u32 = 8000;
/// The payload type of G.711 µ-law.
pub const PCMU: u8 = 0;
const PCMA: u8 = 8;

/// The way round a sound file that cannot be read.
pub(crate) const CONVERT: &str = "convert it with `ffmpeg -i FILE NEW.wav`";

/// The sound of a PCM, G.711 or ADPCM WAV file, in one channel at [`RATE`].
pub fn read(bytes: &[u8]) -> anyhow::Result<Vec<i16>> {
    let (format, coded) = header::read(bytes)?;
    let sound = resample::to_g711_rate(samples::decode(format, coded)?, format.rate)?;
    Ok(sound.into_iter().map(|sample| (sample * 32_768.0).round() as i16).collect())
}

/// Writes G.711 RTP as a WAV file, one burst after another.
pub struct Writer {
    file: WavWriter<BufWriter<File>>,
    /// The SSRC being written, and the timestamp that would come next.
    expected: Option<(u32, u32)>,
}

impl Writer {
    /// Creates or replaces the file.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let spec = WavSpec {
            channels: 1,
            sample_rate: RATE,
            bits_per_sample: 16,
            sample_format: SampleFormat::Int,
        };
        let file = WavWriter::create(path, spec)
            .with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { file, expected: None })
    }

    /// Adds a packet's sound, after silence for up to a second of lost ones. Returns `false` if it
    /// is not G.711.
    pub fn packet(&mut self, packet: &[u8]) -> anyhow::Result<bool> {
        let Ok(rtp) = RtpReader::new(packet) else { return Ok(false) };
        let decode = match rtp.payload_type() {
            PCMU => decode_ulaw,
            PCMA => decode_alaw,
            _ => return Ok(false),
        };
        let expected = self.expected.filter(|&(ssrc, _)| ssrc == rtp.ssrc());
        let gap =
            expected.map(|(_, next)| rtp.timestamp().wrapping_sub(next)).filter(|&gap| gap <= RATE);
        let silence = std::iter::repeat_n(0, gap.unwrap_or(0) as usize);
        silence
            .chain(rtp.payload().iter().copied().map(decode))
            .try_for_each(|sample| self.file.write_sample(sample))?;
        self.expected =
            Some((rtp.ssrc(), rtp.timestamp().wrapping_add(rtp.payload().len() as u32)));
        Ok(true)
    }

    /// Completes the file's header.
    pub fn finish(self) -> anyhow::Result<()> {
        Ok(self.file.finalize()?)
    }
}
