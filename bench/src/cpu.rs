//! Which CPU the work runs on, and how much of any CPU it takes.

use std::fs::read_to_string;
use std::time::Duration;

use anyhow::Context;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

pub fn describe() -> String {
    let info = read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .unwrap_or_default()
        .1;
    let release = read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!(
        "{model}, {} CPUs, Linux {}",
        std::thread::available_parallelism().map_or(1, usize::from),
        release.trim()
    )
}

/// Runs `work` with this thread, and all that it starts, on one CPU: the `nth` that it may use.
pub fn pinned<T>(nth: usize, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    static ALLOWED: std::sync::OnceLock<CpuSet> = std::sync::OnceLock::new();
    let this_thread = Pid::from_raw(0);
    let before = sched_getaffinity(this_thread)?;
    let allowed = ALLOWED.get_or_init(|| before);
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let mut one = CpuSet::new();
    one.set(cpus.cycle().nth(nth).context("no CPU")?)?;
    sched_setaffinity(this_thread, &one)?;
    let outcome = work();
    sched_setaffinity(this_thread, &before)?;
    outcome
}

/// The time that all CPUs together have spent on anything, interrupts included.
pub fn busy() -> anyhow::Result<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = read_to_string("/proc/stat")?;
    let ticks: Vec<u64> =
        stat.split_whitespace().skip(1).take(7).map(str::parse).collect::<Result<_, _>>()?;
    let [user, nice, system, _idle, _waiting, irq, softirq] = ticks[..] else {
        anyhow::bail!("/proc/stat is too short")
    };
    Ok(TICK.mul_f64((user + nice + system + irq + softirq) as f64))
}
