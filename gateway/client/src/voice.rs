//! What a talker says: RTP packets, each with its time.

use std::collections::BTreeMap;
use std::f32::consts::TAU;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use audio_codec_algorithms::encode_ulaw;
use rtp_rs::{RtpPacketBuilder, RtpReader};

use crate::{capture, wav};

const FRAME: Duration = Duration::from_millis(20);
const FRAME_SAMPLES: usize = 160;
/// Pauses in a capture are cut to this, well inside T1.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Packets, each with its time from the start.
pub type Voice = Vec<(Duration, Vec<u8>)>;

/// [`read`]s a file.
pub fn load(path: &Path, ssrc: u32) -> anyhow::Result<Voice> {
    let voice = std::fs::read(path).map_err(Into::into).and_then(|bytes| read(&bytes, ssrc));
    voice.with_context(|| format!("cannot talk from {}", path.display()))
}

/// Turns a WAV file into G.711 from `ssrc`, or takes a capture's longest RTP stream as it is.
pub fn read(bytes: &[u8], ssrc: u32) -> anyhow::Result<Voice> {
    let voice = if bytes.starts_with(b"RIFF") {
        packetise(&wav::read(bytes)?, ssrc)
    } else {
        longest_stream(capture::read(bytes)?)
    };
    ensure!(!voice.is_empty(), "it holds no sound and no RTP");
    Ok(voice)
}

/// Two seconds of G.711 from `ssrc`, which also sets the key, so that talkers can be told apart.
pub fn tune(ssrc: u32) -> Voice {
    const SEMITONES: [u32; 8] = [0, 4, 7, 12, 7, 4, 2, 0];
    const NOTE: u32 = wav::RATE / 4;
    let note = |semitones: u32| {
        let pitch = 262.0 * 2_f32.powf((semitones + ssrc % 12) as f32 / 12.0);
        (0..NOTE).map(move |sample| {
            let fade = 1.0 - sample as f32 / NOTE as f32;
            (12_000.0 * fade * (TAU * pitch * sample as f32 / wav::RATE as f32).sin()) as i16
        })
    };
    packetise(&SEMITONES.into_iter().flat_map(note).collect::<Vec<_>>(), ssrc)
}

/// Renumbers a voice so that, said again, it carries on from its first `sent` packets. Receivers
/// would drop the same numbers as repeats.
pub(crate) fn resume_after(voice: &mut Voice, sent: usize) {
    /// Two seconds of the fastest clock that speech has.
    const PAUSE: u32 = 96_000;
    let numbers = |(_, packet): &(_, Vec<u8>)| {
        RtpReader::new(packet)
            .map(|rtp| (u16::from(rtp.sequence_number()), rtp.timestamp()))
            .unwrap_or_default()
    };
    let Some((first, last)) = voice.first().map(numbers).zip(voice[..sent].last().map(numbers))
    else {
        return;
    };
    let steps = (
        last.0.wrapping_sub(first.0).wrapping_add(1),
        last.1.wrapping_sub(first.1).wrapping_add(PAUSE),
    );
    for entry in voice {
        let (sequence, timestamp) = numbers(entry);
        entry.1[2..4].copy_from_slice(&sequence.wrapping_add(steps.0).to_be_bytes());
        entry.1[4..8].copy_from_slice(&timestamp.wrapping_add(steps.1).to_be_bytes());
    }
}

fn packetise(samples: &[i16], ssrc: u32) -> Voice {
    let packet = |(index, frame): (u32, &[i16])| {
        let payload: Vec<u8> = frame.iter().copied().map(encode_ulaw).collect();
        let builder = RtpPacketBuilder::new().payload_type(wav::PCMU).ssrc(ssrc).marked(index == 0);
        let builder = builder
            .sequence((index as u16).into())
            .timestamp(index.wrapping_mul(FRAME_SAMPLES as u32));
        Some((FRAME * index, builder.payload(&payload).build().ok()?))
    };
    (0..).zip(samples.chunks(FRAME_SAMPLES)).filter_map(packet).collect()
}

fn longest_stream(datagrams: Vec<capture::Datagram>) -> Voice {
    let mut streams = BTreeMap::<_, Vec<_>>::new();
    for datagram in datagrams {
        let rtp = RtpReader::new(&datagram.payload).ok();
        // RTCP looks like RTP with these payload types (RFC 5761, 4).
        if let Some(ssrc) =
            rtp.filter(|rtp| !(64..96).contains(&rtp.payload_type())).map(|rtp| rtp.ssrc())
        {
            streams.entry((datagram.from, datagram.to, ssrc)).or_default().push(datagram);
        }
    }
    let stream = streams.into_values().max_by_key(Vec::len).unwrap_or_default();
    let (mut elapsed, mut previous) = (Duration::ZERO, None);
    let timed = stream.into_iter().map(|datagram| {
        elapsed += datagram
            .time
            .saturating_sub(previous.replace(datagram.time).unwrap_or(datagram.time))
            .min(LONGEST_PAUSE);
        (elapsed, datagram.payload)
    });
    timed.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crossings(samples: &[i16]) -> usize {
        samples.windows(2).filter(|pair| pair[0] < 0 && pair[1] >= 0).count()
    }

    #[test]
    fn a_stereo_cd_quality_tone_keeps_its_pitch_and_length_through_g711() {
        let dir = tempfile::tempdir().unwrap();
        let (said, heard) = (dir.path().join("said.wav"), dir.path().join("heard.wav"));
        let spec = hound::WavSpec {
            channels: 2,
            sample_rate: 44_100,
            bits_per_sample: 24,
            sample_format: hound::SampleFormat::Int,
        };
        let mut file = hound::WavWriter::create(&said, spec).unwrap();
        for index in 0..2 * 44_100 {
            file.write_sample((4e6 * (TAU * 440.0 * (index / 2) as f32 / 44_100.0).sin()) as i32)
                .unwrap();
        }
        file.finalize().unwrap();

        let voice = load(&said, 1).unwrap();
        assert_eq!((voice.len(), voice[49].0), (50, FRAME * 49));
        let mut writer = wav::Writer::create(&heard).unwrap();
        for (_, packet) in voice.iter().filter(|(time, _)| *time != FRAME * 10) {
            assert!(writer.packet(packet).unwrap());
        }
        writer.finish().unwrap();
        let samples = wav::read(&std::fs::read(heard).unwrap()).unwrap();
        assert_eq!(samples.len(), 8000);
        assert_eq!(samples[1600..1760], [0; 160], "the lost packet is silence");
        assert!((219..=221).contains(&crossings(&samples[4000..])));
    }

    #[test]
    fn a_capture_gives_its_longest_stream_with_its_timing() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("two.pcap");
        let mut writer = capture::Writer::create(&path).unwrap();
        let (from, to) = ("[::1]:1".parse().unwrap(), "[::1]:2".parse().unwrap());
        for (time, payload) in tune(1).into_iter().take(5).chain(tune(2)) {
            writer.datagram(&capture::Datagram { time, from, to, payload }).unwrap();
        }
        writer.finish().unwrap();
        assert_eq!(load(&path, 9).unwrap(), tune(2));
    }

    #[test]
    fn a_second_burst_carries_on_from_the_first() {
        let mut voice = tune(1);
        resume_after(&mut voice, 15);
        let next = RtpReader::new(&voice[0].1).unwrap();
        assert!(u16::from(next.sequence_number()) == 15 && next.timestamp() > 15 * 160);
    }

    #[test]
    fn damaged_files_give_errors_that_name_them() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("bad.bin");
        for bytes in [
            &b""[..],
            b"RIFF",
            b"RIFF\x24\0\0\0WAVEfmt ",
            b"\x0a\x0d\x0d\x0a",
            b"plain text, and no capture at all",
        ] {
            std::fs::write(&path, bytes).unwrap();
            assert!(load(&path, 1).unwrap_err().to_string().contains("bad.bin"));
        }
    }
}
