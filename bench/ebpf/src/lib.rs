//! The benchmark's listeners, which count its voice and drop it, and its ceiling.
//!
//! For any target but BPF this crate is empty.
#![cfg(target_arch = "bpf")]
#![no_std]

#[path = "../../src/marking.rs"]
mod marking;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, TC_ACT_OK, TC_ACT_SHOT};
use aya_ebpf::btf_maps::{DevMap, PerCpuArray};
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::marking::{FIRST_PORT, MAGIC, Mark, OFFSET, SAMPLES, TEAMS};

/// By team.
#[btf_map]
static TOTAL: PerCpuArray<u64, TEAMS> = PerCpuArray::new();
/// By listener.
#[btf_map]
static HEARD: PerCpuArray<u64, 65_536> = PerCpuArray::new();
/// By sample: the nanoseconds until its first copy came, and its latest.
#[btf_map]
static DELAYS: PerCpuArray<[u64; 2], SAMPLES> = PerCpuArray::new();
#[btf_map]
static FAN: DevMap<1> = DevMap::new();

#[xdp]
fn xdp_sink(context: XdpContext) -> u32 {
    if absorb(context.data(), context.data_end()) { XDP_DROP } else { XDP_PASS }
}

#[classifier]
fn tc_sink(context: TcContext) -> i32 {
    /// Ethernet, IPv6, UDP, and the payload to the end of the mark.
    const NEEDED: usize = 62 + OFFSET + size_of::<Mark>();
    // A packet socket's frames are not in the linear part.
    if context.data() + NEEDED > context.data_end() {
        _ = context.pull_data(context.len().min(NEEDED as u32));
    }
    if absorb(context.data(), context.data_end()) { TC_ACT_SHOT } else { TC_ACT_OK }
}

/// The most that XDP could do: a broadcast, with no lookup, no queue and no new headers.
#[xdp]
fn xdp_ceiling(context: XdpContext) -> u32 {
    let is_voice = marked(context.data(), context.data_end()).is_some();
    if is_voice { FAN.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_DROP) } else { XDP_PASS }
}

#[inline(always)]
fn read<T>(start: usize, end: usize, offset: usize) -> Option<T> {
    // SAFETY: the frame has these bytes, and any bytes are a value of the types read here.
    (start + offset + size_of::<T>() <= end)
        .then(|| unsafe { ((start + offset) as *const T).read_unaligned() })
}

/// The destination port and mark of a packet of the benchmark's.
#[inline(always)]
fn marked(start: usize, end: usize) -> Option<(u16, Mark)> {
    let in_udp_at = |udp: usize| {
        let mark = read::<Mark>(start, end, udp + 8 + OFFSET).filter(|mark| mark.magic == MAGIC)?;
        Some((u16::from_be(read(start, end, udp + 2)?), mark))
    };
    match u16::from_be(read(start, end, 12)?) {
        0x0800 => in_udp_at(34),
        0x86dd => in_udp_at(54),
        _ => None,
    }
}

#[inline(always)]
fn absorb(start: usize, end: usize) -> bool {
    let Some((port, mark)) = marked(start, end) else {
        // Floor messages for the listeners, who are in 198.19.0.0/16, are dropped uncounted.
        return read(start, end, 12) == Some(0x0800_u16.to_be())
            && read(start, end, 30) == Some([198_u8, 19]);
    };
    let counts = TOTAL
        .get_ptr_mut(mark.team.into())
        .zip(HEARD.get_ptr_mut(port.wrapping_sub(FIRST_PORT).into()));
    if let Some((total, heard)) = counts {
        // SAFETY: both values are this CPU's own.
        unsafe { (*total, *heard) = (*total + 1, *heard + 1) };
    }
    if mark.sent_at != 0
        && let Some(delays) = DELAYS.get_ptr_mut(mark.sample.into())
    {
        // SAFETY: the value is this CPU's own, and the helper has no preconditions.
        let ([first, last], delay) = unsafe { (&mut *delays, bpf_ktime_get_ns() - mark.sent_at) };
        (*first, *last) = (if *first == 0 { delay } else { *first }, delay);
    }
    true
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
