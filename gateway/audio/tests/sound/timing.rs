//! When it is heard.

use std::time::Duration;

use floorcast_audio::{Codec, Output};

use crate::stage::*;

const PCMU: Codec = Codec::Pcmu;

/// Where a sound begins after 100 ms of quiet.
fn onsets(codec: Codec, sound: &[i16]) -> Vec<usize> {
    let mut last = None;
    let loud = (0..sound.len()).filter(|&at| sound[at].unsigned_abs() > 4000);
    loud.filter(|&at| last.replace(at).is_none_or(|last| at - last > 5 * codec.frame_samples()))
        .collect()
}

/// The delay of each beep, against hearing its packet at the moment it reached the mixer.
fn added_delays(
    from: Codec,
    to: Codec,
    ptime: usize,
    network: impl Fn(&mut Vec<Packet>),
) -> Vec<Duration> {
    let beep = [tone(from, 0.0, 165), tone(from, 730.0, 75)].concat();
    let mut packets = say(0, from, ptime, &beep.repeat(6));
    network(&mut packets);
    let (said, heard) =
        (onsets(from, &decode(from, &packets)), onsets(to, &transcode(from, to, &packets)));
    assert_eq!((said.len(), heard.len()), (6, 6));
    let span =
        |codec: Codec, samples: usize| Duration::from_secs(samples as u64) / codec.clock_rate();
    let step = from.frame_samples() * ptime / 20;
    let delay = |(said, heard): (usize, usize)| {
        span(to, heard).saturating_sub(packets[said / step].time + span(from, said % step))
    };
    said.into_iter().zip(heard).map(delay).collect()
}

#[test]
fn at_most_60_ms_is_added_whatever_the_codecs_packets_and_network() {
    let mut longest = Duration::ZERO;
    let pairs = [(PCMU, PCMU), (PCMU, amr_wb("")), (amr_wb(""), PCMU), (amr_wb(""), amr_wb(""))];
    for (from, to) in pairs.into_iter().filter(|(from, to)| from.is_built() && to.is_built()) {
        for ptime in [10, 20, 30, 60].into_iter().filter(|ptime| from == PCMU || ptime % 20 == 0) {
            // The last has a slow first packet, so that the others wait for exactly the limit.
            for (pace, jitter, first) in [(1.0, 25, 0), (0.97, 0, 0), (1.0, 0, 7)] {
                let network = |packets: &mut Vec<Packet>| {
                    packets
                        .iter_mut()
                        .for_each(|packet| packet.time = ms(12) + packet.time.mul_f64(pace));
                    packets[0].time += ms(first);
                    *packets = disturb(packets.clone(), ptime as u64, jitter, 0.0);
                };
                let most = added_delays(from, to, ptime, network).into_iter().max().unwrap();
                assert!(
                    most <= ms(60),
                    "{from:?} to {to:?}, {ptime} ms, {pace}, {jitter}: {most:?}"
                );
                longest = longest.max(most);
            }
        }
    }
    assert!(longest >= ms(48), "the worst case was among these");
}

/// Sound in which no stretch is like another.
fn sweep(milliseconds: usize) -> Vec<i16> {
    (0..8 * milliseconds)
        .map(|at| (9000.0 * (at as f64).powf(1.2).mul_add(0.03, 1.0).sin()) as i16)
        .collect()
}

fn holds(heard: &[i16], said: &[i16]) -> bool {
    heard.windows(said.len()).any(|stretch| stretch == said)
}

#[test]
fn g711_comes_through_exactly_in_any_packet_size_though_reordered_and_repeated() {
    for ptime in (10..=60).step_by(10) {
        let mut packets = say(0, PCMU, ptime, &sweep(600));
        let said = decode(PCMU, &packets);
        packets.iter_mut().skip(1).step_by(3).for_each(|packet| packet.time += ms(25));
        packets.extend(disturb(packets.clone(), 1, 150, 0.0));
        assert!(holds(&transcode(PCMU, PCMU, &packets), &said), "{ptime} ms");
    }
}

#[test]
fn the_talker_is_followed_through_any_break_in_the_timeline() {
    type Change = fn(&mut Packet);
    let changes: [(&str, usize, Change); 7] = [
        ("a new SSRC", 0, |packet| packet.rtp[11] = 9),
        ("a pause", 0, |packet| packet.time += ms(3000)),
        ("a longer path", 2, |packet| packet.time += ms(120)),
        ("a jump ahead", 0, |packet| packet.shift_timestamp(1_000_003)),
        ("a jump back", 2, |packet| packet.shift_timestamp(-1_000_003)),
        ("a jump of half the clock", 2, |packet| packet.shift_timestamp(i32::MIN)),
        ("silence that is not sent", 0, |packet| {
            packet.time += ms(500);
            packet.shift_timestamp(4000);
        }),
    ];
    for (name, lost, change) in changes {
        let mut packets = say(0, PCMU, 20, &sweep(600));
        let said = decode(PCMU, &packets);
        packets[15..].iter_mut().for_each(change);
        assert!(holds(&transcode(PCMU, PCMU, &packets), &said[160 * (15 + lost) + 32..]), "{name}");
    }
}

#[test]
fn a_slow_clock_costs_few_packets() {
    let mut packets = say(0, PCMU, 20, &sweep(4000));
    let said = decode(PCMU, &packets);
    packets.iter_mut().for_each(|packet| packet.time = packet.time.mul_f64(1.02));
    let heard = transcode(PCMU, PCMU, &packets);
    let is_heard = |said: &&[i16]| heard.chunks(160).any(|heard| heard[32..] == said[32..]);
    assert!(said.chunks(160).filter(is_heard).count() >= 194);
}

#[test]
fn a_talker_who_vanishes_fades_out() {
    for codec in codecs() {
        let mut packets = say(0, codec, 20, &tone(codec, 730.0, 400));
        packets.push(Packet { talker: 9, time: ms(1000), rtp: Vec::new() });
        let heard = transcode(codec, PCMU, &packets);
        assert!(heard[6400..].iter().all(|sample| sample.abs() < 100), "{codec:?}");
    }
}

#[test]
fn a_short_stall_is_made_up_for_and_a_long_one_is_not() {
    let mut mixer = mixer(&[PCMU], &[Output { codec: PCMU, without: None }]);
    mixer.push(0, &rtp(0, 0, 0, &[1; 160]), ms(0)).unwrap();
    let mut frames = |now| -> Vec<_> {
        std::iter::from_fn(|| mixer.poll(now)).take(9).map(|mixed| mixed.frame).collect()
    };
    assert_eq!(frames(ms(45)), [0, 1, 2]);
    assert_eq!(frames(ms(0)), [0; 0], "the clock stepped back");
    assert_eq!(frames(ms(60_000)), [3000]);
}
