//! Copying in TC, with `bpf_clone_redirect`.
//!
//! The pump's frame crosses its veth pair twice a turn: out to [`tc_bounce`], and back through
//! [`tc_land`] to [`tc_pump`]. Passing through XDP makes it a new socket buffer, so no checksum
//! state, VLAN tag or owner of the packet that it began as is handed on to the copies.
//! Behind XDP, `xdp_pump` is at the far end, and bounces the frame only for the turns that are TC's.

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::generated::{bpf_clone_redirect, bpf_loop, bpf_redirect};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use floorcast_plan::headers::FrameMut;
use floorcast_plan::parse::Frame;
use floorcast_plan::pump::{TOKEN_LEN, Token};

use crate::frame::{Packet, Skb, Xdp};
use crate::ingress::{self, Outcome};
use crate::maps::{LINKS, LaneState, PUMP_IFINDEX};
use crate::pump::{self, Baton, Turn};

/// Where a frame's EtherType is.
const ETHER_TYPE: usize = 12;
const IPV4: [u8; 2] = [0x08, 0x00];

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

/// Has the frame land as IPv4, since its clones keep the protocol that it is given here. The
/// token's own type moves to where the IP version would be, so nothing takes it for a packet.
#[xdp]
fn tc_land(context: XdpContext) -> u32 {
    let mut packet = Xdp(context);
    let Some(types) = packet.bytes::<4>(ETHER_TYPE) else { return XDP_DROP };
    *types = [IPV4[0], IPV4[1], types[0], types[1]];
    XDP_PASS
}

#[inline(always)]
fn landed_token(packet: &Skb) -> Option<Token> {
    let [start @ .., _, _, high, low]: [u8; TOKEN_LEN + 2] = packet.read(0)?;
    let mut token = [0; TOKEN_LEN];
    token[..ETHER_TYPE].copy_from_slice(&start);
    token[ETHER_TYPE..].copy_from_slice(&[high, low]);
    Token::decode(&token)
}

/// On the near end of the pump's veth pair.
#[classifier]
fn tc_pump(context: TcContext) -> i32 {
    take_turn(Skb(context)).unwrap_or(TC_ACT_SHOT)
}

struct Cloning {
    packet: Skb,
    state: &'static mut LaneState,
    ifindex: u32,
}

#[inline(always)]
fn take_turn(mut packet: Skb) -> Option<i32> {
    let baton = Baton::resume(landed_token(&packet)?)?;
    let Turn { state, link } = baton.turn(&mut packet)?;
    // SAFETY: the kernel passed this context. One transmit queue a lane keeps a call in order.
    unsafe { (*packet.raw()).queue_mapping = baton.token().lane + 1 };
    let copies = state.lane.offered.count_ones();
    let mut cloning = Cloning { packet, state, ifindex: LINKS.get(link)?.ifindex.get() };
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

    let Cloning { packet, state, ifindex } = cloning;
    let unsent = state.lane.offered;
    if pump::address(state, packet).is_none() {
        return 0;
    }
    // SAFETY: the kernel passed this context, and no reference into the packet is alive.
    let status = unsafe { bpf_clone_redirect(packet.raw(), *ifindex, 0) };
    let lane = &mut state.lane;
    if FULL.contains(&status) {
        state.is_for_tc.set(1);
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
