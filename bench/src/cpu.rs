//! Which CPUs the work runs on, and how much of any CPU it takes.

use std::fs::read_to_string;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs that the benchmark was started with.
static ALLOWED: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(THIS_THREAD).expect("a thread may read its own affinity");
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect()
});

pub fn count() -> usize {
    ALLOWED.len()
}

/// The system's number for the `nth` of them.
pub fn number(nth: usize) -> usize {
    ALLOWED[nth % count()]
}

pub fn describe() -> String {
    let info = read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .unwrap_or_default()
        .1;
    let release = read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("{model}, {} CPUs, Linux {}", count(), release.trim())
}

/// Runs `work` with this thread, and all that it starts, on these CPUs.
pub fn pinned<T>(
    nths: Range<usize>,
    work: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let (before, mut chosen) = (sched_getaffinity(THIS_THREAD)?, CpuSet::new());
    nths.map(number).try_for_each(|cpu| chosen.set(cpu))?;
    sched_setaffinity(THIS_THREAD, &chosen)?;
    let outcome = work();
    sched_setaffinity(THIS_THREAD, &before)?;
    outcome
}

/// Measures the time that all of the host's CPUs spend on anything, interrupts included.
///
/// It goes by their idle time, which the kernel clocks exactly. The busy columns of `/proc/stat`
/// are sampled at each tick, and miss work that is paced by timers.
pub struct Meter {
    started: Instant,
    idle: Duration,
}

impl Meter {
    pub fn start() -> anyhow::Result<Self> {
        Ok(Self { idle: idle()?.0, started: Instant::now() })
    }

    /// The time that has passed, and how much CPU time was used in it.
    pub fn read(&self) -> anyhow::Result<(Duration, Duration)> {
        let (elapsed, (idle, cpus)) = (self.started.elapsed(), idle()?);
        Ok((elapsed, (elapsed * cpus).saturating_sub(idle.saturating_sub(self.idle))))
    }
}

/// The idle time of all CPUs together, and how many there are.
fn idle() -> anyhow::Result<(Duration, u32)> {
    const TICK_MS: u64 = 10;
    let stat = read_to_string("/proc/stat")?;
    let column = |index| {
        stat.split_whitespace()
            .nth(index)
            .and_then(|ticks| ticks.parse::<u64>().ok())
            .context("/proc/stat is unreadable")
    };
    let cpus = stat.lines().filter(|line| line.starts_with("cpu")).count() - 1;
    Ok((Duration::from_millis(TICK_MS * (column(4)? + column(5)?)), cpus as u32))
}
