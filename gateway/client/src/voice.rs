//! What a talker says: RTP packets, each with its time.

use std::f32::consts::TAU;
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use audio_codec_algorithms::encode_ulaw;
use rtp_rs::{RtpPacketBuilder, RtpReader};

use crate::{capture, replay, wav};

const FRAME: Duration = Duration::from_millis(20);
const FRAME_SAMPLES: usize = 160;
const LARGEST_FILE: u64 = 256 * floorcast_file::MIB;
const OTHER_SOUNDS: [(&[u8], &str); 8] = [
    (b"OggS", "Ogg"),
    (b"fLaC", "FLAC"),
    (b"FORM", "AIFF"),
    (b".snd", "Sun AU"),
    (b"caff", "CAF"),
    (b"#!AMR", "AMR"),
    (b"\x1a\x45\xdf\xa3", "WebM or Matroska"),
    (b"\x30\x26\xb2\x75", "WMA"),
];

/// Packets, each with its time from the start.
pub type Voice = Vec<(Duration, Vec<u8>)>;

/// [`read`]s a file of up to 256 MiB.
pub fn load(path: &Path, ssrc: u32) -> anyhow::Result<Voice> {
    load_with_notes(path, ssrc).map(|(voice, _)| voice)
}

/// The same, and what was left out of it.
pub(crate) fn load_with_notes(path: &Path, ssrc: u32) -> anyhow::Result<(Voice, Vec<String>)> {
    let bytes = floorcast_file::read(path, LARGEST_FILE).map_err(|why| match why.kind() {
        ErrorKind::FileTooLarge => anyhow!("{why}; take a part with `ffmpeg -t` or `editcap -r`"),
        _ => why.into(),
    });
    let voice = bytes.and_then(|bytes| read_with_notes(&bytes, ssrc));
    voice.with_context(|| format!("cannot talk from {}", path.display()))
}

/// Turns a WAV file into G.711 from `ssrc`, or takes a capture's longest RTP stream as it is.
pub fn read(bytes: &[u8], ssrc: u32) -> anyhow::Result<Voice> {
    read_with_notes(bytes, ssrc).map(|(voice, _)| voice)
}

fn read_with_notes(bytes: &[u8], ssrc: u32) -> anyhow::Result<(Voice, Vec<String>)> {
    if capture::is_capture(bytes) {
        return replay::longest_stream(capture::Contents::read(bytes)?);
    }
    ensure!(wav::is_wav(bytes), "{}", what_else(bytes));
    let voice = packetise(&wav::read(bytes)?, ssrc);
    ensure!(!voice.is_empty(), "it holds no sound");
    Ok((voice, Vec::new()))
}

/// Says what a file is, by its first bytes: recorders and people misname them.
fn what_else(bytes: &[u8]) -> String {
    let sound = match bytes {
        [] => return "it is empty".into(),
        [0x1f, 0x8b, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0xfd, b'7', b'z', ..]
        | [b'P', b'K', 3, 4, ..] => {
            return "it is compressed; unpack it first".into();
        }
        [b'I', b'D', b'3', ..] | [0xff, 0xe2..=0xfd, ..] => "MP3 or AAC",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "MP4, M4A or 3GP",
        _ => match OTHER_SOUNDS.iter().find(|(magic, _)| bytes.starts_with(magic)) {
            Some((_, name)) => name,
            None => {
                return format!(
                    "the file is not WAV, pcap or pcapng; if it is sound, {}, and if it is a \
                     capture, with `editcap FILE NEW.pcapng`",
                    wav::CONVERT
                );
            }
        },
    };
    format!("it is {sound}, not WAV; {}", wav::CONVERT)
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
    fn a_file_of_another_kind_is_named_for_what_it_is() {
        for (bytes, cause) in [
            (&b"ID3\x04"[..], "it is MP3 or AAC, not WAV; convert it"),
            (b"\0\0\0\x1cftypM4A ", "M4A"),
            (b"#!AMR-WB\n", "AMR"),
            (b"\x1f\x8b\x08", "compressed"),
            (b"\xd4\xc3\xb2\xa1\x02", "cut short"),
        ] {
            let refusal = read(bytes, 1).unwrap_err().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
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
