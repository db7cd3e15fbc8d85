//! Finding out whether a device really sends what XDP redirects to it.
//!
//! Attaching proves only that it receives. A veth whose peer has neither XDP nor GRO, for one, drops
//! every redirected frame. So one datagram is sent, from the device's MAC address to itself, which
//! no other host accepts.

use std::time::{Duration, Instant};

use floorcast_plan::job::Envelope;
use floorcast_plan::tables::{Channel, Destination, NONE, pack_mac};
use floorcast_plan::{Counter, checksum};

use super::{Kernel, needs};
use crate::fast_path::FastPath;
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::{Doing, Unavailable};

const PAYLOAD: &[u8] = b"floorcast transmit probe";
const DISCARD_PORT: u16 = 9;
/// Many drivers reset the link when a program is attached.
const LINK_RESET: Duration = Duration::from_secs(10);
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
    let name = &device.name;
    if device.is_veth {
        return send_one(kernel, link, before)
            .then_some(())
            .ok_or_else(|| needs::deaf_peer(&device));
    }
    if !before.has_carrier {
        tracing::warn!("{name} has no carrier, so it is not known yet whether XDP can send on it");
        return Ok(());
    }
    let started = Instant::now();
    while !send_one(kernel, link, before) {
        if started.elapsed() > LINK_RESET {
            return Err(Unavailable(format!(
                "the driver of {name} does not send redirected frames; use tc"
            )));
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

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
        let counts = kernel.counts();
        [Counter::FloorOut, Counter::Refused].map(|counter| counts[counter as usize])
    };
    let (before, started) = (outcomes(kernel), Instant::now());
    kernel.lanes.submit(&envelope, PAYLOAD);
    while outcomes(kernel) == before && started.elapsed() < Duration::from_secs(2) {
        std::thread::sleep(Duration::from_millis(1));
    }

    call.first_row.set(NONE);
    masks.iter().for_each(|mask| mask.set(0));
    row.destinations[FLOOR][1].set(NONE);
    outcomes(kernel)[0] > before[0]
}
