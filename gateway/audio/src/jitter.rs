//! Puts one talker's packets back in order and in time.
//!
//! The delay is bounded instead of adapting upwards: when a packet would wait too long, the sound
//! before it is skipped. That also bounds the memory, and follows a sender whose clock is fast.
//! One whose clock is slow, or whose path has grown longer, is followed by starting again.

use std::collections::VecDeque;
use std::time::Duration;

use rtp_rs::RtpReader;

use crate::{Error, FRAME, distance};

/// The longest that a packet's first new sample waits. Resampling (3 ms) and AMR-WB (6 ms) bring
/// that to 57 ms.
const LONGEST_WAIT: Duration = Duration::from_millis(48);
/// A first packet waits up to a frame less than this, which leaves room for quicker ones.
const FIRST_WAIT: Duration = Duration::from_millis(44);
/// In frames. A packet that is out by more belongs to another timeline.
const FAR: i64 = 10;
/// A late packet adds two and a punctual one takes one off, so it takes three in a row, or more
/// than a third for a while.
const TOO_OFTEN_LATE: u8 = 6;

/// Holds units of sound: samples, or coded frames.
pub struct JitterBuffer<U> {
    /// Timestamp steps.
    unit: i64,
    frame: i64,
    timeline: Option<Timeline>,
    /// From the playhead on.
    waiting: VecDeque<Option<U>>,
}

struct Timeline {
    ssrc: u32,
    /// The timestamp of the next unit to be played.
    playhead: u32,
    /// The timestamp after the newest unit seen.
    newest: u32,
    lateness: u8,
}

impl<U: Copy> JitterBuffer<U> {
    pub fn new(unit_samples: usize, frame_samples: usize) -> Self {
        let (unit, frame) = (unit_samples as i64, frame_samples as i64);
        Self { unit, frame, timeline: None, waiting: VecDeque::new() }
    }

    /// Takes the units of a packet. Any that it pushes out go to `skipped`.
    pub fn insert(
        &mut self,
        rtp: &RtpReader,
        units: &[U],
        due: Due,
        skipped: impl FnMut(U),
    ) -> Result<(), Error> {
        let start = rtp.timestamp();
        let end = start.wrapping_add((units.len() as i64 * self.unit) as u32);
        let kept = self
            .timeline
            .take()
            .and_then(|mut timeline| timeline.survives(rtp, end, self.frame).then_some(timeline));
        let mut timeline = kept.unwrap_or_else(|| {
            self.waiting.clear();
            let playhead = start.wrapping_sub((due.frames_within(FIRST_WAIT) * self.frame) as u32);
            Timeline { ssrc: rtp.ssrc(), playhead, newest: start, lateness: 0 }
        });
        let fresh = timeline.first_new(start, end);
        let lead = distance(timeline.playhead, fresh.unwrap_or(start));
        if fresh.is_some() {
            timeline.newest = end;
        }
        self.timeline = Some(timeline);

        // A sample in the middle of a frame is heard that much after the frame leaves.
        let allowed = due.steps_within(LONGEST_WAIT, self.frame);
        let excess = lead - lead.rem_euclid(self.unit) - allowed;
        if fresh.is_some() && excess > 0 {
            self.skip(excess.unsigned_abs().div_ceil(self.frame.unsigned_abs()), skipped);
        }
        self.store(start, units)
    }

    /// The units of the next frame, with `None` for those that are missing.
    pub fn next_frame(&mut self) -> impl Iterator<Item = Option<U>> {
        self.move_playhead(1);
        (0..self.frame / self.unit).map(|_| self.waiting.pop_front().flatten())
    }

    /// Passes over frames without playing them.
    pub fn skip(&mut self, frames: u64, skipped: impl FnMut(U)) {
        self.move_playhead(frames);
        let units = frames.saturating_mul((self.frame / self.unit).unsigned_abs());
        self.waiting
            .drain(..units.min(self.waiting.len() as u64) as usize)
            .flatten()
            .for_each(skipped);
    }

    pub fn has_begun(&self) -> bool {
        self.timeline.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    fn move_playhead(&mut self, frames: u64) {
        if let Some(Timeline { playhead, .. }) = &mut self.timeline {
            *playhead = playhead.wrapping_add((frames as u32).wrapping_mul(self.frame as u32));
        }
    }

    fn store(&mut self, start: u32, units: &[U]) -> Result<(), Error> {
        let lead = self.timeline.as_ref().map_or(0, |timeline| distance(timeline.playhead, start));
        // Only a timestamp half the clock away, which is neither before nor after, gets this far out.
        if lead > 2 * FAR * self.frame {
            return Err(Error::Late);
        }
        let mut outcome = Err(Error::Late);
        for (at, &unit) in (lead.div_euclid(self.unit)..).zip(units) {
            let Ok(at) = usize::try_from(at) else { continue };
            if at >= self.waiting.len() {
                self.waiting.resize(at + 1, None);
            }
            outcome = match self.waiting[at] {
                Some(_) => outcome.or(Err(Error::Duplicate)),
                None => Ok(()),
            };
            self.waiting[at].get_or_insert(unit);
        }
        outcome
    }
}

impl Timeline {
    /// Where a packet goes beyond all before it. It may repeat older frames (RFC 4867, 3.7.1).
    fn first_new(&self, start: u32, end: u32) -> Option<u32> {
        let later = if distance(self.newest, start) > 0 { start } else { self.newest };
        (distance(self.newest, end) > 0).then_some(later)
    }

    /// Notes how punctual a packet is, and says whether the timeline still fits the talker.
    fn survives(&mut self, rtp: &RtpReader, end: u32, frame: i64) -> bool {
        if rtp.ssrc() != self.ssrc {
            return false;
        }
        match self.first_new(rtp.timestamp(), end).map(|new| distance(self.playhead, new)) {
            Some(0..) => self.lateness = self.lateness.saturating_sub(1),
            // The talker paused, and its timestamps stood still.
            Some(lead) if rtp.mark() || lead < -FAR * frame => return false,
            Some(_) => self.lateness += 2,
            // A straggler, unless more follow: then the timestamps have jumped back.
            None if distance(self.newest, end) < -FAR * frame => self.lateness += 2,
            None => {}
        }
        self.lateness < TOO_OFTEN_LATE
    }
}

/// When the next frame is played, in nanoseconds from now. It is negative if the owner is behind.
#[derive(Clone, Copy)]
pub struct Due(i64);

impl Due {
    /// A clock that has stepped back cannot make it more than a frame away.
    pub fn new(tick: Duration, now: Duration) -> Self {
        let (ahead, behind) = (tick.saturating_sub(now).min(FRAME), now.saturating_sub(tick));
        Self(ahead.as_nanos() as i64 - behind.as_nanos() as i64)
    }

    /// How far beyond the playhead is played within `wait` from now, where a frame has `steps`.
    fn steps_within(self, wait: Duration, steps: i64) -> i64 {
        (wait.as_nanos() as i64 - self.0) * steps / FRAME.as_nanos() as i64
    }

    fn frames_within(self, wait: Duration) -> i64 {
        self.steps_within(wait, 1)
    }
}
