//! Driving one contender: flat out, or at a set pace.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::time::{ClockId, clock_gettime};

use crate::cpu::{self, Meter};
use crate::marking::{SAMPLES, TEAMS};
use crate::relay::Talkers;
use crate::sink::{self, Sink};

/// The most packets, and the most copies, that a flat-out talker has under way.
const WINDOW: (usize, u64) = (32, 20_000);
const LOST_AFTER: Duration = Duration::from_secs(1);
/// Five seconds of speech.
const BURST: u64 = 250;
/// Paced talkers wake this often at most, and send all that is due.
const TICK: Duration = Duration::from_millis(1);

struct Group {
    talkers: Talkers,
    listeners: Range<u16>,
    said: u64,
}

impl Group {
    /// Returns the number of copies due.
    fn say(&mut self, team: u16, sample: Option<u16>) -> anyhow::Result<u64> {
        let now = || {
            Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).expect("the clock exists"))
                .as_nanos() as u64
        };
        self.talkers.say(&sink::voice(
            self.said as u16,
            team,
            sample.map(|sample| (sample, now())),
        ))?;
        self.said += 1;
        Ok(self.listeners.len() as u64)
    }

    /// Groups are offset, so that they do not all change talker at once.
    fn end_burst_if_due(&mut self) -> anyhow::Result<()> {
        if (self.said + u64::from(self.listeners.start) / 10).is_multiple_of(BURST) {
            self.talkers.change()
        } else {
            Ok(())
        }
    }
}

/// What a run delivered, and what that took.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub due: u64,
    pub delivered: u64,
    pub elapsed: Duration,
    /// On all CPUs together.
    pub busy: Duration,
}

pub struct Load {
    /// The groups of each load thread.
    teams: Vec<Vec<Group>>,
    sink: Sink,
    /// How many packets have been timed.
    samples: usize,
}

impl Load {
    pub fn new(sink: Sink, cores: usize) -> Self {
        Self { teams: (0..cores.min(TEAMS)).map(|_| Vec::new()).collect(), sink, samples: 0 }
    }

    pub fn add(&mut self, talkers: Talkers, listeners: Range<u16>) {
        if let Some(team) = self.teams.iter_mut().min_by_key(|team| team.len()) {
            team.push(Group { talkers, listeners, said: 0 });
        }
    }

    /// Each thread sends a window of packets, and the next when the sink has counted their copies.
    pub fn flat_out(&mut self, span: Duration) -> anyhow::Result<Run> {
        self.each_team(|team, groups, sink| {
            let (started, mut due, mut next) = (Instant::now(), 0, 0);
            while started.elapsed() < span {
                let (before, mut copies) = (sink.total(team)?, 0);
                for _ in 0..WINDOW.0 {
                    let is_mix = groups.len() > 1;
                    let group = &mut groups[next];
                    if is_mix {
                        group.end_burst_if_due()?;
                    }
                    copies += group.say(team, None)?;
                    next = (next + 1) % groups.len();
                    if copies >= WINDOW.1 {
                        break;
                    }
                }
                settle(sink, team, before + copies, std::thread::yield_now)?;
                due += copies;
            }
            Ok(due)
        })
    }

    /// Sends `rate` packets a second from each thread, whatever becomes of them. With `is_speech`,
    /// packets are timed, and a mix's talkers change.
    pub fn paced(&mut self, rate: f64, span: Duration, is_speech: bool) -> anyhow::Result<Run> {
        let (packets, first_sample) = ((rate * span.as_secs_f64()).ceil() as usize, self.samples);
        self.samples += if is_speech { packets } else { 0 };
        self.each_team(|team, groups, sink| {
            let (started, before, mut due, count) =
                (Instant::now(), sink.total(team)?, 0, groups.len());
            for index in 0..packets {
                let wait =
                    Duration::from_secs_f64(index as f64 / rate).saturating_sub(started.elapsed());
                if !wait.is_zero() {
                    std::thread::sleep(wait.max(TICK));
                }
                let group = &mut groups[index % count];
                if is_speech && count > 1 {
                    group.end_burst_if_due()?;
                }
                due += group
                    .say(team, u16::try_from(first_sample + index).ok().filter(|_| is_speech))?;
            }
            settle(sink, team, before + due, || std::thread::sleep(TICK))?;
            Ok(due)
        })
    }

    /// The packets a second that each thread sends when every group talks.
    pub fn speech_rate(&self) -> f64 {
        50.0 * self.teams[0].len() as f64
    }

    /// The copies that one packet from each thread makes, on average.
    pub fn copies_per_step(&self) -> f64 {
        self.groups().map(|group| group.listeners.len()).sum::<usize>() as f64
            / self.teams[0].len() as f64
    }

    /// For each timed packet, the microseconds to its first listener and to its last.
    pub fn delays(&self) -> anyhow::Result<Vec<[f64; 2]>> {
        (0..self.samples.min(SAMPLES))
            .filter_map(|sample| self.sink.delays(sample as u16).transpose())
            .collect()
    }

    /// The copies lost so far, and those that came twice: for each listener, or else in total.
    pub fn errors(&self, by_listener: bool) -> anyhow::Result<(u64, u64)> {
        let mut tallies = Vec::new();
        for (team, groups) in (0..).zip(&self.teams) {
            for group in groups.iter().filter(|_| by_listener) {
                for listener in group.listeners.clone() {
                    tallies.push((group.said, self.sink.heard_by(listener)?));
                }
            }
            if !by_listener {
                tallies.push((
                    groups.iter().map(|group| group.said * group.listeners.len() as u64).sum(),
                    self.sink.total(team)?,
                ));
            }
        }
        let excess = |(more, less): (u64, u64)| more.saturating_sub(less);
        Ok((
            tallies.iter().copied().map(excess).sum(),
            tallies.iter().map(|&(said, heard)| excess((heard, said))).sum(),
        ))
    }

    fn groups(&self) -> impl Iterator<Item = &Group> {
        self.teams.iter().flatten()
    }

    /// Runs `work`, which returns the copies due, for each team on that team's CPU.
    fn each_team(
        &mut self,
        work: impl Fn(u16, &mut [Group], &Sink) -> anyhow::Result<u64> + Sync,
    ) -> anyhow::Result<Run> {
        let (sink, work, teams) = (&self.sink, &work, self.teams.len() as u16);
        let total = || (0..teams).map(|team| sink.total(team)).sum::<anyhow::Result<u64>>();
        let (before, meter) = (total()?, Meter::start()?);
        let due = std::thread::scope(|scope| {
            let spawn = |(team, groups): (u16, _)| {
                scope.spawn(move || {
                    cpu::pinned(team.into()..usize::from(team) + 1, || work(team, groups, sink))
                })
            };
            let threads: Vec<_> =
                (0..).zip(self.teams.iter_mut().map(Vec::as_mut_slice)).map(spawn).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().ok().context("a load thread failed")?)
                .sum::<anyhow::Result<u64>>()
        })?;
        let (elapsed, busy) = meter.read()?;
        Ok(Run { due, delivered: total()? - before, elapsed, busy })
    }
}

/// Waits until the sink has counted up to `expected`, or has stopped counting.
fn settle(sink: &Sink, team: u16, expected: u64, pause: impl Fn()) -> anyhow::Result<()> {
    let (mut seen, mut since) = (sink.total(team)?, Instant::now());
    while seen < expected && since.elapsed() < LOST_AFTER {
        pause();
        let total = sink.total(team)?;
        if total > seen {
            (seen, since) = (total, Instant::now());
        }
    }
    Ok(())
}
