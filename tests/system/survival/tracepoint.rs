//! XDP on a kernel that does not run its tracing program.

use anyhow::Context;
use aya::maps::{Map, PerCpuArray};
use floorcast_plan::Counter;
use floorcast_plan::health::Hook;
use floorcast_rig::eventually;
use nix::sys::signal::SIGKILL;

use super::site::Site;
use crate::bed::{Plane, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on XDP {
        unreported_copies_leave_once_and_tc_takes_over,
    }
}

fn unreported_copies_leave_once_and_tc_takes_over(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    // Two whole bulks, and part of a third.
    let listeners = site.crowd(40)?;
    let talker = site.join("talker")?;
    talker.take_floor()?;
    // The successor's log tells where the pins are.
    site.restart(SIGKILL)?;
    let old = site.inherited().context("no pins were found")?;
    eventually("the earlier programs are gone", || Ok((!old.exists()).then_some(())))?;
    let counters: PerCpuArray<_, [u64; Counter::COUNT]> =
        Map::PerCpuArray(site.gateway.map("COUNTERS")?).try_into()?;

    // With the daemon gone, its pin alone keeps the program on the tracepoint.
    site.stop(SIGKILL)?;
    for generation in old.with_file_name("").read_dir()? {
        _ = std::fs::remove_file(generation?.path().join("link-sent"));
    }
    let count = |hook: Hook, counter: Counter| {
        let of_cpus = counters.get(&(hook as u32), 0)?;
        anyhow::Ok(of_cpus.iter().map(|own| own[counter as usize]).sum::<u64>())
    };
    eventually("TC makes the copies", || {
        relay(&talker, &listeners, &burst(1, 0..5))?;
        Ok((count(Hook::Tc, Counter::VoiceOut)? >= 1000).then_some(()))
    })?;
    assert!(count(Hook::Xdp, Counter::Unconfirmed)? >= 400);
    silent(&listeners)
}
