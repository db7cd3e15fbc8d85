//! Decoding a WAV file's samples into one channel, from -1 to 1.

use anyhow::{Context, bail, ensure};
use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use symphonia_codec_adpcm::AdpcmDecoder;
use symphonia_core::audio::Channels;
use symphonia_core::codecs::audio::well_known::{CODEC_ID_ADPCM_IMA_WAV, CODEC_ID_ADPCM_MS};
use symphonia_core::codecs::audio::{AudioCodecParameters, AudioDecoder};
use symphonia_core::packet::PacketRef;

use super::CONVERT;
use super::header::{Format, unsigned};

const PCM: u16 = 1;
const MS_ADPCM: u16 = 2;
const FLOAT: u16 = 3;
const A_LAW: u16 = 6;
const MU_LAW: u16 = 7;
const IMA_ADPCM: u16 = 0x11;

const LONGEST_MINUTES: u64 = 60;

pub fn decode(format: Format, bytes: &[u8]) -> anyhow::Result<Vec<f32>> {
    let Format { tag, rate, channels, .. } = format;
    ensure!((1000..=768_000).contains(&rate), "a sample rate of {rate} Hz makes no sense");
    ensure!(channels > 0, "its header says that it has no channels");
    match tag {
        PCM | FLOAT | A_LAW | MU_LAW => decode_frames(format, bytes),
        MS_ADPCM | IMA_ADPCM => decode_blocks(format, bytes),
        _ => bail!(
            "its sound is {}, not PCM, G.711, IMA ADPCM or Microsoft ADPCM; {CONVERT}",
            codec_name(tag)
        ),
    }
}

/// Half a frame at the end is dropped.
fn decode_frames(format: Format, bytes: &[u8]) -> anyhow::Result<Vec<f32>> {
    let Format { tag, bits, is_big_endian, .. } = format;
    let channels = usize::from(format.channels);
    let width = (format.block_len / channels).max(usize::from(bits).div_ceil(8));
    // `arecord` puts 24 bits at the low end of 32. Everywhere else spare bits are at the low end.
    let shift = if (bits, width, format.is_extensible) == (24, 4, false) { 3 } else { width };
    let sample: &dyn Fn(u64) -> f32 = match (tag, width) {
        (PCM, 1) => &|word| (word as f32 - 128.0) / 128.0,
        (PCM, 2..=8) => &|word| (word << (64 - 8 * shift)) as i64 as f32 / 2_f32.powi(63),
        (FLOAT, 4) => &|word| f32::from_bits(word as u32),
        (FLOAT, 8) => &|word| f64::from_bits(word) as f32,
        (A_LAW, 1) => &|word| f32::from(decode_alaw(word as u8)) / 32_768.0,
        (MU_LAW, 1) => &|word| f32::from(decode_ulaw(word as u8)) / 32_768.0,
        _ => bail!("its samples have {} bits, which their format cannot; {CONVERT}", 8 * width),
    };
    let frames = bytes.chunks_exact(width * channels);
    check_length(frames.len(), format.rate)?;
    let mix = |frame: &[u8]| {
        let samples = frame.chunks_exact(width).map(|own| sample(unsigned(own, is_big_endian)));
        let mean = samples.sum::<f32>() / channels as f32;
        // The filter would spread what is not a number over its neighbours.
        if mean.is_nan() { 0.0 } else { mean.clamp(-1.0, 1.0) }
    };
    Ok(frames.map(mix).collect())
}

/// A block is a header with each channel's first samples, and then four bits for each further one.
fn decode_blocks(format: Format, bytes: &[u8]) -> anyhow::Result<Vec<f32>> {
    let Format { bits, block_len, rate, .. } = format;
    let channels = usize::from(format.channels);
    let (codec, header_len, in_header) = match format.tag {
        MS_ADPCM => (CODEC_ID_ADPCM_MS, 7 * channels, 2),
        _ => (CODEC_ID_ADPCM_IMA_WAV, 4 * channels, 1),
    };
    ensure!(
        bits == 4 && channels <= 2 && !format.is_big_endian,
        "only ADPCM of 4 bits and 1 or 2 channels, little-endian, is read; {CONVERT}"
    );
    let frames_in = |len: usize| Some(len.checked_sub(header_len)? * 2 / channels + in_header);
    let frames = frames_in(block_len).context("its ADPCM blocks are too short to be real")?;
    check_length(bytes.len() / block_len * frames, rate)?;
    let mut parameters = AudioCodecParameters::new();
    (parameters.for_codec(codec).with_sample_rate(rate))
        .with_channels(Channels::Discrete(format.channels))
        .with_frames_per_block(frames as u64)
        .with_max_frames_per_packet(frames as u64);
    let mut decoder = AdpcmDecoder::try_new(&parameters, &Default::default())?;
    let (mut sound, mut decoded) = (Vec::new(), Vec::<f32>::new());
    for block in bytes.chunks(block_len) {
        let Some(present) = frames_in(block.len()) else { break };
        let mut whole = block.to_vec();
        whole.resize(block_len, 0);
        let packet = PacketRef::new(0, 0.into(), (frames as u64).into(), &whole);
        let buffer = decoder.decode_ref(&packet).context("its sound is damaged")?;
        buffer.copy_to_vec_interleaved(&mut decoded);
        let mix = |frame: &[f32]| frame.iter().sum::<f32>() / channels as f32;
        sound.extend(decoded.chunks_exact(channels).take(present).map(mix));
    }
    Ok(sound)
}

fn check_length(frames: usize, rate: u32) -> anyhow::Result<()> {
    let minutes = (frames as u64).div_ceil(60 * u64::from(rate));
    ensure!(
        minutes <= LONGEST_MINUTES,
        "it lasts {minutes} minutes, and may last {LONGEST_MINUTES}; \
         take a part with `ffmpeg -i FILE -t 60 NEW.wav`"
    );
    Ok(())
}

fn codec_name(tag: u16) -> String {
    match tag {
        0x20 => "Yamaha's codec",
        0x22 => "TrueSpeech",
        0x31 => "GSM 6.10",
        0x14 | 0x42 => "G.723",
        0x40 | 0x45 | 0x64 => "G.726",
        0x50 | 0x55 => "MP2 or MP3",
        0x57 | 0x58 => "AMR",
        0x65 | 0x28f => "G.722",
        0x83 | 0x133 => "G.729",
        0xff | 0x1610 => "AAC",
        0x160..=0x163 => "WMA",
        0x2000 => "AC-3",
        0xf1ac => "FLAC",
        _ => return format!("in WAV format {tag:#06x}"),
    }
    .into()
}
