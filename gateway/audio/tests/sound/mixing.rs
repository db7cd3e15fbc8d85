//! Who hears what.

use floorcast_audio::{Codec, Error, Output};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::stage::*;

const PITCHES: [f32; 2] = [430.0, 1130.0];
const EVERYONE: Output<u8> = Output { codec: Codec::Pcmu, without: None };

#[test]
fn two_tones_are_heard_by_all_but_their_own_talkers_under_jitter_and_loss() {
    let codecs = codecs();
    for (seed, &first) in codecs.iter().enumerate() {
        let talkers = [first, codecs[(seed + 1) % codecs.len()]];
        let said = |at: usize, ptime| {
            say(at as u8, talkers[at], ptime, &tone(talkers[at], PITCHES[at], 2000))
        };
        let packets = disturb([said(0, 20), said(1, 40)].concat(), seed as u64, 30, 0.05);
        let outputs = [(0, None), (1, None), (0, Some(0)), (1, Some(1))]
            .map(|(at, without)| Output { codec: talkers[at], without });
        for (output, heard) in outputs.iter().zip(mix(&talkers, &outputs, &packets)) {
            assert!(level(output.codec, &heard, 780.0) < 400.0, "nobody sent this pitch");
            for (talker, pitch) in (0..).zip(PITCHES) {
                let level = level(output.codec, &heard, pitch);
                let expected =
                    if output.without == Some(talker) { 0.0..160.0 } else { 4000.0..8400.0 };
                assert!(expected.contains(&level), "{talkers:?} {output:?}: {level} at {pitch} Hz");
            }
        }
    }
}

#[test]
fn every_codec_is_transcoded_to_every_other() {
    for from in codecs() {
        let packets = say(0, from, 20, &tone(from, 730.0, 600));
        for to in codecs() {
            let heard =
                &transcode(from, to, &packets)[10 * to.frame_samples()..30 * to.frame_samples()];
            let power = heard.iter().map(|&sample| f32::from(sample).powi(2)).sum::<f32>()
                / heard.len() as f32;
            let level = level(to, heard, 730.0);
            assert!((6500.0..8800.0).contains(&level), "{from:?} to {to:?}: {level}");
            assert!(level.powi(2) / 2.0 > 0.95 * power, "{from:?} to {to:?}: little else is heard");
        }
    }
}

#[test]
fn loud_talkers_are_limited_and_do_not_wrap_round() {
    let loud: Vec<_> = tone(Codec::Pcmu, 200.0, 400).iter().map(|sample| 3 * sample).collect();
    let packets = [0, 1, 2].map(|talker| say(talker, Codec::Pcmu, 20, &loud)).concat();
    let heard = &mix(&[Codec::Pcmu; 3], &[EVERYONE], &packets)[0][320..];
    assert!(loud.iter().zip(heard).all(|(said, heard)| said.signum() * heard >= said.abs() - 8));
}

#[test]
fn a_talker_who_leaves_is_played_to_the_end_and_then_the_mixer_rests() {
    let mut mixer = mixer(&[Codec::Pcmu], &[EVERYONE, EVERYONE]);
    assert_eq!((mixer.poll(ms(990)), mixer.deadline()), (None, None));
    mixer.push(0, &rtp(0, 0, 0, &[0x20; 480]), ms(1000)).unwrap();
    mixer.add_talker(0, Codec::Pcmu, PAYLOAD_TYPE).unwrap();
    mixer.remove_talker(0);
    assert_eq!(mixer.push(0, &rtp(0, 1, 480, &[0x20; 480]), ms(1000)), Err(Error::UnknownTalker));
    let sent: Vec<_> = (1000..1200).filter_map(|now| mixer.poll(ms(now))).collect();
    assert_eq!(sent.iter().map(|mixed| mixed.frame).collect::<Vec<_>>(), [50, 51, 52, 53, 54]);
    assert_eq!(sent[4].payloads, [(EVERYONE, vec![0x20; 160])]);
    assert_eq!(mixer.deadline(), None);
}

#[test]
fn each_packet_that_is_not_used_has_its_reason() {
    let mut mixer = mixer(&[Codec::Pcmu], &[EVERYONE]);
    let sound = rtp(0, 5, 800, &[1; 160]);
    for (packet, expected) in [
        (sound.clone(), Ok(())),
        (sound.clone(), Err("duplicate")),
        (rtp(0, 4, 640, &[1; 160]), Ok(())),
        (rtp(0, 0, 0, &[1; 160]), Err("late")),
        (rtp(0, 6, 960, &[]), Err("payload")),
        (rtp(0, 6, 960, &[1; 1921]), Err("payload")),
        ([&[0x80, 101], &sound[2..]].concat(), Err("payload_type")),
        (sound[..11].to_vec(), Err("not_rtp")),
    ] {
        assert_eq!(mixer.push(0, &packet, ms(0)).map_err(Error::label), expected);
    }
}

#[test]
fn damaged_packets_do_no_lasting_harm() {
    let mut random = SmallRng::seed_from_u64(1);
    for codec in codecs() {
        let mut packets = say(0, codec, 20, &tone(codec, 730.0, 6000));
        for packet in &mut packets[..250] {
            for _ in 0..random.random_range(0..40) {
                let at = random.random_range(0..packet.rtp.len());
                packet.rtp[at] = random.random();
            }
            if random.random_bool(0.1) {
                packet.rtp.truncate(random.random_range(0..40));
            }
        }
        let heard = transcode(codec, Codec::Pcmu, &packets);
        assert!(level(Codec::Pcmu, &heard[44_000..48_000], 730.0) > 6500.0, "{codec:?}");
    }
}

#[test]
#[cfg(not(feature = "amr-wb"))]
fn amr_wb_is_refused_where_it_is_not_built() {
    let (mut mixer, codec) = (mixer(&[], &[]), amr_wb(""));
    let refusal = Err(floorcast_audio::CodecError::NotBuilt);
    assert_eq!(mixer.add_talker(0, codec, PAYLOAD_TYPE), refusal);
    assert_eq!(mixer.set_outputs([Output { codec, without: None }]), refusal);
}
