//! Bounds in a form that the verifier can follow, back to that of Linux 6.1.

use core::arch::asm;

/// Returns `value`, but keeps the compiler from using what it knows about it. A bounds check that
/// follows is then really made, on the register that is used, as the verifier needs.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the move changes nothing. It is there because the kernel refuses line information
    // for an empty statement.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack, preserves_flags)) };
    value
}

/// `len`, if it is from 1 to `most`, as a size for a helper.
#[inline(always)]
pub fn bounded(len: usize, most: usize) -> Option<u32> {
    let less_one = opaque(len.wrapping_sub(1));
    (less_one < most).then(|| opaque(less_one) as u32 + 1)
}
