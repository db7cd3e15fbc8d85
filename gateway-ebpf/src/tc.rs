//! Copying in TC, with `bpf_clone_redirect`.
//!
//! The pump's frame crosses its veth pair twice a turn: out to [`tc_bounce`], and back through
//! [`tc_land`] to [`tc_pump`]. Passing through XDP makes it a new socket buffer, so no checksum
//! state, VLAN tag or owner of the packet that it began as is handed on to the copies.

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::generated::{bpf_clone_redirect, bpf_loop, bpf_redirect};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use floorcast_plan::pump::Lane;

use crate::frame::{Packet, Skb};
use crate::ingress::{self, Outcome};
use crate::maps::{LINKS, PUMP_IFINDEX};
use crate::pump::{self, Baton};

/// On each served interface.
#[classifier]
fn tc_ingress(context: TcContext) -> i32 {
    let mut packet = Skb(context);
    packet.expose_headers();
    match ingress::receive(&packet) {
        // The next filter, which may be another gateway's, gets its look.
        Outcome::Pass => TC_ACT_UNSPEC,
        // Not `TC_ACT_STOLEN`, which TCX takes to mean "next".
        Outcome::Done => TC_ACT_SHOT,
        Outcome::Queued(lane) => Baton::knock(lane)
            .and_then(|baton| send_round(&mut packet, baton))
            .unwrap_or(TC_ACT_SHOT),
    }
}

#[xdp]
fn tc_bounce(_: XdpContext) -> u32 {
    XDP_TX
}

/// A veth takes XDP frames only while it has a program.
#[xdp]
fn tc_land(_: XdpContext) -> u32 {
    XDP_PASS
}

/// On the near end of the pump's veth pair.
#[classifier]
fn tc_pump(context: TcContext) -> i32 {
    take_turn(Skb(context)).unwrap_or(TC_ACT_SHOT)
}

struct Cloning {
    packet: Skb,
    lane: &'static mut Lane,
    ifindex: u32,
}

#[inline(always)]
fn take_turn(mut packet: Skb) -> Option<i32> {
    let baton = Baton::resume(packet.token()?)?;
    let turn = baton.turn(&mut packet)?;
    // SAFETY: the kernel passed this context. One transmit queue a lane keeps a call in order.
    unsafe { (*packet.raw()).queue_mapping = baton.token().lane + 1 };
    let copies = turn.lane.offered.count_ones();
    let mut cloning =
        Cloning { packet, lane: turn.lane, ifindex: LINKS.get(turn.link)?.ifindex.get() };
    // SAFETY: the callback has the signature that the helper calls, and is given a `Cloning`.
    unsafe { bpf_loop(copies, clone_one as *mut c_void, (&raw mut cloning).cast(), 0) };
    send_round(&mut cloning.packet, baton)
}

/// Returns 1 to end the loop.
#[inline(never)]
extern "C" fn clone_one(_: u64, cloning: &mut Cloning) -> i64 {
    /// A full queue or ring, as Linux 6.1 and later kernels report it.
    const FULL: [i64; 3] = [NET_XMIT_DROP, -ENOBUFS, -ENOMEM];
    const NET_XMIT_DROP: i64 = 1;
    const ENOBUFS: i64 = 105;
    const ENOMEM: i64 = 12;

    let Cloning { packet, lane, ifindex } = cloning;
    let unsent = lane.offered;
    if pump::address(lane, packet, false).is_none() {
        return 0;
    }
    // SAFETY: the kernel passed this context, and no reference into the packet is alive.
    let status = unsafe { bpf_clone_redirect(packet.raw(), *ifindex, 0) };
    if FULL.contains(&status) {
        (lane.refused, lane.offered) = (unsent, 0);
        return 1;
    }
    // Among the rest is `NET_XMIT_CN`: the queue dropped this copy, or an earlier one in its place.
    if status == 0 {
        lane.taken += 1;
    } else {
        lane.failed += 1;
    }
    0
}

#[inline(always)]
fn send_round(packet: &mut Skb, baton: Baton) -> Option<i32> {
    packet.stamp(baton.token())?;
    // SAFETY: the helper only notes where the packet is to go.
    Some(unsafe { bpf_redirect(PUMP_IFINDEX.load(), 0) } as i32)
}
