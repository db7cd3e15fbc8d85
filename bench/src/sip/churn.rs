//! What calls leave behind. A leak shows as growth from one round to the next.

use std::time::{Duration, Instant};

use floorcast_rig::sip::{Call, calling};

use super::{Site, group, media};

const ROUNDS: u16 = 3;
const CALLS: u16 = 10_000;
/// Each is a group of two.
const AT_ONCE: u16 = 100;
/// A transaction is kept for 32 s, to answer repeats, and the heap is trimmed every second.
const SETTLING: Duration = Duration::from_secs(45);

pub fn run() -> anyhow::Result<()> {
    let groups = (0..AT_ONCE).map(|at| group(&format!("g{at}"), 2 * at..2 * at + 2));
    let mut site = Site::new(true, 2 * AT_ONCE, groups.collect())?;
    println!("\nCalls of two, set up and released: what is held {} s later\n", SETTLING.as_secs());
    println!("| calls | calls/s | UDP ports | descriptors | senders | kernel KiB | daemon KiB |");
    println!("|------:|--------:|----------:|------------:|--------:|-----------:|-----------:|");
    report(&site, 0, 0.0)?;
    for round in 1..=ROUNDS {
        let started = Instant::now();
        for first in (0..CALLS).step_by(AT_ONCE.into()) {
            cycle(&mut site, 2 * (first + CALLS * (round - 1)))?;
        }
        let rate = f64::from(CALLS) / started.elapsed().as_secs_f64();
        site.gateway.await_rest()?;
        std::thread::sleep(SETTLING);
        report(&site, round * CALLS, rate)?;
    }
    Ok(())
}

/// Every user joins, from an address that has not been seen, and then leaves.
fn cycle(site: &mut Site, first_address: u16) -> anyhow::Result<()> {
    for index in 0..2 * AT_ONCE {
        let (offer, info) = (media(first_address + index), calling(&format!("g{}", index / 2)));
        let invite = site.phone_of(index).invitation(&offer, &info);
        site.core.wire.send(&invite)?;
    }
    let mut calls: Vec<Call> = Vec::new();
    for accepted in successes(site, "INVITE")? {
        calls.push(site.core.acknowledge(&accepted)?);
    }
    for call in &mut calls {
        let bye = site.core.request_in(call, "BYE");
        site.core.wire.send(&bye)?;
    }
    successes(site, "BYE").map(drop)
}

/// Each user's 200.
fn successes(site: &mut Site, method: &str) -> anyhow::Result<Vec<floorcast_sip::Message>> {
    let mut by_call = std::collections::HashMap::new();
    while by_call.len() < usize::from(2 * AT_ONCE) {
        let response = site.core.wire.receive()?;
        anyhow::ensure!(response.status() < 300, "a request failed: {response:?}");
        if response.status() == 200 && response.method() == method {
            by_call.insert(response.header("Call-ID").map(str::to_owned), response);
        }
    }
    Ok(by_call.into_values().collect())
}

fn report(Site { gateway, .. }: &Site, calls: u16, rate: f64) -> anyhow::Result<()> {
    let (kernel, own) = gateway.memory()?;
    println!(
        "| {calls:>5} | {rate:>7.0} | {:>9} | {:>11} | {:>7} | {:>10} | {:>10} |",
        gateway.ports()?,
        std::fs::read_dir(format!("/proc/{}/fd", gateway.pid()))?.count(),
        gateway.senders()?,
        kernel >> 10,
        own >> 10,
    );
    Ok(())
}
