//! The benchmark's listeners: programs that count UDP to 198.19.0.0/16, by address, and drop it.
//!
//! For any target but BPF this crate is empty.
#![cfg(target_arch = "bpf")]
#![no_std]

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{TC_ACT_OK, TC_ACT_SHOT};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

/// The port of voice. Floor messages go to another, and are dropped uncounted.
const VOICE_PORT: u16 = 5004;

#[btf_map]
static TOTAL: PerCpuArray<u64, 1> = PerCpuArray::new();
/// By the low half of the listener's address.
#[btf_map]
static HEARD: PerCpuArray<u64, 65_536> = PerCpuArray::new();

#[xdp]
fn xdp_sink(context: XdpContext) -> u32 {
    if absorb(context.data(), context.data_end()) { XDP_DROP } else { XDP_PASS }
}

#[classifier]
fn tc_sink(context: TcContext) -> i32 {
    if absorb(context.data(), context.data_end()) { TC_ACT_SHOT } else { TC_ACT_OK }
}

#[inline(always)]
fn absorb(start: usize, end: usize) -> bool {
    const HEADERS: usize = 42;
    if start + HEADERS > end {
        return false;
    }
    // SAFETY: the frame has these bytes.
    let frame = unsafe { &*(start as *const [u8; HEADERS]) };
    let word = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
    if word(12) != 0x0800 || frame[23] != 17 || word(30) != u16::from_be_bytes([198, 19]) {
        return false;
    }
    if word(36) == VOICE_PORT
        && let (Some(total), Some(heard)) =
            (TOTAL.get_ptr_mut(0), HEARD.get_ptr_mut(word(32).into()))
    {
        // SAFETY: both values are this CPU's own.
        unsafe { (*total, *heard) = (*total + 1, *heard + 1) };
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
