//! Recordings.

use floorcast_audio::{Codec, Sound, decode_burst};

use crate::stage::*;

fn record(codec: Codec, packets: &[Packet], longest: usize) -> Sound {
    let packets = packets.iter().map(|packet| &packet.rtp[..]);
    decode_burst(codec, PAYLOAD_TYPE, packets, ms(longest)).unwrap()
}

#[test]
fn order_repeats_and_strangers_make_no_difference() {
    for codec in codecs() {
        let packets = say(0, codec, 40, &tone(codec, 730.0, 800));
        let mut shuffled = disturb([&packets[..], &packets[3..8]].concat(), 1, 900, 0.0);
        shuffled.sort_by_key(|packet| packet.time);
        for rtp in [vec![1, 2, 3], rtp(0, 20, 99_999, &[])] {
            shuffled.push(Packet { rtp, ..packets[0].clone() });
        }
        let (rate, samples) = (codec.clock_rate(), decode(codec, &packets));
        assert_eq!(samples.len(), 40 * codec.frame_samples());
        let expected = Sound { rate, samples, unused_packets: 7, is_cut_short: false };
        assert!(record(codec, &shuffled, 800) == expected, "{codec:?}");
    }
}

#[test]
fn gaps_keep_their_length_and_jumps_add_none() {
    for codec in codecs() {
        let frame = codec.frame_samples();
        let mut packets = say(0, codec, 20, &tone(codec, 730.0, 1000));
        for (from, frames) in [(10, 50), (20, 1_000_000), (30, -3_000_000)] {
            packets[from..]
                .iter_mut()
                .for_each(|packet| packet.shift_timestamp(frames * frame as i32));
        }
        packets.drain(41..44);
        packets.extend(say(1, codec, 20, &tone(codec, 430.0, 200)));
        let sound = decode(codec, &packets);
        assert_eq!(sound.len(), (50 + 50 + 10) * frame);
        assert!(level(codec, &sound[30 * frame..60 * frame], 730.0) < 50.0);
        assert!(level(codec, &sound[64 * frame..90 * frame], 730.0) > 6500.0);
        assert!(level(codec, &sound[104 * frame..], 430.0) > 4000.0);

        let short = record(codec, &packets, 500);
        assert!(short.is_cut_short && short.samples == sound[..25 * frame]);
    }
}

#[test]
fn what_is_sent_again_for_redundancy_is_heard_once() {
    for codec in codecs() {
        let mut packets = say(0, codec, 40, &tone(codec, 730.0, 400));
        for (index, packet) in (0..).zip(&mut packets) {
            packet.shift_timestamp(-index * codec.frame_samples() as i32);
        }
        assert_eq!(decode(codec, &packets).len(), 11 * codec.frame_samples());
    }
}

#[cfg(feature = "amr-wb")]
mod amr_wb {
    use floorcast_audio::amr::{Frame, Packing, Payload};
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn packet(index: usize, frames_before: usize, stored: &[u8]) -> Packet {
        let frames = vec![Frame::from_stored(stored).unwrap()];
        let payload = Payload { mode_request: None, frames }.pack(Packing::BandwidthEfficient);
        Packet {
            talker: 0,
            time: ms(20 * frames_before),
            rtp: rtp(0, index, 320 * frames_before, &payload),
        }
    }

    #[test]
    fn comfort_noise_goes_on_between_its_updates() {
        let codec = amr_wb("");
        let mut packets = say(0, codec, 20, &tone(codec, 730.0, 200));
        let update = [9 << 3 | 4, 0x55, 0x55, 0x55, 0x58, 0x18];
        packets.extend((0..5).map(|count| packet(10 + count, 10 + 8 * count, &update)));
        let sound = decode(codec, &packets);
        assert_eq!(sound.len(), 43 * 320);
        for frame in sound[35 * 320..].chunks(320) {
            assert!(
                frame.iter().any(|sample| sample.abs() > 20)
                    && level(codec, &frame.repeat(2), 730.0) < 2000.0
            );
        }
    }

    #[test]
    fn nothing_before_the_first_speech_reaches_the_decoder() {
        let codec = amr_wb("");
        let speech = [&[2 << 3 | 4][..], &[0x5a; 32]].concat();
        let stored: [&[u8]; 4] =
            [&[9 << 3 | 4, 1, 2, 3, 4, 0x18], &[14 << 3 | 4], &[15 << 3 | 4], &speech];
        let packets: Vec<_> = (0..4).map(|at| packet(at, at, stored[at])).collect();
        assert!(decode(codec, &packets) == [vec![0; 960], decode(codec, &packets[3..])].concat());
    }

    #[test]
    fn a_damaged_frame_sounds_like_a_lost_one() {
        let codec = amr_wb("octet-align=1");
        let mut packets = say(0, codec, 20, &tone(codec, 730.0, 400));
        packets[9].rtp[13] &= !4;
        let damaged = decode(codec, &packets);
        packets.remove(9);
        assert!(damaged == decode(codec, &packets));
    }

    #[test]
    fn any_bits_of_any_frame_type_give_a_frame_of_sound() {
        const OCTETS: [usize; 12] = [17, 23, 32, 36, 40, 46, 50, 58, 60, 5, 0, 0];
        let mut random = SmallRng::seed_from_u64(1);
        let mut any = |index| {
            let at = random.random_range(0..OCTETS.len());
            let mut stored =
                vec![(if at < 10 { at } else { at + 4 } as u8) << 3 | 4; 1 + OCTETS[at]];
            random.fill(&mut stored[1..]);
            packet(index, index, &stored)
        };
        let packets: Vec<_> = (0..3000).map(&mut any).collect();
        assert_eq!(decode(amr_wb(""), &packets).len(), 3000 * 320);
    }
}
