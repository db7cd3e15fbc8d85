//! Making bursts out of events and packets, with no I/O and no clock.
//!
//! The two come by different ways, so either may be first. Packets are therefore kept by leg, and
//! a burst takes those of its own time once its last can have come.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use floorcast_core::coding::Coding;
use floorcast_core::event::{Event, Happening};
use floorcast_core::floor::Rank;
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Clock, LegId, Time, Voice};
use floorcast_dataplane::Tapped;
use floorcast_wire::rtp;

use super::entry::{Line, Reason, RecordingId, Talk};
use super::since_epoch;

/// A longer burst is kept in parts.
pub const LONGEST_PART: Duration = Duration::from_mins(5);
/// How long a packet may take to come through a tap.
const TRANSIT: Duration = Duration::from_millis(300);
/// How long a packet waits for the event of its burst.
const UNCLAIMED: Duration = Duration::from_secs(5);
/// The most voice that is held for the bursts in progress.
const MOST_BYTES: usize = 256 << 20;

/// An event, and what the switchboard knew at the time.
#[derive(Debug)]
pub struct Note {
    pub event: Event,
    pub at: Time,
    pub group: Option<Uri>,
    pub tail: Duration,
    pub is_encrypted: bool,
    pub voice: Option<Voice>,
}

impl Note {
    fn ssrc(&self) -> Option<u32> {
        self.voice?.ssrc
    }
}

/// A recording that is ready to be written.
#[derive(Debug)]
pub struct Take {
    pub id: RecordingId,
    pub talk: Talk,
    pub coding: Option<Coding>,
    pub is_encrypted: bool,
    pub clock: Clock,
    pub packets: Vec<Tapped>,
}

impl Take {
    pub fn size(&self) -> usize {
        self.packets.iter().map(size).sum()
    }
}

#[derive(Debug)]
pub enum Done {
    Line(Line),
    Take(Take),
}

struct Call {
    group: Option<Uri>,
    began: Time,
    joins: u64,
    bursts: u64,
    talked: Duration,
}

struct Burst {
    grant: Note,
    rank: Rank,
    ended: Option<(Time, Reason)>,
    /// Its packets that are not in a recording yet came from this time, and before the next.
    from: Time,
    until: Option<Time>,
    /// The SSRCs of those who talked on its leg at the same time, as only on a trunk they can.
    rivals: BTreeSet<u32>,
    recordings: Vec<RecordingId>,
}

#[derive(Default)]
pub struct Sorter {
    calls: HashMap<Name, Call>,
    /// By call, earliest first.
    bursts: BTreeMap<Name, Vec<Burst>>,
    voices: HashMap<LegId, Vec<Tapped>>,
    bytes: usize,
    last_id: RecordingId,
    done: VecDeque<Done>,
}

impl Sorter {
    pub fn poll(&mut self) -> Option<Done> {
        self.done.pop_front()
    }

    /// Whether [`Self::sweep`] has nothing to wait for.
    pub fn is_idle(&self) -> bool {
        self.bursts.is_empty() && self.voices.is_empty()
    }

    /// Returns whether there was room for it.
    pub fn handle_packet(&mut self, packet: Tapped) -> bool {
        let has_room = self.bytes < MOST_BYTES;
        if has_room {
            self.bytes += size(&packet);
            self.voices.entry(packet.leg).or_default().push(packet);
        }
        has_room
    }

    pub fn handle_note(&mut self, note: Note, clock: Clock) {
        let (name, at) = (note.event.call.clone(), note.at);
        let fresh = |group| Call { group, began: at, joins: 0, bursts: 0, talked: Duration::ZERO };
        let call = self.calls.entry(name.clone()).or_insert_with(|| fresh(note.group.clone()));
        let is_same = |burst: &Burst| {
            let (theirs, ours) = (&burst.grant.event, &note.event);
            burst.ended.is_none() && (&theirs.leg, &theirs.user) == (&ours.leg, &ours.user)
        };
        match note.event.what {
            Happening::Joined => call.joins += 1,
            Happening::CallEnded => self.end_call(&name, at, Reason::CallEnded, clock),
            Happening::Granted(rank) => {
                let bursts = self.bursts.entry(name).or_default();
                if let Some(raised) = bursts.iter_mut().find(|burst| is_same(burst)) {
                    raised.rank = raised.rank.max(rank);
                    return;
                }
                call.bursts += 1;
                let is_before = |own: &&mut Burst| own.grant.event.leg == note.event.leg;
                let mut rivals = BTreeSet::new();
                for earlier in bursts.iter_mut().filter(is_before) {
                    if earlier.ended.is_some() {
                        earlier.until.get_or_insert(at);
                    } else if earlier.grant.ssrc() != note.ssrc() {
                        earlier.rivals.extend(note.ssrc());
                        rivals.extend(earlier.grant.ssrc());
                    }
                }
                let (ended, until, recordings) = Default::default();
                bursts.push(Burst {
                    grant: note,
                    rank,
                    ended,
                    from: at,
                    until,
                    rivals,
                    recordings,
                });
            }
            Happening::Released { reason } => {
                let bursts = self.bursts.get_mut(&name).into_iter().flatten();
                for burst in bursts.filter(|burst| is_same(burst)) {
                    call.talked += burst.end(at, reason.into());
                }
            }
            _ => {}
        }
    }

    /// Completes the bursts whose last packets have come, and the parts that are long enough.
    pub fn sweep(&mut self, now: Time, clock: Clock) {
        let mut all = std::mem::take(&mut self.bursts);
        let mut needed = HashMap::new();
        for bursts in all.values_mut() {
            let is_over = |own: &mut Burst| {
                own.ended.is_some_and(|(ended, _)| ended + own.grant.tail + TRANSIT <= now)
            };
            bursts.extract_if(.., is_over).for_each(|burst| self.complete(burst, clock));
            for burst in bursts {
                let cut = burst.from + LONGEST_PART;
                if burst.ended.is_none() && cut + TRANSIT <= now {
                    self.take(burst, (cut, Reason::Continued), Some(cut), clock);
                    burst.from = cut;
                }
                if let Some(Voice { leg, .. }) = burst.grant.voice {
                    let from = needed.entry(leg).or_insert(burst.from);
                    *from = burst.from.min(*from);
                }
            }
        }
        all.retain(|_, bursts| !bursts.is_empty());
        self.bursts = all;
        self.voices.retain(|leg, packets| {
            let is_stale = |packet: &&Tapped| {
                packet.at + UNCLAIMED < now && needed.get(leg).is_none_or(|&from| packet.at < from)
            };
            let stale = packets.iter().take_while(is_stale).count();
            self.bytes -= packets.drain(..stale).map(|packet| size(&packet)).sum::<usize>();
            !packets.is_empty()
        });
    }

    /// Ends everything.
    pub fn finish(&mut self, now: Time, clock: Clock) {
        for name in self.calls.keys().cloned().collect::<Vec<_>>() {
            self.end_call(&name, now, Reason::Stopped, clock);
        }
        let bursts = std::mem::take(&mut self.bursts).into_values().flatten();
        bursts.for_each(|burst| self.complete(burst, clock));
        (self.voices, self.bytes) = Default::default();
    }

    fn end_call(&mut self, name: &Name, at: Time, reason: Reason, clock: Clock) {
        let Some(mut call) = self.calls.remove(name) else { return };
        let bursts = self.bursts.get_mut(name).into_iter().flatten();
        for burst in bursts.filter(|burst| burst.ended.is_none()) {
            call.talked += burst.end(at, reason);
        }
        self.done.push_back(Done::Line(Line::Call {
            call: name.clone(),
            group: call.group,
            started_ms: millis(since_epoch(clock, call.began)),
            duration_ms: millis(at.since(call.began)),
            reason,
            joins: call.joins,
            bursts: call.bursts,
            talk_ms: millis(call.talked),
        }));
    }

    fn complete(&mut self, mut burst: Burst, clock: Clock) {
        let Some(ending) = burst.ended else { return };
        let until = burst.until;
        self.take(&mut burst, ending, until, clock);
        let talk = burst.talk(burst.grant.at, ending, clock);
        let Burst { rank, recordings, .. } = burst;
        self.done.push_back(Done::Line(Line::Burst { talk, rank, recordings }));
    }

    /// A burst without packets was silent, or its call is not recorded.
    fn take(&mut self, burst: &mut Burst, end: (Time, Reason), until: Option<Time>, clock: Clock) {
        let Some(Voice { leg, coding, .. }) = burst.grant.voice else { return };
        let is_its = |own: &&Tapped| {
            let is_a_rivals =
                rtp::ssrc(&own.payload).is_some_and(|ssrc| burst.rivals.contains(&ssrc));
            own.at >= burst.from && until.is_none_or(|end| own.at < end) && !is_a_rivals
        };
        let packets: Vec<_> =
            self.voices.get(&leg).into_iter().flatten().filter(is_its).cloned().collect();
        if packets.is_empty() {
            return;
        }
        // The last three digits count round, to part the bursts of one millisecond.
        let id = RecordingId(
            millis(since_epoch(clock, burst.from)) * 1000 + (self.last_id.0 + 1) % 1000,
        );
        self.last_id = id;
        burst.recordings.push(id);
        let (talk, is_encrypted) = (burst.talk(burst.from, end, clock), burst.grant.is_encrypted);
        self.done.push_back(Done::Take(Take { id, talk, coding, is_encrypted, clock, packets }));
    }
}

impl Burst {
    /// Returns how long it was.
    fn end(&mut self, at: Time, reason: Reason) -> Duration {
        self.ended = Some((at, reason));
        at.since(self.grant.at)
    }

    fn talk(&self, from: Time, (to, reason): (Time, Reason), clock: Clock) -> Talk {
        let Event { call, leg, user, .. } = self.grant.event.clone();
        let (started_ms, duration_ms) = (millis(since_epoch(clock, from)), millis(to.since(from)));
        Talk { call, group: self.grant.group.clone(), leg, user, started_ms, duration_ms, reason }
    }
}

fn size(packet: &Tapped) -> usize {
    size_of::<Tapped>() + packet.payload.len()
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
