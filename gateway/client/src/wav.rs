//! WAV files, to and from G.711.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use anyhow::{Context, ensure};
use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use rtp_rs::RtpReader;

/// G.711's sample rate.
pub const RATE: u32 = 8000;
/// The payload type of G.711 µ-law.
pub const PCMU: u8 = 0;
const PCMA: u8 = 8;

/// The sound of a PCM WAV file, in one channel at [`RATE`].
pub fn read(bytes: &[u8]) -> anyhow::Result<Vec<i16>> {
    let reader = WavReader::new(bytes)
        .context("only PCM WAV can be read; convert it with `sox IN -e signed OUT.wav`")?;
    let spec = reader.spec();
    ensure!(
        (1000..=768_000).contains(&spec.sample_rate),
        "a sample rate of {} Hz makes no sense",
        spec.sample_rate
    );
    let full_scale = 2_f32.powi(i32::from(spec.bits_per_sample) - 1);
    let samples: Result<Vec<f32>, _> = match spec.sample_format {
        SampleFormat::Float => reader.into_samples().collect(),
        SampleFormat::Int => reader
            .into_samples::<i32>()
            .map(|sample| sample.map(|value| value as f32 / full_scale))
            .collect(),
    };
    let samples = samples.context("the sound is damaged or cut short")?;

    // Each output sample is the mean of the input that it spans, which is filter enough for speech.
    let (channels, rate) = (usize::from(spec.channels), spec.sample_rate as usize);
    let frame_at = |sample: usize| sample * rate / RATE as usize;
    let mean = |sample| {
        let (start, end) = (frame_at(sample), frame_at(sample + 1));
        let span = &samples[start * channels..end.max(start + 1) * channels];
        (span.iter().sum::<f32>() / span.len() as f32 * 32_768.0) as i16
    };
    Ok((0..samples.len() / channels * RATE as usize / rate).map(mean).collect())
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
