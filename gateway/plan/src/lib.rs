//! The forwarding plan, and the packet logic that every data plane shares.
//!
//! The daemon writes the plan into [`tables`]. A data plane reads a packet with [`parse`], finds
//! its sender and judges it with [`admit`], picks listeners with [`select`], and makes each copy
//! with [`rewrite`] and [`headers`]. All of that compiles for the host and for BPF, so it has no
//! allocation, no unbounded loop and no path to a panic.
#![no_std]
#![deny(unsafe_code)]

pub mod admit;
pub mod bulk;
mod cell;
pub mod checksum;
mod counter;
pub mod headers;
pub mod health;
pub mod job;
pub mod layer;
pub mod mix;
pub mod notice;
pub mod parse;
pub mod pump;
pub mod rewrite;
pub mod select;
pub mod tables;

pub use cell::{Long, Word};
pub use counter::Counter;

/// Nanoseconds in a millisecond.
pub const MILLISECOND: u64 = 1_000_000;

/// Whether to offer a copy again to a queue that has taken nothing for `stalled_for`, when the
/// packet arrived `age` ago. The allowance is 200 ms and halves with each 250 ms of age, so a link
/// that is too slow holds up the packets behind it only so long. Both are in nanoseconds.
#[inline(always)]
pub fn is_worth_retrying(age: u64, stalled_for: u64) -> bool {
    stalled_for <= (200 * MILLISECOND) >> (age / (250 * MILLISECOND)).min(63)
}

/// The `N` bytes of `bytes` from `AT` on.
#[inline(always)]
fn at<const AT: usize, const N: usize, const LEN: usize>(bytes: &[u8; LEN]) -> [u8; N] {
    const { assert!(AT + N <= LEN) };
    let mut part = [0; N];
    part.copy_from_slice(&bytes[AT..AT + N]);
    part
}

/// Writes `part` into `bytes` from `AT` on.
#[inline(always)]
fn put<const AT: usize, const N: usize, const LEN: usize>(bytes: &mut [u8; LEN], part: [u8; N]) {
    const { assert!(AT + N <= LEN) };
    bytes[AT..AT + N].copy_from_slice(&part);
}
