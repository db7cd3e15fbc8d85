//! Finding out whether a device really sends what XDP redirects to it.
//!
//! Attaching proves only that it receives. A veth whose peer has neither XDP nor GRO, for one, drops
//! every redirected frame. Others have a ring for some CPUs only. So each CPU sends one datagram,
//! from the device's MAC address to itself, which no other host accepts.

use std::time::{Duration, Instant};

use floorcast_plan::health::Hook;
use floorcast_plan::job::Envelope;
use floorcast_plan::tables::{Channel, Destination, NONE, pack_mac};
use floorcast_plan::{Counter, checksum};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::{Kernel, needs};
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::watch::why_xdp_cannot_send;
use crate::{Doing, Unavailable};

const PAYLOAD: &[u8] = b"floorcast transmit probe";
const DISCARD_PORT: u16 = 9;
/// Many drivers reset the link when a program is attached.
const LINK_RESET: Duration = Duration::from_secs(10);
/// Once one CPU has sent, the reset is all but over.
const RESET_ENDS: Duration = Duration::from_secs(1);
/// The records that the probe borrows, before any are in use.
const RECORD: u32 = 1;
const FLOOR: usize = Channel::Floor as usize;

pub fn transmit(
    kernel: &mut Kernel,
    netlink: &mut Netlink,
    link: u32,
    before: &Interface,
) -> Result<(), Unavailable> {
    let device = Interface::by_index(netlink, before.carrier_index()).doing("read an interface")?;
    if !before.has_carrier && !device.is_veth {
        return Ok(());
    }
    // On a thread of its own, so that no other inherits its affinity.
    std::thread::scope(|scope| {
        let probe = std::thread::Builder::new().name("probe".into());
        let probe = probe.spawn_scoped(scope, || send_from_each_cpu(kernel, link, before, &device));
        probe.doing("start a thread")?.join().unwrap_or_else(|why| std::panic::resume_unwind(why))
    })
}

/// The daemon's own messages are copied on whichever CPU it runs on. A CPU that it may not use is
/// proven by the first packet that arrives there.
fn send_from_each_cpu(
    kernel: &mut Kernel,
    link: u32,
    interface: &Interface,
    device: &Interface,
) -> Result<(), Unavailable> {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread).doing("list the CPUs")?;
    let mut patience = if device.is_veth { Duration::ZERO } else { LINK_RESET };
    for cpu in (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)) {
        let mut only = CpuSet::new();
        // If the CPU has gone offline, or the move is forbidden, another sends once more.
        _ = only.set(cpu).and_then(|()| sched_setaffinity(this_thread, &only));
        let started = Instant::now();
        while !send_one(kernel, link, interface) {
            if started.elapsed() >= patience {
                let why = why_xdp_cannot_send(&kernel.memory.links.at(link).health, device);
                return Err(why.unwrap_or_else(|| needs::no_redirect(device)));
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        patience = patience.min(RESET_ENDS);
    }
    Ok(())
}

/// Returns whether XDP sent it, and not TC in its place.
fn send_one(kernel: &mut Kernel, link: u32, interface: &Interface) -> bool {
    let memory = kernel.memory.clone();
    let (call, row, to) =
        (memory.calls.at(RECORD), memory.rows.at(RECORD), memory.destinations.at(RECORD));
    let masks = [&row.listening[FLOOR], &row.reachable[FLOOR], &row.on_wire[FLOOR]];
    to.mac.set(pack_mac(interface.mac));
    to.ports.set(Destination::pack_ports(DISCARD_PORT, DISCARD_PORT));
    row.destinations[FLOOR][1].set(RECORD);
    masks.iter().for_each(|mask| mask.set(0b10));
    row.link.set(link);
    call.first_row.set(RECORD);

    let envelope = Envelope {
        at: crate::now().0,
        call: RECORD,
        len: PAYLOAD.len() as u32,
        sum: checksum::of_bytes(PAYLOAD).into(),
        channel: FLOOR as u8,
        ..Envelope::default()
    };
    let outcomes = |kernel: &Kernel| {
        let [xdp, tc] = [Hook::Xdp, Hook::Tc].map(|hook| kernel.counts_of(hook));
        let (sent, refused) = (Counter::FloorOut as usize, Counter::Refused as usize);
        [xdp[sent], xdp[refused] + tc[sent] + tc[refused]]
    };
    let (before, started) = (outcomes(kernel), Instant::now());
    kernel.lanes.submit(&envelope, PAYLOAD);
    while outcomes(kernel) == before && started.elapsed() < Duration::from_secs(2) {
        std::thread::sleep(Duration::from_micros(200));
    }

    call.first_row.set(NONE);
    masks.iter().for_each(|mask| mask.set(0));
    row.destinations[FLOOR][1].set(NONE);
    outcomes(kernel)[0] > before[0]
}
