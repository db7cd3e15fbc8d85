//! The kernel programs. `docs/architecture.md` explains how they fit together.
//!
//! [`ingress`] judges a packet and queues it on its call's lane. [`pump`] decides what a lane does
//! next, one row of listeners a turn. [`xdp`] and [`tc`] are the two ways to make the copies.
//! TC also stands behind XDP, and does what [`review`] and [`health`] find that it cannot.
//!
//! For any target but BPF this crate is empty.
#![cfg(target_arch = "bpf")]
#![no_std]
#![feature(asm_experimental_arch)]

mod atomic;
mod frame;
mod health;
mod ingress;
mod maps;
mod pump;
mod review;
mod tc;
mod verifier;
mod xdp;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
