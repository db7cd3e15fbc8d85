//! Whether set-up time and memory grow in step with the load, and how fast legs can come and go.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use floorcast_rig::Network;
use serde_json::json;

use crate::sink;
use crate::stage::Stage;

const MEBIBYTE: f64 = (1 << 20) as f64;

pub fn run() -> anyhow::Result<()> {
    println!("\nFilling an XDP gateway through one API connection\n");
    println!(
        "|   calls |      legs | start s | set-up s | µs/leg | kernel MiB | daemon MiB | bytes/leg |"
    );
    println!(
        "|--------:|----------:|--------:|---------:|-------:|-----------:|-----------:|----------:|"
    );
    for (calls, legs) in [(10_000, 100_000), (100_000, 1_000_000), (1, 10_000), (1, 100_000)] {
        fill(calls, legs)?;
    }
    churn()
}

fn fill(calls: u32, legs: u32) -> anyhow::Result<()> {
    let started = Instant::now();
    let stage = Stage::new(&["--max-calls", &calls.to_string(), "--max-legs", &legs.to_string()])?;
    let (start, started) = (started.elapsed().as_secs_f64(), Instant::now());
    stage.gateway.with_api(|api| {
        for index in 0..legs {
            let call = format!("/v1/calls/{}", index / (legs / calls));
            if index % (legs / calls) == 0 {
                api.put(&call, &json!({"group": "sip:bench@test"}))?;
            }
            let (ip, port) = (Network::routed(index as u16), 6000 + 2 * (index >> 16));
            let leg = json!({"user": format!("sip:{index}@test"), "media": format!("{ip}:{port}"), "floor": format!("{ip}:{}", port + 1)});
            api.put(&format!("{call}/legs/{index}"), &leg)?;
        }
        anyhow::Ok(())
    })?;
    let (set_up, (kernel, daemon)) = (started.elapsed().as_secs_f64(), stage.gateway.memory()?);
    println!(
        "| {calls:>7} | {legs:>9} | {start:>7.2} | {set_up:>8.1} | {:>6.0} | {:>10.0} | {:>10.0} | {:>9} |",
        set_up * 1e6 / f64::from(legs),
        kernel as f64 / MEBIBYTE,
        daemon as f64 / MEBIBYTE,
        (kernel + daemon) / u64::from(legs),
    );
    Ok(())
}

/// Listeners come and go as fast as the API takes them, while 1,000 others hear a burst.
fn churn() -> anyhow::Result<()> {
    const STEADY: u16 = 1000;
    const PACKETS: u16 = 2500;

    let stage = Stage::new(&[])?;
    stage.call("c", json!({}), 0..STEADY)?;
    let talker = stage.member("c", "talker", json!({}))?;
    talker.take_floor()?;
    let (is_done, started) = (AtomicBool::new(false), Instant::now());
    let changes = std::thread::scope(|scope| {
        let talking = scope.spawn(|| {
            let outcome = (0..PACKETS).try_for_each(|sequence| {
                std::thread::sleep(Duration::from_millis(2));
                talker.say(&sink::voice(sequence, 0, None))
            });
            is_done.store(true, Ordering::Relaxed);
            outcome
        });
        let mut changes = 0;
        while !is_done.load(Ordering::Relaxed) {
            stage.call("c", json!({}), STEADY..STEADY + 100)?;
            (STEADY..STEADY + 100)
                .try_for_each(|index| stage.gateway.delete(&format!("/v1/calls/c/legs/{index}")))?;
            changes += 200;
        }
        talking.join().ok().context("the talker failed")?.map(|()| changes)
    })?;
    let rate = f64::from(changes) / started.elapsed().as_secs_f64();
    std::thread::sleep(Duration::from_millis(200));
    let off = (0..STEADY)
        .map(|listener| Ok(stage.sink.heard_by(listener)?.abs_diff(PACKETS.into())))
        .sum::<anyhow::Result<u64>>()?;
    println!(
        "\n{rate:.0} joins and leaves a second in mid-burst: {STEADY} others were sent {PACKETS} packets each, and {off} copies were lost or repeated."
    );
    Ok(())
}
