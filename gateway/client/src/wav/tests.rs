use std::f64::consts::TAU;

use audio_codec_algorithms::{AdpcmImaState, encode_adpcm_ima_ms, encode_alaw, encode_ulaw};

use super::read;

const LEVEL: f64 = 16_000.0;

/// A tenth of a second.
fn tone(pitch: u32, rate: u32) -> Vec<i16> {
    let sample = |at| LEVEL * (TAU * f64::from(pitch) * f64::from(at) / f64::from(rate)).sin();
    (0..rate / 10).map(|at| sample(at).round() as i16).collect()
}

fn coded<const N: usize>(sound: &[i16], code: impl Fn(i16) -> [u8; N]) -> Vec<u8> {
    sound.iter().copied().flat_map(code).collect()
}

fn chunk(name: &[u8; 4], content: &[u8]) -> Vec<u8> {
    [name, &(content.len() as u32).to_le_bytes(), content].concat()
}

fn format(tag: u16, channels: u16, rate: u32, block_len: u16, bits: u16) -> Vec<u8> {
    let words = [tag, channels, rate as u16, (rate >> 16) as u16, 0, 0, block_len, bits];
    words.into_iter().flat_map(u16::to_le_bytes).collect()
}

fn riff(chunks: &[&[u8]]) -> Vec<u8> {
    chunk(b"RIFF", &[b"WAVE", &chunks.concat()[..]].concat())
}

fn file(format: &[u8], samples: &[u8]) -> Vec<u8> {
    riff(&[&chunk(b"fmt ", format), &chunk(b"data", samples)])
}

/// The greatest difference.
#[track_caller]
fn error(file: &[u8], expected: &[i16]) -> u16 {
    let heard = read(file).unwrap();
    assert_eq!(heard.len(), expected.len());
    heard.iter().zip(expected).map(|(one, &other)| one.abs_diff(other)).max().unwrap()
}

#[test]
fn every_sample_format_gives_the_same_sound() {
    let sound = tone(440, 8000);
    let share = |sample| f64::from(sample) / 32_768.0;
    for (tag, bits, samples, tolerance) in [
        (1, 8, coded(&sound, |own| [((own >> 8) + 128) as u8]), 256),
        (1, 16, coded(&sound, i16::to_le_bytes), 0),
        (1, 24, coded(&sound, |own| [0, own as u8, (own >> 8) as u8]), 0),
        (1, 32, coded(&sound, |own| (i32::from(own) << 16).to_le_bytes()), 0),
        (1, 64, coded(&sound, |own| (i64::from(own) << 48).to_le_bytes()), 0),
        (3, 32, coded(&sound, |own| (share(own) as f32).to_le_bytes()), 0),
        (3, 64, coded(&sound, |own| share(own).to_le_bytes()), 0),
        (6, 8, coded(&sound, |own| [encode_alaw(own)]), 300),
        (7, 8, coded(&sound, |own| [encode_ulaw(own)]), 300),
    ] {
        let mut extensible = format(0xfffe, 1, 8000, bits / 8, bits);
        extensible.extend([22, 0, bits as u8, 0, 4, 0, 0, 0, tag as u8].iter().chain(&[0; 15]));
        for format in [format(tag, 1, 8000, bits / 8, bits), extensible] {
            assert!(error(&file(&format, &samples), &sound) <= tolerance, "{tag}, {bits} bits");
        }
    }
    let of_arecord = coded(&sound, |own| (i32::from(own) << 8).to_le_bytes());
    assert_eq!(error(&file(&format(1, 1, 8000, 4, 24), &of_arecord), &sound), 0);
}

#[test]
fn adpcm_is_read_to_the_end_of_a_short_last_block() {
    let sound = &tone(100, 8000)[..505 + 249];
    let (mut blocks, mut state) = ([0; 256 + 128], [AdpcmImaState::new()]);
    encode_adpcm_ima_ms(&sound[..505], &mut state, &mut blocks[..256]).unwrap();
    encode_adpcm_ima_ms(&sound[505..], &mut state, &mut blocks[256..]).unwrap();
    let heard = read(&file(&format(0x11, 1, 8000, 256, 4), &blocks)).unwrap();
    assert_eq!(heard.len(), sound.len());
    // The coder takes a few samples to find its step.
    assert!(heard.iter().zip(sound).skip(20).all(|(one, &other)| one.abs_diff(other) < 400));

    // Predictor 0 repeats the last sample, and each nibble adds a multiple of the step, here 16.
    let microsoft = file(&format(2, 1, 8000, 8, 4), &[0, 16, 0, 200, 0, 100, 0, 0x1f]);
    assert_eq!(read(&microsoft).unwrap(), [100, 200, 216, 200]);
}

#[test]
fn wrong_lengths_and_other_chunks_change_nothing() {
    let sound = tone(440, 8000);
    let samples = coded(&sound, i16::to_le_bytes);
    let (fmt, data) = (chunk(b"fmt ", &format(1, 1, 8000, 2, 16)), chunk(b"data", &samples));
    let odd = chunk(b"LIST", b"odd");
    let claiming = |whole: u32, len: u32| {
        [b"RIFF", &whole.to_le_bytes(), &b"WAVE"[..], &fmt, b"data", &len.to_le_bytes(), &samples]
            .concat()
    };
    let ds64 = chunk(b"ds64", &[0, 1600, 800].map(u64::to_le_bytes).concat());
    let rf64 =
        [b"RF64\xff\xff\xff\xffWAVE", &ds64[..], &claiming(0, u32::MAX)[12..], &odd].concat();
    let guid = |name: &[u8], len: u64| [name, &[1; 12], &len.to_le_bytes()].concat();
    let wave64 = [
        &guid(b"riff", 0)[..],
        b"wave------------",
        &guid(b"fmt ", 42),
        &fmt[8..],
        &[0; 8],
        &guid(b"data", 1624),
        &samples,
    ]
    .concat();
    let rifx = b"RIFX\0\0\0\0WAVEfmt \0\0\0\x10\0\x01\0\x01\0\0\x1f\x40\0\0\0\0\0\x02\0\x10data\0\0\x06\x40";
    for (form, bytes) in [
        ("padded", riff(&[&odd, &[0], &fmt, &data, &odd])),
        ("not padded", riff(&[&odd, &fmt, &data])),
        ("format last", riff(&[&data, &fmt])),
        ("piped", claiming(u32::MAX, u32::MAX)),
        ("never closed", claiming(0, 0)),
        ("closed as empty", claiming(36, 0)),
        ("cut within a sample", [claiming(4036, 4000), vec![7]].concat()),
        ("RF64", rf64),
        ("Wave64", wave64),
        ("RIFX", [rifx, &coded(&sound, i16::to_be_bytes)[..]].concat()),
    ] {
        assert_eq!(read(&bytes).unwrap(), sound, "{form}");
    }
    assert!(read(&riff(&[&fmt, &chunk(b"data", &[]), &odd])).unwrap().is_empty());
}

#[test]
fn the_voice_band_passes_and_nothing_folds_into_it() {
    // In decibels, clear of the ends, where the filter is not full.
    let gain = |pitch, rate| {
        let samples = coded(&tone(pitch, rate), i16::to_le_bytes);
        let heard = read(&file(&format(1, 1, rate, 2, 16), &samples)).unwrap();
        assert_eq!(heard.len(), (rate / 10 * 8000 / rate) as usize);
        let power: f64 = heard[200..600].iter().map(|&own| f64::from(own).powi(2)).sum();
        10.0 * (power / 400.0 / (LEVEL * LEVEL / 2.0)).log10()
    };
    for rate in [11_025, 16_000, 44_100, 48_000, 96_000] {
        for pitch in [300, 3400] {
            assert!(gain(pitch, rate).abs() < 0.1, "{pitch} Hz at {rate}");
        }
        for pitch in [4020, 5000, 7000, 15_000].into_iter().filter(|pitch| 2 * pitch < rate) {
            assert!(gain(pitch, rate) < -70.0, "{pitch} Hz at {rate}: {}", gain(pitch, rate));
        }
    }
    assert!(gain(2500, 6000).abs() < 0.1);
}

#[test]
fn a_refusal_names_the_cause() {
    for (bytes, cause) in [
        (file(&format(0x31, 1, 8000, 65, 0), &[0; 65]), "GSM 6.10"),
        (file(&format(0x1234, 1, 8000, 1, 8), &[0]), "format 0x1234"),
        (file(&format(3, 1, 8000, 2, 16), &[0; 2]), "16 bits"),
        (file(&format(1, 0, 8000, 2, 16), &[0; 2]), "no channels"),
        (file(&format(1, 1, 0, 2, 16), &[0; 2]), "0 Hz"),
        (file(&format(7, 1, 1000, 1, 8), &vec![0; 3_600_001]), "61 minutes"),
        (riff(&[&chunk(b"fmt ", &format(1, 1, 8000, 2, 16))]), "cut short"),
        (b"RIFF\0\0\0\0AVI ".into(), "not WAV"),
    ] {
        let refusal = read(&bytes).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn no_damage_to_a_header_panics() {
    for (tag, block_len, bits) in [(1, 4, 16), (3, 8, 32), (2, 32, 4), (0x11, 32, 4)] {
        let sound = file(&format(tag, 2, 8000, block_len, bits), &[1; 70]);
        assert!(read(&sound).is_ok());
        for (at, byte) in (0..44).flat_map(|at| [0, 1, 8, 14, 15, 0xff].map(|byte| (at, byte))) {
            let mut damaged = sound.clone();
            damaged[at] = byte;
            _ = (read(&damaged), read(&sound[..at]));
        }
    }
}
