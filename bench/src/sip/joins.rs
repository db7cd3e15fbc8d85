//! Users join chat groups at a fixed rate, however late the answers are.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use floorcast_rig::sip::calling;

use super::{Site, group, media, store};
use crate::quantile;

const SECONDS: u16 = 10;
const GROUP: u16 = 100;
/// A join that has no answer by then has failed.
const PATIENCE: Duration = Duration::from_secs(4);

pub fn run(rate: u16) -> anyhow::Result<()> {
    println!("\n{rate} joins a second for {SECONDS} s, into groups of {GROUP}: INVITE to 200\n");
    println!("| store   | joins | failed |  legs | joined/s | p50 ms | p99 ms | max ms |");
    println!("|---------|------:|-------:|------:|---------:|-------:|-------:|-------:|");
    [false, true].into_iter().try_for_each(|is_stored| measure(rate, is_stored))
}

fn measure(rate: u16, is_stored: bool) -> anyhow::Result<()> {
    let total = rate * SECONDS;
    let name = |index: u16| format!("g{}", index / GROUP);
    let groups = (0..total).step_by(GROUP.into()).map(|at| group(&name(at), at..at + GROUP));
    let mut site = Site::new(is_stored, total, groups.collect())?;
    let (mut pending, mut delays, mut sent) = (HashMap::new(), Vec::new(), 0);
    let started = Instant::now();
    let due = |index: u16| started + Duration::from_secs(index.into()) / rate.into();
    while sent < total || (!pending.is_empty() && Instant::now() < due(total) + PATIENCE) {
        if sent < total && due(sent) <= Instant::now() {
            let invite = site.phone_of(sent).invitation(&media(sent), &calling(&name(sent)));
            site.core.wire.send(&invite)?;
            pending.insert(invite.header("Call-ID").map(str::to_owned), Instant::now());
            sent += 1;
        } else if let Some(response) =
            site.core.wire.poll(due(sent).saturating_duration_since(Instant::now()))?
            && response.status() >= 200
        {
            let asked = pending.remove(&response.header("Call-ID").map(str::to_owned));
            if response.status() == 200 {
                let delay = asked.map(|asked| asked.elapsed()).filter(|&delay| delay < PATIENCE);
                delays.extend(delay.map(|delay| delay.as_secs_f64() * 1e3));
                site.core.acknowledge(&response)?;
            }
        }
    }
    let reached = delays.len() as f64 / started.elapsed().as_secs_f64();
    anyhow::ensure!(!delays.is_empty(), "nobody could join:\n{}", site.gateway.log());
    let [p50, p99, most] = [0.5, 0.99, 1.0].map(|share| quantile(&mut delays, share));
    println!(
        "| {:<7} | {total:>5} | {:>6} | {:>5} | {reached:>8.0} | {p50:>6.1} | {p99:>6.1} | {most:>6.1} |",
        store(is_stored),
        usize::from(total) - delays.len(),
        site.gateway.get("/v1/status")?["legs"].to_string(),
    );
    Ok(())
}
