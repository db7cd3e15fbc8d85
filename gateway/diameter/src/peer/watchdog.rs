//! The watchdog of RFC 3539, section 3.4.1.

use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const MOST_JITTER: Duration = Duration::from_secs(2);
/// How many watchdogs a peer that failed before must answer.
const PROOFS: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    Okay,
    Suspect,
    /// The proofs still owed. Each is asked for as soon as the last is given, not after Tw,
    /// because there is no other peer to carry the traffic meanwhile.
    Reopen(u8),
}

/// What the connection must do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Probe,
    Trust,
    Suspect,
    Close,
}

#[derive(Debug)]
pub struct Watchdog {
    period: Duration,
    jitter: SmallRng,
    status: Status,
    probing: bool,
    pub deadline: Instant,
}

impl Watchdog {
    pub fn new(period: Duration, reopened: bool, seed: u64, now: Instant) -> Self {
        let status = if reopened { Status::Reopen(PROOFS) } else { Status::Okay };
        let jitter = SmallRng::seed_from_u64(seed);
        Self { period, jitter, status, probing: false, deadline: now }
    }

    pub fn is_okay(&self) -> bool {
        self.status == Status::Okay
    }

    /// Capabilities have been exchanged.
    pub fn start(&mut self, now: Instant) -> Step {
        self.wind(now);
        if self.is_okay() { Step::Trust } else { self.probe() }
    }

    pub fn handle_message(&mut self, answers_probe: bool, now: Instant) -> Option<Step> {
        self.probing &= !answers_probe;
        let (status, step) = match self.status {
            Status::Okay => (Status::Okay, None),
            Status::Reopen(_) if !answers_probe => return None,
            Status::Suspect | Status::Reopen(1) => (Status::Okay, Some(Step::Trust)),
            Status::Reopen(owed) => (Status::Reopen(owed - 1), Some(self.probe())),
        };
        self.status = status;
        self.wind(now);
        step
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Step {
        self.wind(now);
        match self.status {
            Status::Okay if !self.probing => self.probe(),
            Status::Okay => {
                self.status = Status::Suspect;
                Step::Suspect
            }
            Status::Suspect | Status::Reopen(_) => Step::Close,
        }
    }

    fn probe(&mut self) -> Step {
        self.probing = true;
        Step::Probe
    }

    /// The jitter shrinks for periods below the RFC's least of 6 s.
    fn wind(&mut self, now: Instant) {
        let most = MOST_JITTER.min(self.period / 3);
        let jitter = self.jitter.random_range(Duration::ZERO..=most * 2);
        self.deadline = now + (self.period - most + jitter);
    }
}
