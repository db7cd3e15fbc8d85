//! The atomic exchanges that `core` does not offer for BPF. Both are full barriers.

use core::arch::asm;

use floorcast_plan::Long;

/// Stores `new` and returns what was there.
#[inline(always)]
pub fn swap(cell: &Long, mut new: u64) -> u64 {
    // SAFETY: the instruction touches only the aligned word that the reference covers.
    unsafe {
        asm!("{new} = xchg_64({cell} + 0, {new})", new = inout(reg) new, cell = in(reg) cell.0.get())
    };
    new
}

/// Stores `new` if `expected` is there, and returns whether it was.
#[inline(always)]
pub fn replace(cell: &Long, expected: u64, new: u64) -> bool {
    let found: u64;
    // SAFETY: as in `swap`.
    unsafe {
        asm!(
            "r0 = cmpxchg_64({cell} + 0, r0, {new})",
            cell = in(reg) cell.0.get(),
            new = in(reg) new,
            inout("r0") expected => found,
        );
    }
    found == expected
}
