//! Measuring contenders side by side. They take turns, so that a noisy moment does not fall on one
//! alone, and each is stopped while the others run.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::case::Case;
use crate::load::{Load, Run};
use crate::relay::{self, Relay};
use crate::results::{Delay, Outcome, Row, Spread};
use crate::{cpu, quantile};

/// How long and how often to measure.
#[derive(Debug, Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    pub round: Duration,
    /// The length of each run at the pace of speech.
    pub speech: Duration,
}

pub struct Contender {
    name: &'static str,
    relay: Box<dyn Relay>,
    load: Load,
    flat_out: Vec<Run>,
    speech: Vec<Run>,
}

impl Contender {
    pub fn new(
        name: &'static str,
        mut relay: Box<dyn Relay>,
        mut load: Load,
        case: &Case,
    ) -> anyhow::Result<Self> {
        let mut first = 0;
        for &size in &case.groups {
            load.add(relay.add_group(first..first + size)?, first..first + size);
            first += size;
        }
        let mut contender = Self { name, relay, load, flat_out: Vec::new(), speech: Vec::new() };
        // One packet first, so that the next hop is known before the flood.
        contender.turn(|load| load.paced(1000.0, Duration::from_millis(1), false))?;
        contender.turn(|load| load.flat_out(Duration::from_millis(100)))?;
        Ok(contender)
    }

    fn turn<T>(&mut self, work: impl FnOnce(&mut Load) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let pid = self.relay.pid();
        pid.map_or(Ok(()), |pid| kill(pid, Signal::SIGCONT))?;
        let outcome = work(&mut self.load);
        pid.map_or(Ok(()), |pid| kill(pid, Signal::SIGSTOP))?;
        outcome
    }

    /// The highest of a few rates, up to a little above `peak`, that is offered without waiting and
    /// yet delivered whole and on time. They rise, since an overload can leave packets behind.
    fn lossless_rate(&mut self, peak: f64, span: Duration) -> anyhow::Result<f64> {
        let mut highest = 0.0;
        for share in [0.5, 0.8, 0.9, 1.0, 1.1] {
            let run =
                self.turn(|load| load.paced(share * peak / load.copies_per_step(), span, false))?;
            if run.delivered == run.due && run.elapsed < span.mul_f64(1.05) {
                highest = run.delivered as f64 / run.elapsed.max(span).as_secs_f64();
            }
        }
        Ok(highest)
    }

    fn row(mut self, case: &Case, effort: Effort) -> anyhow::Result<Row> {
        // Flat out, the CPUs are ours throughout. Work that strayed to another is charged too.
        let per_core = |run: &Run| {
            run.delivered as f64 / (run.elapsed * case.cores as u32).max(run.busy).as_secs_f64()
        };
        let per_second = |run: &Run| run.delivered as f64 / run.elapsed.as_secs_f64();
        let per_busy = |run: &Run| run.delivered as f64 / run.busy.as_secs_f64();
        let (lost, repeated) = self.load.errors(self.relay.addresses_copies())?;
        let (mut firsts, mut lasts): (Vec<f64>, Vec<f64>) =
            self.load.delays()?.into_iter().map(|[first, last]| (first, last)).unzip();
        let delay = |samples: &mut [f64]| {
            (!samples.is_empty())
                .then(|| Delay { p50_us: quantile(samples, 0.5), p99_us: quantile(samples, 0.99) })
        };
        let peak = Spread::of(self.flat_out.iter().map(per_second)).median;
        Ok(Row {
            contender: self.name.into(),
            copies_per_core_second: Spread::of(self.flat_out.iter().map(per_core)),
            at_speech_pace: case.is_mix().then(|| Spread::of(self.speech.iter().map(per_busy))),
            lost,
            repeated,
            first_listener: delay(&mut firsts),
            last_listener: delay(&mut lasts),
            memory_bytes: self.relay.memory()?,
            lossless_copies_per_second: Some(self.lossless_rate(peak, effort.round)?),
        })
    }
}

/// Measures contenders that are set up.
pub fn measure(
    mut contenders: Vec<Contender>,
    case: &Case,
    effort: Effort,
) -> anyhow::Result<Vec<Row>> {
    for _ in 0..effort.rounds {
        for contender in &mut contenders {
            let run = contender.turn(|load| load.flat_out(effort.round))?;
            contender.flat_out.push(run);
        }
    }
    for _ in 0..if case.is_mix() { 3 } else { usize::from(case.is_basic()) } {
        for contender in &mut contenders {
            let run = contender.turn(|load| load.paced(load.speech_rate(), effort.speech, true))?;
            contender.speech.push(run);
        }
    }
    contenders.into_iter().map(|contender| contender.row(case, effort)).collect()
}

/// Sets up those of `names` that can run a case, and measures them.
pub fn run(case: &Case, names: &[&'static str], effort: Effort) -> anyhow::Result<Outcome> {
    cpu::pinned(0..case.cores, || {
        let (mut contenders, mut left_out) = (Vec::new(), Vec::new());
        for &name in names {
            if let Some(why) = relay::excuse(name, case) {
                left_out.push(format!("{name}: {why}"));
            } else {
                let (relay, sink) = relay::start(name, case)?;
                contenders.push(
                    Contender::new(name, relay, Load::new(sink, case.cores), case)
                        .map_err(|error| error.context(name))?,
                );
            }
        }
        Ok(Outcome { case: case.name.clone(), rows: measure(contenders, case, effort)?, left_out })
    })
}
