//! The mixes of one call: packets and the time go in, and RTP packets come out.

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_audio::{Codec, FRAME, Mixer, Output};
use floorcast_core::coding::Coding;
use floorcast_core::{LegId, Time};
use floorcast_plan::job::{Audience, Envelope};
use floorcast_plan::mix::{self, Blend};
use floorcast_plan::rewrite::Content;
use floorcast_wire::rtp;

use super::score::{Score, Talker, kind};

/// What a talker has said is in the mixer for less than this.
const DRAIN: Duration = Duration::from_millis(60);
/// A trunk may carry several talkers. One is mixed, until it has been silent for this long.
const SOURCE_HOLD: Duration = Duration::from_millis(200);
const MARKER: u8 = 0x80;

/// What one [`Mixer`] is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Desk {
    Mixing(Blend),
    /// For the listeners and bearers that get each talker's own stream.
    Transcoding(LegId),
}

/// A run of packets, which the plan splices into each listener's stream as it does a burst.
#[derive(Clone, Copy)]
struct Run {
    burst: u32,
    has_begun: bool,
}

pub struct Session {
    /// With those who have stopped, until they are drained.
    pub score: Score,
    stopped: BTreeMap<LegId, Time>,
    desks: BTreeMap<Desk, Mixer<LegId>>,
    runs: BTreeMap<(Desk, Output<LegId>), Run>,
    /// Each talker's SSRC, and its latest envelope.
    sources: BTreeMap<LegId, (u32, Envelope)>,
}

impl Session {
    pub fn new(score: Score, now: Time) -> Self {
        let (stopped, desks, runs, sources) = Default::default();
        let mut session = Self { score, stopped, desks, runs, sources };
        session.arrange(now);
        session
    }

    /// The score that following `score` would give: it keeps those who have just stopped.
    pub fn with_stopped(&self, mut score: Score) -> (Score, Vec<LegId>) {
        let has_stopped = |old: &&Talker| score.talkers.iter().all(|new| new.id != old.id);
        let stopped: Vec<Talker> = self.score.talkers.iter().filter(has_stopped).copied().collect();
        score.talkers.extend(&stopped);
        (score, stopped.iter().map(|talker| talker.id).collect())
    }

    pub fn follow(&mut self, (score, stopped): (Score, Vec<LegId>), now: Time) {
        let drained = |id| (id, self.stopped.get(&id).copied().unwrap_or(now + DRAIN));
        self.stopped = stopped.into_iter().map(drained).collect();
        self.score = score;
        self.arrange(now);
    }

    /// An error is what the packet is counted as.
    pub fn push(
        &mut self,
        envelope: &Envelope,
        packet: &[u8],
        now: Time,
    ) -> Result<(), &'static str> {
        let id = LegId(envelope.leg_id);
        let talker = self.score.talkers.iter().find(|own| own.id == id).ok_or("not_mixed")?;
        let ssrc = rtp::ssrc(packet).ok_or("not_rtp")?;
        if self.sources.get(&id).is_some_and(|(held, latest)| {
            *held != ssrc && Time(envelope.at) < Time(latest.at) + SOURCE_HOLD
        }) {
            return Err("second_source");
        }
        self.sources.insert(id, (ssrc, *envelope));
        let desks = self.desks.iter_mut().filter(|(desk, _)| desk.has(talker));
        let faults = desks.filter_map(|(_, mixer)| mixer.push(id, packet, elapsed(now)).err());
        faults.max_by_key(|fault| fault.label()).map_or(Ok(()), |fault| Err(fault.label()))
    }

    pub fn deadline(&self) -> Option<Time> {
        let ticks = self.desks.values().filter_map(Mixer::deadline);
        ticks.map(|tick| Time::default() + tick).chain(self.stopped.values().copied()).min()
    }

    /// The packets that are due.
    pub fn poll(&mut self, now: Time) -> Vec<(Envelope, Vec<u8>)> {
        let mut frames = Vec::new();
        for (&desk, mixer) in &mut self.desks {
            frames.extend(std::iter::from_fn(|| mixer.poll(elapsed(now))).map(|own| (desk, own)));
        }
        let mut packets = Vec::new();
        for (desk, mixed) in frames {
            for (output, payload) in &mixed.payloads {
                packets.extend(self.packet(desk, *output, mixed.frame, payload, now));
            }
        }
        packets
    }

    /// Lets go of the talkers who have been drained. Returns whether there were any.
    pub fn prune(&mut self, now: Time) -> bool {
        let drained: Vec<_> = self.stopped.extract_if(.., |_, at| *at <= now).collect();
        for (id, _) in &drained {
            self.score.talkers.retain(|talker| talker.id != *id);
            self.sources.remove(id);
            self.desks.values_mut().for_each(|mixer| mixer.remove_talker(*id));
        }
        if !drained.is_empty() {
            self.arrange(now);
        }
        !drained.is_empty()
    }

    /// Brings the mixers into line with the score. What stays runs on without a seam.
    fn arrange(&mut self, now: Time) {
        let score = &self.score;
        let mixes = score.mixes().map(|(need, talker)| {
            let without = talker.map(|talker| talker.id);
            (Desk::Mixing(need.blend), Output { codec: need.codec, without })
        });
        let common = Output { codec: score.coding.codec, without: None };
        let wanted = mixes.chain(score.foreigners().map(|own| (Desk::Transcoding(own.id), common)));
        let fresh = Run { burst: now.0 as u32, has_begun: false };
        let runs = wanted.zip(0..).map(|(key, nth)| {
            let fresh = Run { burst: fresh.burst.wrapping_add(nth), ..fresh };
            (key, self.runs.get(&key).copied().unwrap_or(fresh))
        });
        self.runs = runs.collect();

        // Frames count from the clock's origin, so a stream's numbers rise from burst to burst.
        // Calls tick out of step, so that their work is spread over the frame.
        let phase = FRAME * (score.call.wrapping_mul(7) % 20) / 20;
        let mut before = std::mem::take(&mut self.desks);
        for &(desk, _) in self.runs.keys() {
            let kept = || before.remove(&desk).unwrap_or_else(|| Mixer::new(phase));
            self.desks.entry(desk).or_insert_with(kept);
        }
        // Only a codec that is not built fails, and a call with one is refused.
        for (desk, mixer) in &mut self.desks {
            _ = mixer.set_outputs(self.runs.keys().filter(|own| own.0 == *desk).map(|own| own.1));
            for talker @ &Talker { id, coding, .. } in &score.talkers {
                if desk.has(talker) {
                    _ = mixer.add_talker(id, coding.codec, coding.payload_type);
                } else {
                    mixer.remove_talker(id);
                }
            }
        }
    }

    fn packet(
        &mut self,
        desk: Desk,
        Output { codec, without }: Output<LegId>,
        frame: u64,
        payload: &[u8],
        now: Time,
    ) -> Option<(Envelope, Vec<u8>)> {
        let run = self.runs.get_mut(&(desk, Output { codec, without }))?;
        let talker = |id| self.score.talkers.iter().find(|talker| talker.id == id);
        let (leg, audience, ssrc) = match (desk, without) {
            (Desk::Mixing(blend), None) => {
                // Others with this kind of payload may have a lone talker's own packets.
                let flag = if self.score.is_crowded() { 0 } else { mix::FOREIGN };
                (None, blend.audience(kind(codec)) | flag, run.burst)
            }
            (Desk::Mixing(_), Some(id)) => (Some(talker(id)?), Audience::Only as u8, run.burst),
            (Desk::Transcoding(id), _) => {
                let audience = talker(id)?.audience & mix::PART | mix::TRANSCODED;
                (talker(id), audience, self.sources.get(&id)?.0)
            }
        };
        // The most urgent talker's marking goes for all; VOICE-ADMIT is the lower number.
        let heard = self.sources.values().map(|(_, envelope)| envelope);
        let template = heard.min_by_key(|envelope| envelope.tos)?;
        let marker = if std::mem::replace(&mut run.has_begun, true) { 0 } else { MARKER };
        let start = [0x80, marker | payload_type(&self.score, codec)];
        let timestamp = (frame as u32).wrapping_mul(codec.frame_samples() as u32);
        let numbers = [timestamp, ssrc].map(u32::to_be_bytes);
        let packet =
            [&start, &(frame as u16).to_be_bytes(), numbers.as_flattened(), payload].concat();
        let envelope = Envelope {
            at: now.0,
            leg: leg.map_or(0, |leg| leg.index),
            leg_id: leg.map_or(0, |leg| leg.id.0),
            audience,
            burst: run.burst,
            clock_rate: codec.clock_rate(),
            len: packet.len() as u32,
            sum: floorcast_plan::checksum::of_bytes(&packet).into(),
            content: Content::Speech as u8,
            ..*template
        };
        Some((envelope, packet))
    }
}

impl Desk {
    fn has(self, talker: &Talker) -> bool {
        match self {
            Self::Mixing(blend) => blend.has(talker.audience),
            Self::Transcoding(id) => id == talker.id,
        }
    }
}

fn payload_type(score: &Score, codec: Codec) -> u8 {
    if kind(codec) == kind(score.coding.codec) { score.coding } else { Coding::from(codec) }
        .payload_type
}

fn elapsed(now: Time) -> Duration {
    now.since(Time::default())
}
