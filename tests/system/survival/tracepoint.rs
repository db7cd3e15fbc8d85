//! XDP on a kernel that does not run its tracing program.

use anyhow::Context;
use aya::maps::{Map, PerCpuArray};
use floorcast_plan::Counter;
use floorcast_rig::eventually;
use nix::sys::signal::SIGKILL;

use super::site::Site;
use crate::bed::{Plane, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on XDP {
        copies_that_the_kernel_does_not_report_leave_once_and_are_counted,
    }
}

fn copies_that_the_kernel_does_not_report_leave_once_and_are_counted(plane: Plane) -> Outcome {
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
    eventually("copies go unconfirmed", || {
        relay(&talker, &listeners, &burst(1, 0..5))?;
        let of_cpus = counters.get(&0, 0)?;
        let unconfirmed: u64 = of_cpus.iter().map(|own| own[Counter::Unconfirmed as usize]).sum();
        Ok((unconfirmed >= 1000).then_some(()))
    })?;
    silent(&listeners)
}
