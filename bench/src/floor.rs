//! The time from Floor Request to Floor Granted, on XDP.
//!
//! The daemon has one CPU and the clients another. A sample runs from just before the request is
//! sent to the kernel's time stamp on the arriving grant, so it leaves out only the client's own
//! waking up. Cases that are compared take turns.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, bail};
use floorcast_rig::Member;
use floorcast_wire::floor::{self, Kind, Message};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use serde_json::json;

use crate::stage::Stage;
use crate::{cpu, quantile, sink};

const ROUNDS: usize = 10;
const SAMPLES_A_ROUND: usize = 300;
const ACTIVE_CALLS: u16 = 1000;
const FLOOD_RATE: u32 = 100_000;
/// Between one burst's end and the next request: the other members' Floor Idle has gone by then.
const REST: Duration = Duration::from_millis(2);

pub fn run() -> anyhow::Result<()> {
    let stage = cpu::pinned(1..2, || Stage::new(&[]))?;
    println!(
        "\nFloor Request to Floor Granted on XDP: {} samples each\n",
        ROUNDS * SAMPLES_A_ROUND
    );
    println!("| case                                       | p50 µs | p99 µs | p99 vs first |");
    println!("|--------------------------------------------|-------:|-------:|-------------:|");
    // The counters tell where a message that never came was dropped.
    cpu::pinned(0..1, || measure(&stage))
        .with_context(|| format!("the gateway's status: {:?}", stage.gateway.get("/v1/status")))
}

fn measure(stage: &Stage) -> anyhow::Result<()> {
    let (small, large) = (prober(stage, "small", 0..9)?, prober(stage, "large", 1000..1999)?);
    // A queueing member's requests are the dearest: the kernel cannot answer them.
    stage.call("flooded", json!({}), 0..0)?;
    let (holder, flooder) = (
        stage.member("flooded", "holder", json!({}))?,
        stage.member("flooded", "flooder", json!({"queueing": true}))?,
    );
    holder.take_floor()?;
    let request = Message::new(Kind::Request, 1).encode();
    let flood = |_| Ok(flooder.floor.send_to(&request, flooder.gateway_floor).map(drop)?);

    let (mut samples, mut flood_rates) = ([const { Vec::new() }; 3], Vec::new());
    for _ in 0..ROUNDS {
        samples[0].extend(sample(&small)?);
        samples[1].extend(sample(&large)?);
        let (taken, rate) = under_load(FLOOD_RATE, flood, || sample(&small))?;
        samples[2].extend(taken);
        flood_rates.push(rate);
    }
    let first = quantile(&mut samples[0], 0.99);
    let row = |case: &str, samples: &mut [f64]| {
        let [p50, p99] = [0.5, 0.99].map(|share| quantile(samples, share));
        println!("| {case:<42} | {p50:>6.0} | {p99:>6.0} | {:>11.2}x |", p99 / first);
    };
    row("group of 10", &mut samples[0]);
    row("group of 1,000", &mut samples[1]);
    row(
        &format!("group of 10, a flood of {:.0}/s elsewhere", quantile(&mut flood_rates, 0.5)),
        &mut samples[2],
    );

    let talkers = (0..ACTIVE_CALLS)
        .map(|index| active_call(stage, index))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let packet = sink::voice(0, 0, None);
    let talk = |count: usize| talkers[count % talkers.len()].say(&packet);
    let (before, started) = (stage.sink.total(0)?, Instant::now());
    let all_rounds = || (0..ROUNDS).map(|_| sample(&small)).collect::<anyhow::Result<Vec<_>>>();
    let (taken, _) = under_load(50 * u32::from(ACTIVE_CALLS), talk, all_rounds)?;
    let copies = (stage.sink.total(0)? - before) as f64 / started.elapsed().as_secs_f64();
    row(&format!("group of 10, {ACTIVE_CALLS} calls at {copies:.0} copies/s"), &mut taken.concat());
    Ok(())
}

pub fn prober(stage: &Stage, call: &str, others: std::ops::Range<u16>) -> anyhow::Result<Member> {
    stage.call(call, json!({"max_floor_rate": 1_000_000}), others)?;
    timed(stage.member(call, "prober", json!({}))?)
}

/// Has the kernel note when each of a member's floor messages arrives.
pub fn timed(member: Member) -> anyhow::Result<Member> {
    setsockopt(&member.floor, sockopt::ReceiveTimestampns, &true)?;
    Ok(member)
}

/// A call of ten, one of whom has the floor.
fn active_call(stage: &Stage, index: u16) -> anyhow::Result<Member> {
    let (call, first) = (format!("active{index}"), 2000 + 9 * index);
    stage.call(&call, json!({}), first..first + 9)?;
    let talker = stage.member(&call, "talker", json!({}))?;
    talker.take_floor()?;
    Ok(talker)
}

/// One round of access times, in microseconds.
fn sample(prober: &Member) -> anyhow::Result<Vec<f64>> {
    (0..SAMPLES_A_ROUND).map(|_| access_time(prober)).collect()
}

/// Rests, and then takes the floor and gives it up. Returns the microseconds until the grant.
pub fn access_time(prober: &Member) -> anyhow::Result<f64> {
    std::thread::sleep(REST);
    let pressed = UNIX_EPOCH.elapsed()?;
    prober.press()?;
    let granted = arrival_of_grant(prober)?;
    prober.release()?;
    prober.expect(Kind::Idle)?;
    Ok(granted.saturating_sub(pressed).as_secs_f64() * 1e6)
}

fn arrival_of_grant(prober: &Member) -> anyhow::Result<Duration> {
    let (mut buffer, mut control) = ([0; 1500], nix::cmsg_space!(TimeSpec));
    loop {
        let mut slices = [IoSliceMut::new(&mut buffer)];
        let received = recvmsg::<()>(
            prober.floor.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::empty(),
        )
        .context("no grant came")?;
        let (len, stamp) = (received.bytes, received.cmsgs()?.next());
        match (floor::messages(&buffer[..len]).next().context("no message")??.kind, stamp) {
            (Kind::Granted, Some(ControlMessageOwned::ScmTimestampns(time))) => {
                return Ok(time.into());
            }
            (Kind::Idle, _) => {}
            (kind, _) => bail!("expected a grant with a time stamp, and got {}", kind.name()),
        }
    }
}

/// Runs `work` while another thread calls `send` `rate` times a second. Also returns the rate reached.
fn under_load<T>(
    rate: u32,
    send: impl Fn(usize) -> anyhow::Result<()> + Sync,
    work: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<(T, f64)> {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let (started, mut sent) = (Instant::now(), 0);
            while !is_done.load(Ordering::Relaxed) {
                let due = (started.elapsed().as_secs_f64() * f64::from(rate)) as usize;
                (sent..due.min(sent + 1000)).try_for_each(&send)?;
                sent = due.min(sent + 1000);
                std::thread::sleep(Duration::from_micros(50));
            }
            anyhow::Ok(sent as f64 / started.elapsed().as_secs_f64())
        });
        let outcome = work();
        is_done.store(true, Ordering::Relaxed);
        Ok((outcome?, load.join().ok().context("the load thread failed")??))
    })
}
