//! Members who each hum a tone, and find each other's in what they hear.

use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use floorcast_audio::{Encoder, FRAME, decode_burst};
use floorcast_core::coding::Coding;
use floorcast_rig::Member;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::Outcome;

pub const LOW: u32 = 500;
pub const HIGH: u32 = 1300;
const AMPLITUDE: f64 = 6000.0;
/// The packets that a spectrum is taken of.
const WINDOW: usize = 20;
const MOST_FRAMES: u32 = 1000;

pub struct Voice {
    pub member: Member,
    /// All that it has been sent.
    pub heard: Vec<Vec<u8>>,
    coding: Coding,
    encoder: Encoder,
    sequence: u16,
}

impl Voice {
    pub fn new(member: Member, coding: Coding) -> Result<Self> {
        let encoder = Encoder::new(coding.codec)?;
        Ok(Self { member, heard: Vec::new(), coding, encoder, sequence: 0 })
    }

    /// The next packet of a tone. Each frame holds whole cycles.
    pub fn hum(&mut self, hertz: u32) -> Vec<u8> {
        let Coding { codec, payload_type } = self.coding;
        let step = TAU * f64::from(hertz) / f64::from(codec.clock_rate());
        let sample = |at| (AMPLITUDE * (step * at as f64).sin()) as i16;
        let samples: Vec<_> = (0..codec.frame_samples()).map(sample).collect();
        self.sequence += 1;
        let sequence = u32::from(self.sequence);
        let first = 0x8000_0000 | u32::from(payload_type) << 16 | sequence;
        let header = [first, sequence * samples.len() as u32, hertz].map(u32::to_be_bytes);
        [header.as_flattened(), &self.encoder.encode(&samples)].concat()
    }

    /// How loud the two tones are in the latest packets from `start` on, as shares of what is sent.
    fn levels(&self, start: usize) -> Option<[f64; 2]> {
        let Coding { codec, payload_type } = self.coding;
        let latest = self.heard[start..].last_chunk::<WINDOW>()?.iter().map(Vec::as_slice);
        let sound = decode_burst(codec, payload_type, latest, Duration::from_secs(5)).ok()?;
        let frames = sound.samples.chunks_exact(codec.frame_samples());
        let level = |hertz| {
            let step = TAU * f64::from(hertz) / f64::from(sound.rate);
            let amplitude = |frame: &[i16]| {
                let along = |wave: fn(f64) -> f64| -> f64 {
                    frame
                        .iter()
                        .zip(0..)
                        .map(|(&own, at)| f64::from(own) * wave(step * f64::from(at)))
                        .sum()
                };
                2.0 * along(f64::sin).hypot(along(f64::cos)) / frame.len() as f64
            };
            frames.clone().map(amplitude).sum::<f64>() / frames.len() as f64 / AMPLITUDE
        };
        (sound.unused_packets == 0).then(|| [LOW, HIGH].map(level))
    }

    /// Checks that all it has heard has one SSRC, no repeated or earlier number, and a rising clock.
    pub fn check_continuity(&self) -> Outcome {
        let word =
            |packet: &[u8], at: usize| u32::from_be_bytes(*packet[at..].first_chunk().unwrap());
        for [one, next] in self.heard.array_windows() {
            let step = |at| word(next, at).wrapping_sub(word(one, at));
            ensure!(
                (1..50).contains(&(step(0) as u16)) && step(4).cast_signed() > 0 && step(8) == 0,
                "{}: {:02x?} is followed by {:02x?}",
                self.member.path,
                &one[..12],
                &next[..12]
            );
        }
        Ok(())
    }
}

/// A voice, the tone that it hums if any, and the tones that it is to hear.
pub type Part<'a> = (&'a mut Voice, Option<u32>, &'a [u32]);

/// Hums with up to 15 ms of jitter and one packet in 20 lost, until each hears just its tones.
/// One that is to hear none must be sent nothing.
pub fn perform(parts: &mut [Part]) -> Outcome {
    let (mut random, began) = (SmallRng::seed_from_u64(1), Instant::now());
    let starts: Vec<_> = parts.iter().map(|(voice, ..)| voice.heard.len()).collect();
    for frame in 0..MOST_FRAMES {
        for (voice, tone, _) in parts.iter_mut() {
            if let Some(packet) = tone.map(|tone| voice.hum(tone)) {
                let due = began + FRAME * frame + Duration::from_millis(random.random_range(0..15));
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                if frame == 0 || !random.random_ratio(1, 20) {
                    voice.member.say(&packet)?;
                }
            }
            voice.heard.extend(voice.member.unheard()?);
        }
        let is_content = |((voice, _, wanted), &start): (&Part, &usize)| {
            let is_right =
                |(tone, level)| if wanted.contains(&tone) { level > 0.5 } else { level < 0.05 };
            let levels = voice.levels(start).filter(|_| !wanted.is_empty());
            levels.map_or(wanted.is_empty() && voice.heard.len() == start, |levels| {
                [LOW, HIGH].into_iter().zip(levels).all(is_right)
            })
        };
        if frame % 10 == 9 && parts.iter().zip(&starts).all(is_content) {
            return Ok(());
        }
    }
    let found = parts.iter().zip(starts).map(|((voice, _, wanted), start)| {
        let count = voice.heard.len() - start;
        format!(
            "{} wants {wanted:?}: {:?} in {count} packets",
            voice.member.path,
            voice.levels(start)
        )
    });
    bail!("{}", found.collect::<Vec<_>>().join("\n"))
}
