//! The mixer of one call. With one talker it is a transcoder.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::jitter::Due;
use crate::output::Outputs;
use crate::track::Track;
use crate::{Codec, CodecError, Error, FRAME, Output};

/// An owner that is further behind loses frames, instead of sending them all in a rush.
const MOST_OVERDUE: Duration = Duration::from_millis(60);

/// 20 ms of every output.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mixed<T> {
    /// Frames since the mixer was made, counting those when it was idle. Times
    /// [`Codec::frame_samples`], it gives an RTP timestamp.
    pub frame: u64,
    /// An RTP payload for each output.
    pub payloads: Vec<(Output<T>, Vec<u8>)>,
}

/// Mixes talkers, whom the owner names with a `T`. Times count from any fixed moment.
///
/// If it is polled on time, a sample leaves at most 60 ms later than forwarding would have brought
/// it, counting the resampler and the second AMR-WB codec.
pub struct Mixer<T> {
    tracks: BTreeMap<T, Track>,
    outputs: Outputs<T>,
    /// When the next frame is due, and its number.
    tick: Duration,
    frame: u64,
}

impl<T: Copy + Ord> Mixer<T> {
    /// A mixer with no talkers and no outputs. Its frames fall at multiples of 20 ms from `now`.
    pub fn new(now: Duration) -> Self {
        Self { tracks: BTreeMap::new(), outputs: Outputs::new(), tick: now, frame: 0 }
    }

    /// Lets a talker be heard. Saying the same again, even while it is leaving, disturbs nothing.
    pub fn add_talker(
        &mut self,
        talker: T,
        codec: Codec,
        payload_type: u8,
    ) -> Result<(), CodecError> {
        match self.tracks.get_mut(&talker) {
            Some(track) if (track.codec, track.payload_type) == (codec, payload_type) => {
                track.is_leaving = false;
            }
            _ => _ = self.tracks.insert(talker, Track::new(codec, payload_type)?),
        }
        Ok(())
    }

    /// Takes no more from a talker. What has come is still played, so no last syllable is clipped.
    pub fn remove_talker(&mut self, talker: T) {
        if let Some(track) = self.tracks.get_mut(&talker) {
            track.is_leaving = true;
        }
        self.drop_finished();
    }

    /// Replaces the outputs. Repeats count once, and those that stay run on without a seam.
    /// A failure changes nothing.
    pub fn set_outputs(
        &mut self,
        outputs: impl IntoIterator<Item = Output<T>>,
    ) -> Result<(), CodecError> {
        self.outputs.set(outputs.into_iter().collect())
    }

    /// Takes an RTP packet that arrived at `now`.
    pub fn push(&mut self, talker: T, packet: &[u8], now: Duration) -> Result<(), Error> {
        self.catch_up(now);
        let track = self.tracks.get_mut(&talker).filter(|track| !track.is_leaving);
        track.ok_or(Error::UnknownTalker)?.push(packet, Due::new(self.tick, now))
    }

    /// When to [`poll`](Self::poll) next. `None` until a talker's first packet, and again when the
    /// last talker has gone.
    pub fn deadline(&self) -> Option<Duration> {
        self.tracks.values().any(|track| track.playout.has_begun()).then_some(self.tick)
    }

    /// The next frame, if it is due. After a delay several may be.
    pub fn poll(&mut self, now: Duration) -> Option<Mixed<T>> {
        self.catch_up(now);
        self.deadline().filter(|&tick| tick <= now)?;
        let playing = self.tracks.iter_mut().filter(|(_, track)| track.playout.has_begun());
        let voices: Vec<_> = playing
            .map(|(&talker, track)| {
                (talker, track.play(self.outputs.converts(talker, track.codec)))
            })
            .collect();
        let mixed = Mixed { frame: self.frame, payloads: self.outputs.encode(&voices) };
        self.tick = self.tick.saturating_add(FRAME);
        self.frame = self.frame.wrapping_add(1);
        self.drop_finished();
        Some(mixed)
    }

    /// Passes over the frames that went by while the mixer was idle or its owner stalled.
    fn catch_up(&mut self, now: Duration) {
        let overdue = now.saturating_sub(self.tick);
        if overdue <= MOST_OVERDUE && self.deadline().is_some() {
            return;
        }
        let frames = overdue.as_nanos().div_ceil(FRAME.as_nanos());
        let passed = (frames * FRAME.as_nanos()).min(Duration::MAX.as_nanos());
        self.tick = self.tick.saturating_add(Duration::from_nanos_u128(passed));
        self.frame = self.frame.wrapping_add(frames as u64);
        self.tracks.values_mut().for_each(|track| track.playout.skip(frames as u64));
        self.drop_finished();
    }

    fn drop_finished(&mut self) {
        self.tracks.retain(|_, track| !(track.is_leaving && track.playout.is_empty()));
    }
}
