//! Copying in native XDP.
//!
//! XDP cannot clone a frame, but it can broadcast one to a device map. A turn broadcasts to a map
//! that names the pump's veth once and the link once for each seat. [`xdp_copy`] runs on each of
//! the latter, just before the driver is called, and [`xdp_sent`] just after.
//!
//! A kernel may skip a tracing program, so no copy depends on [`xdp_sent`] having run.

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::{raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, XdpContext};
use floorcast_plan::pump::{IDLE_FAN, fan_index};

use crate::frame::{Packet, Xdp};
use crate::ingress::{self, Outcome};
use crate::maps::{self, Addressed, BULK, FANS};
use crate::pump::{self, Baton};
use crate::verifier::opaque;

/// On each served interface. If the lane is idle, the packet itself takes the first turn.
#[xdp(frags)]
fn xdp_ingress(context: XdpContext) -> u32 {
    let mut packet = Xdp(context);
    match ingress::receive(&packet) {
        Outcome::Pass => XDP_PASS,
        Outcome::Done => XDP_DROP,
        Outcome::Queued(lane) => {
            Baton::knock(lane).and_then(|baton| broadcast(&mut packet, baton)).unwrap_or(XDP_DROP)
        }
    }
}

/// On the far end of the pump's veth pair.
#[xdp]
fn xdp_pump(context: XdpContext) -> u32 {
    let mut packet = Xdp(context);
    packet
        .token()
        .and_then(Baton::resume)
        .and_then(|baton| broadcast(&mut packet, baton))
        .unwrap_or(XDP_DROP)
}

/// The last entry of a map gets the original frame. A turn that is deferred for want of room
/// therefore makes one spare copy, so that the frame that comes round is a clone, with a whole page.
#[inline(always)]
fn broadcast(packet: &mut Xdp, baton: Baton) -> Option<u32> {
    // SAFETY: judging the packet is over. No driver is being called, so a bulk here went unanswered.
    unsafe { maps::scratch() }?.bulk.len = 0;
    let turn = baton.turn(packet)?;
    packet.stamp(baton.token())?;
    let is_idle = turn.lane.offered | turn.lane.deferred == 0;
    let fan = FANS.get(if is_idle {
        IDLE_FAN
    } else {
        fan_index(turn.link, turn.lane.offered.count_ones())
    })?;
    fan.redirect(0, BPF_F_BROADCAST.into()).ok()
}

/// On each copy. All copies of a turn pass here before the frame that comes round is received.
#[xdp(map = "devmap")]
fn xdp_copy(context: XdpContext) -> u32 {
    address(&mut Xdp(context)).map_or(XDP_DROP, |()| XDP_PASS)
}

#[inline(always)]
fn address(packet: &mut Xdp) -> Option<()> {
    let token = packet.token()?;
    // SAFETY: the frame is a copy of the one that holds the baton, on the same CPU. If that was
    // given up for lost meanwhile, only the baton is read.
    let lane = unsafe { maps::lane(token.lane) }.filter(|lane| lane.baton == token.baton)?;
    let seat = pump::address(lane, packet, true)?;
    // SAFETY: this is the program's only use of it.
    let bulk = &mut unsafe { maps::scratch() }?.bulk;
    // A bulk that is still full went unanswered, and this copy begins the next.
    let place = opaque(bulk.len as usize) % BULK;
    bulk.copies[place] = Addressed { baton: token.baton, lane: token.lane, seat };
    bulk.len = place as u64 + 1;
    lane.unconfirmed += 1;
    Some(())
}

/// On the `xdp_devmap_xmit` tracepoint, the only place that tells how many frames a driver took.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
fn xdp_sent(context: RawTracePointContext) -> i32 {
    let (taken, error): (i32, i32) = (context.arg(2), context.arg(4));
    // SAFETY: this is the program's only use of it.
    let Some(scratch) = (unsafe { maps::scratch() }) else { return 0 };
    let bulk = &mut scratch.bulk;
    let len = core::mem::take(&mut bulk.len);
    for (place, copy) in (0..len).zip(&bulk.copies[..BULK]) {
        // SAFETY: the turn that made this copy is in progress, on this CPU. If it is over, and this
        // is the answer to somebody else's frames, only the baton is read.
        let lane = unsafe { maps::lane(copy.lane) }.filter(|lane| lane.baton == copy.baton);
        let Some(lane) = lane else { continue };
        lane.unconfirmed = lane.unconfirmed.saturating_sub(1);
        if place < taken as u64 {
            lane.taken += 1;
        } else if error == 0 {
            lane.refused |= 1 << (copy.seat % 64);
        } else {
            lane.failed += 1;
        }
    }
    0
}
