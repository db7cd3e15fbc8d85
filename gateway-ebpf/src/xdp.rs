//! Copying in native XDP.
//!
//! XDP cannot clone a frame, but it can broadcast one to a device map. A turn broadcasts to a map
//! that names the pump's veth once and the link once for each seat. [`xdp_copy`] runs on each of
//! the latter, just before the driver is called, and [`xdp_sent`] just after.
//!
//! No copy depends on [`xdp_sent`] having run. What XDP cannot send, the next turn sends with TC.

use core::ffi::c_void;

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::generated::bpf_loop;
use aya_ebpf::macros::{raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, XdpContext};
use floorcast_plan::bulk::BULK;
use floorcast_plan::pump::{CLONING_FAN, IDLE_FAN, fan_index};

use crate::frame::{Packet, Xdp};
use crate::ingress::{self, Outcome};
use crate::maps::{self, Addressed, Bulk, FANS, Scratch};
use crate::pump::{self, Baton, Turn};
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
    let Some(token) = packet.token() else { return XDP_DROP };
    if maps::is_for_tc(token.lane) {
        return XDP_TX;
    }
    Baton::resume(token).and_then(|baton| broadcast(&mut packet, baton)).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn broadcast(packet: &mut Xdp, baton: Baton) -> Option<u32> {
    // SAFETY: judging the packet is over. No driver is being called, so a bulk here went unanswered.
    unsafe { maps::scratch() }?.bulk.len = 0;
    let Turn { state, link } = baton.turn(packet)?;
    packet.stamp(baton.token())?;
    let lane = &state.lane;
    let fan = if lane.offered != 0 {
        if state.is_booked != 0 {
            // SAFETY: the turn has done with it.
            unsafe { maps::scratch() }?.quota.book(lane.offered, lane.baton);
        }
        fan_index(link, lane.offered.count_ones())
    } else if state.is_cramped != 0 {
        // A clone has a whole page. The frame itself comes round after it, with a stale baton.
        CLONING_FAN
    } else {
        IDLE_FAN
    };
    FANS.get(fan)?.redirect(0, BPF_F_BROADCAST.into()).ok()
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
    let state = unsafe { maps::lane(token.lane) }.filter(|own| own.lane.baton == token.baton)?;
    let seat = pump::address(state, packet)?;
    // SAFETY: this is the program's only use of it.
    let Scratch { bulk, quota, .. } = unsafe { maps::scratch() }?;
    if state.is_booked != 0 {
        quota.renew();
    }
    // A bulk that is still full went unanswered, and this copy begins the next.
    let place = opaque(bulk.len as usize) % BULK;
    bulk.copies[place] = Addressed { baton: token.baton, lane: token.lane, seat };
    bulk.len = place as u64 + 1;
    state.lane.unconfirmed += 1;
    Some(())
}

/// On the `xdp_devmap_xmit` tracepoint, the only place that tells how many frames a driver took.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
fn xdp_sent(context: RawTracePointContext) -> i32 {
    let (taken, error): (i32, i32) = (context.arg(2), context.arg(4));
    // SAFETY: this is the program's only use of it.
    let Some(Scratch { bulk, .. }) = (unsafe { maps::scratch() }) else { return 0 };
    let len = core::mem::take(&mut bulk.len).min(BULK as u64) as u32;
    let mut answer = Answer { bulk, taken: taken as u32, error: error.unsigned_abs() };
    // A plain loop takes the verifier longer than all the other programs together.
    // SAFETY: the callback has the signature that the helper calls, and is given an `Answer`.
    unsafe { bpf_loop(len, settle_one as *mut c_void, (&raw mut answer).cast(), 0) };
    0
}

/// What a driver did with a bulk.
struct Answer {
    bulk: &'static Bulk,
    /// It took so many copies, from the front.
    taken: u32,
    /// The `errno` that it gave for the rest, or 0 if its ring was full.
    error: u32,
}

#[inline(never)]
extern "C" fn settle_one(place: u64, answer: &mut Answer) -> i64 {
    let copy = &answer.bulk.copies[opaque(place as usize) % BULK];
    // SAFETY: the turn that made this copy is in progress, on this CPU. If it is over, and this
    // is the answer to somebody else's frames, only the baton is read.
    let state = unsafe { maps::lane(copy.lane) }.filter(|own| own.lane.baton == copy.baton);
    let Some(state) = state else { return 0 };
    let lane = &mut state.lane;
    lane.unconfirmed = lane.unconfirmed.saturating_sub(1);
    if (place as u32) < answer.taken {
        lane.taken += 1;
    } else if answer.error == 0 {
        lane.refused |= 1 << (copy.seat % 64);
    } else {
        state.rejected |= 1 << (copy.seat % 64);
        state.error = answer.error;
    }
    0
}
