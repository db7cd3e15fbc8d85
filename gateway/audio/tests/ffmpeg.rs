//! Real captures against FFmpeg, whose AMR-WB decoder shares no code with the one used here.
//!
//! A test whose needs are not met is reported as ignored, with the reason. In CI only the captures,
//! which cannot be shipped, may be absent.

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

use floorcast_audio::{Codec, decode_burst};
use libtest_mimic::{Arguments, Trial};

const HEADER_LEN: usize = 12;

/// Real voice, from beside the repository or from `FLOORCAST_CAPTURES`.
fn captures() -> PathBuf {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/captures");
    std::env::var_os("FLOORCAST_CAPTURES").unwrap_or(beside.into()).into()
}

fn longest_stream(capture: &str) -> Vec<Vec<u8>> {
    let voice = floorcast_client::voice::load(&captures().join(capture), 0).unwrap();
    voice.into_iter().map(|(_, packet)| packet).collect()
}

fn decode(codec: Codec, payload_type: u8, packets: &[Vec<u8>]) -> Vec<i16> {
    let packets = packets.iter().map(Vec::as_slice);
    let sound = decode_burst(codec, payload_type, packets, Duration::from_secs(60)).unwrap();
    assert_eq!((sound.rate, sound.unused_packets), (codec.clock_rate(), 0));
    sound.samples
}

fn ffmpeg(input_options: &str, input: &[u8]) -> Vec<i16> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    let output = Command::new("ffmpeg")
        .args(["-nostdin", "-v", "error"])
        .args(input_options.split(' '))
        .arg("-i")
        .arg(file.path())
        .args(["-f", "s16le", "-"])
        .output()
        .expect("ffmpeg is not installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect()
}

fn product(one: &[i16], other: &[i16]) -> f64 {
    one.iter().zip(other).map(|(&one, &other)| f64::from(one) * f64::from(other)).sum()
}

fn amr_wb_matches() {
    let packets = longest_stream("amr-wb-octet-aligned-ekiga.pcap");
    let ours = decode(Codec::from_sdp("AMR-WB", 16_000, "octet-align=1").unwrap(), 123, &packets);
    // Each payload is a mode request and then one frame as a file holds it.
    let frames = packets.iter().flat_map(|packet| &packet[HEADER_LEN + 1..]);
    let file: Vec<u8> = b"#!AMR-WB\n".iter().chain(frames).copied().collect();
    let theirs = ffmpeg("-f amr -c:a amrwb", &file);
    assert_eq!((ours.len(), theirs.len()), (395 * 320, 395 * 320));

    let (our_energy, their_energy) = (product(&ours, &ours), product(&theirs, &theirs));
    let correlation = product(&ours, &theirs) / (our_energy * their_energy).sqrt();
    let decibels = 10.0 * (our_energy / their_energy).log10();
    // FFmpeg works in floating point, and the capture is so loud that it clips. They agree to 0.991
    // and 0.6 dB; one sample's shift gives 0.983.
    assert!(correlation > 0.985 && decibels.abs() < 1.0, "{correlation}, {decibels} dB");
}

fn g711_matches() {
    for (capture, payload_type, format) in
        [("g711a-sipp.pcap", 8, "alaw"), ("g711u-cisco.pcap", 0, "mulaw")]
    {
        let packets = longest_stream(capture);
        let ours = decode(Codec::from_payload_type(payload_type).unwrap(), payload_type, &packets);
        let file: Vec<u8> =
            packets.iter().flat_map(|packet| &packet[HEADER_LEN..]).copied().collect();
        let theirs = ffmpeg(&format!("-f {format} -ar 8000"), &file);
        assert_eq!(ours.len(), theirs.len(), "{capture}");
        assert!(ours == theirs, "{capture}");
    }
}

fn main() -> ExitCode {
    let in_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty() && value != "false");
    let lack = if !captures().is_dir() {
        Some(format!("{} is absent", captures().display()))
    } else if !in_ci && Command::new("ffmpeg").arg("-version").output().is_err() {
        Some("ffmpeg is not installed".into())
    } else {
        None
    };
    if let Some(why) = &lack {
        eprintln!("SKIPPED: the tests against FFmpeg: {why}");
    }
    let tests = [("amr_wb_matches", amr_wb_matches as fn()), ("g711_matches", g711_matches)];
    let trials = tests.map(|(name, test)| {
        let trial = Trial::test(name, move || {
            test();
            Ok(())
        });
        trial.with_ignored_flag(lack.is_some())
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit_code()
}
