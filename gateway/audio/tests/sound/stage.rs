//! Talkers, a network and listeners.

use std::f32::consts::TAU;
use std::time::Duration;

use floorcast_audio::amr::Payload;
use floorcast_audio::{Codec, Encoder, Mixer, Output, decode_burst};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rtp_rs::RtpPacketBuilder;

pub const PAYLOAD_TYPE: u8 = 96;
/// Both wrap round soon after the start.
const FIRST_SEQUENCE: u16 = u16::MAX - 5;
const FIRST_TIMESTAMP: u32 = u32::MAX - 2000;

#[derive(Clone)]
pub struct Packet {
    pub talker: u8,
    pub time: Duration,
    pub rtp: Vec<u8>,
}

impl Packet {
    pub fn shift_timestamp(&mut self, steps: i32) {
        let timestamp = u32::from_be_bytes(*self.rtp[4..].first_chunk().unwrap());
        self.rtp[4..8].copy_from_slice(&timestamp.wrapping_add_signed(steps).to_be_bytes());
    }
}

pub fn ms(milliseconds: usize) -> Duration {
    Duration::from_millis(milliseconds as u64)
}

pub fn amr_wb(fmtp: &str) -> Codec {
    Codec::from_sdp("AMR-WB", 16_000, fmtp).unwrap()
}

pub fn codecs() -> Vec<Codec> {
    let all = [Codec::Pcmu, Codec::Pcma, amr_wb("octet-align=1"), amr_wb("mode-set=0,1,2")];
    all.into_iter().filter(|codec| codec.is_built()).collect()
}

pub fn tone(codec: Codec, pitch: f32, milliseconds: usize) -> Vec<i16> {
    let rate = codec.clock_rate() as usize;
    let sample = |at| (8000.0 * (TAU * pitch * at as f32 / rate as f32).sin()) as i16;
    (0..rate * milliseconds / 1000).map(sample).collect()
}

/// The amplitude at one pitch. It is averaged over short blocks, as a skip turns the phase.
pub fn level(codec: Codec, sound: &[i16], pitch: f32) -> f32 {
    let (step, len) = (TAU * pitch / codec.clock_rate() as f32, 2 * codec.frame_samples());
    let amplitude = |block: &[i16]| {
        let (mut real, mut imaginary) = (0.0_f32, 0.0);
        for (at, &sample) in block.iter().enumerate() {
            let windowed = f32::from(sample) * (1.0 - (TAU * at as f32 / len as f32).cos());
            real += windowed * (step * at as f32).cos();
            imaginary += windowed * (step * at as f32).sin();
        }
        2.0 * real.hypot(imaginary) / len as f32
    };
    sound.chunks_exact(len).map(amplitude).sum::<f32>() / (sound.len() / len) as f32
}

pub fn rtp(ssrc: u32, index: usize, samples_before: usize, payload: &[u8]) -> Vec<u8> {
    RtpPacketBuilder::new()
        .payload_type(PAYLOAD_TYPE)
        .ssrc(ssrc)
        .sequence(FIRST_SEQUENCE.wrapping_add(index as u16).into())
        .timestamp(FIRST_TIMESTAMP.wrapping_add(samples_before as u32))
        .payload(payload)
        .build()
        .unwrap()
}

/// A sound in punctual packets of `ptime` milliseconds.
pub fn say(talker: u8, codec: Codec, ptime: usize, sound: &[i16]) -> Vec<Packet> {
    let mut encoder = Encoder::new(codec).unwrap();
    let frames: Vec<_> =
        sound.chunks(codec.frame_samples()).map(|frame| encoder.encode(frame)).collect();
    let step = codec.frame_samples() * ptime / 20;
    let payloads: Vec<_> = match codec {
        Codec::AmrWb { packing, .. } => {
            let unpack = |payload: &Vec<u8>| Payload::unpack(payload, packing).unwrap().frames;
            let join = |group: &[Vec<u8>]| {
                let frames = group.iter().flat_map(unpack).collect();
                Payload { mode_request: None, frames }.pack(packing)
            };
            frames.chunks(ptime / 20).map(join).collect()
        }
        _ => frames.concat().chunks(step).map(<[u8]>::to_vec).collect(),
    };
    let packet = |(index, payload): (usize, &Vec<u8>)| Packet {
        talker,
        time: ms(index * ptime),
        rtp: rtp(talker.into(), index, index * step, payload),
    };
    payloads.iter().enumerate().map(packet).collect()
}

/// Delays each packet by up to `jitter` milliseconds, and loses a share of them.
pub fn disturb(mut packets: Vec<Packet>, seed: u64, jitter: u64, loss: f64) -> Vec<Packet> {
    let mut random = SmallRng::seed_from_u64(seed);
    packets.retain_mut(|packet| {
        packet.time += Duration::from_micros(random.random_range(0..=1000 * jitter));
        !random.random_bool(loss)
    });
    packets
}

pub fn decode(codec: Codec, packets: &[Packet]) -> Vec<i16> {
    let packets = packets.iter().map(|packet| &packet.rtp[..]);
    decode_burst(codec, PAYLOAD_TYPE, packets, Duration::MAX).unwrap().samples
}

/// Talkers are numbered from 0.
pub fn mixer(talkers: &[Codec], outputs: &[Output<u8>]) -> Mixer<u8> {
    let mut mixer = Mixer::new(Duration::ZERO);
    for (talker, &codec) in (0..).zip(talkers) {
        mixer.add_talker(talker, codec, PAYLOAD_TYPE).unwrap();
    }
    mixer.set_outputs(outputs.iter().copied()).unwrap();
    mixer
}

/// What each output's listener hears, counted from time zero.
pub fn mix(talkers: &[Codec], outputs: &[Output<u8>], packets: &[Packet]) -> Vec<Vec<i16>> {
    let (mut mixer, mut sent, mut packets) =
        (mixer(talkers, outputs), Vec::new(), packets.to_vec());
    let mut run_until = |mixer: &mut Mixer<u8>, end| {
        while let Some(deadline) = mixer.deadline().filter(|&deadline| deadline < end) {
            let mixed = mixer.poll(deadline).unwrap();
            assert_eq!(ms(20 * mixed.frame as usize), deadline);
            sent.push(mixed);
        }
    };
    packets.sort_by_key(|packet| packet.time);
    for packet in &packets {
        run_until(&mut mixer, packet.time);
        _ = mixer.push(packet.talker, &packet.rtp, packet.time);
    }
    run_until(&mut mixer, packets.last().unwrap().time + ms(140));

    let listen = |output: &Output<u8>| {
        let step = output.codec.frame_samples();
        let packets = sent.iter().enumerate().map(|(index, mixed)| {
            let (_, payload) = mixed.payloads.iter().find(|(made, _)| made == output).unwrap();
            Packet { talker: 0, time: ms(0), rtp: rtp(0, index, index * step, payload) }
        });
        let mut heard = vec![0; step * sent[0].frame as usize];
        heard.extend(decode(output.codec, &packets.collect::<Vec<_>>()));
        assert_eq!(heard.len(), step * (1 + sent.last().unwrap().frame as usize));
        heard
    };
    outputs.iter().map(listen).collect()
}

pub fn transcode(from: Codec, to: Codec, packets: &[Packet]) -> Vec<i16> {
    mix(&[from], &[Output { codec: to, without: None }], packets).remove(0)
}
