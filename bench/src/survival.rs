//! How soon the daemon is back, and whether it holds steady under churn.

use std::time::{Duration, Instant};

use floorcast_rig::{Gateway, Network};
use nix::sys::signal::SIGKILL;
use serde_json::json;

use crate::sink::{self, Sink};
use crate::{quantile, stage};

const MEBIBYTE: f64 = (1 << 20) as f64;

/// An XDP gateway with a state directory.
struct Site {
    gateway: Gateway,
    flags: Vec<String>,
    network: Network,
    sink: Sink,
    dir: tempfile::TempDir,
}

impl Site {
    fn new() -> anyhow::Result<Self> {
        let (network, dir) = (Network::plain()?, tempfile::tempdir()?);
        let sink = Sink::attach(&network.clients, "cl0", true)?;
        let flags = format!(
            "--dataplane xdp --media-address 198.18.0.1 --state-dir {}",
            dir.path().display()
        );
        let flags: Vec<String> = flags.split(' ').map(Into::into).collect();
        Ok(Self { gateway: stage::run(&network.gateway, &flags)?, flags, network, sink, dir })
    }

    fn call(&self, name: &str, listeners: std::ops::Range<u16>) -> anyhow::Result<()> {
        stage::call(&self.gateway, name, json!({}))?;
        stage::listeners(&self.gateway, name, listeners, false)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        _ = self.gateway.end(SIGKILL);
        _ = stage::program()
            .map(|own| self.network.gateway.run(&format!("{} detach", own.display())));
    }
}

pub fn restart() -> anyhow::Result<()> {
    println!("\nFrom starting the daemon after a kill to its first 200 on /readyz, ten times\n");
    println!(
        "| calls |   legs | median ms | worst ms |\n|------:|-------:|----------:|---------:|"
    );
    for (calls, size) in [(1, 1), (1, 10_000), (1000, 10)] {
        let mut site = Site::new()?;
        (0..calls)
            .try_for_each(|call| site.call(&call.to_string(), call * size..(call + 1) * size))?;
        let mut times = Vec::new();
        for _ in 0..10 {
            site.gateway.end(SIGKILL)?;
            let started = Instant::now();
            site.gateway = stage::run(&site.network.gateway, &site.flags)?;
            site.gateway.get("/readyz")?;
            times.push(started.elapsed().as_secs_f64() * 1e3);
            anyhow::ensure!(
                site.gateway.get("/v1/status")?["legs"] == calls * size,
                "legs were lost"
            );
        }
        let (median, worst) = (quantile(&mut times, 0.5), quantile(&mut times, 1.0));
        println!("| {calls:>5} | {:>6} | {median:>9.0} | {worst:>8.0} |", calls * size);
    }
    Ok(())
}

/// Calls are made, spoken in and ended, beside one of 1,000 that stays and hears every packet.
pub fn soak(minutes: u64) -> anyhow::Result<()> {
    const STEADY: u16 = 1000;

    let site = Site::new()?;
    let Site { gateway, network, .. } = &site;
    let join = |call: &str, name: &str| {
        floorcast_rig::Member::join(
            gateway,
            &network.clients,
            Network::CLIENT,
            call,
            name,
            json!({}),
        )
    };
    site.call("steady", 0..STEADY)?;
    let talker = join("steady", "talker")?;
    println!(
        "\n| minute | calls made | daemon MiB | kernel MiB | descriptors | records in use | store KiB |"
    );
    println!(
        "|-------:|-----------:|-----------:|-----------:|------------:|---------------:|----------:|"
    );
    let (started, mut made) = (Instant::now(), 0_u64);
    for minute in 1..=minutes {
        while started.elapsed() < Duration::from_secs(60 * minute) {
            let (name, first) = (format!("passing{made}"), STEADY + (made % 500) as u16 * 20);
            site.call(&name, first..first + 20)?;
            let passing = join(&name, "talker")?;
            for speaker in [&talker, &passing] {
                speaker.take_floor()?;
                speaker.say(&sink::voice(made as u16, 0, None))?;
                speaker.release()?;
            }
            (first..first + 10)
                .try_for_each(|leg| gateway.delete(&format!("/v1/calls/{name}/legs/{leg}")))?;
            gateway.delete(&format!("/v1/calls/{name}"))?;
            made += 1;
            std::thread::sleep(Duration::from_millis(50));
        }
        let (kernel, daemon) = gateway.memory()?;
        let metrics = gateway.get("/metrics")?;
        let records: f64 = (metrics.as_str().unwrap_or_default().lines())
            .filter(|line| line.starts_with("floorcast_records"))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum();
        println!(
            "| {minute:>6} | {made:>10} | {:>10.1} | {:>10.1} | {:>11} | {records:>14} | {:>9} |",
            daemon as f64 / MEBIBYTE,
            kernel as f64 / MEBIBYTE,
            std::fs::read_dir(format!("/proc/{}/fd", gateway.pid()))?.count(),
            std::fs::metadata(site.dir.path().join("state.redb"))?.len() >> 10,
        );
    }
    let missed = (0..STEADY).map(|own| Ok(site.sink.heard_by(own)?.abs_diff(made)));
    println!(
        "\nThe steady listeners lost or repeated {} copies.",
        missed.sum::<anyhow::Result<u64>>()?
    );
    Ok(())
}
