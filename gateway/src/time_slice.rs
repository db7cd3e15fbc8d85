//! Asking the scheduler to run the arbiter as soon as it wakes.
//!
//! Otherwise it may wait a few milliseconds for a thread that is busy with an import. Since Linux
//! 6.12 a thread with a shorter time slice preempts one with a longer. That takes no privilege and
//! gives it no more of the CPU; earlier kernels ignore the request.

use std::io;

use nix::errno::Errno;
use nix::libc::{self, sched_attr};

const SLICE_NS: u64 = 300_000;

/// For the calling thread. Its nice value stays, and so does any other policy that it was given.
pub fn shorten() -> io::Result<()> {
    let present = attributes()?;
    if present.sched_policy != libc::SCHED_OTHER.cast_unsigned() {
        return Ok(());
    }
    let wanted = sched_attr { sched_runtime: SLICE_NS, ..present };
    // SAFETY: the kernel only reads the structure, whose size it has filled in itself.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const wanted, 0) })?;
    Ok(())
}

fn attributes() -> io::Result<sched_attr> {
    // SAFETY: its fields are all integers.
    let mut attributes: sched_attr = unsafe { std::mem::zeroed() };
    let (place, size) = (&raw mut attributes, size_of::<sched_attr>());
    // SAFETY: the kernel writes no more than `size` bytes there.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, place, size, 0) })?;
    Ok(attributes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_slice_changes() {
        let check = || {
            // SAFETY: it takes no pointer. On Linux it is for this thread alone.
            unsafe { libc::nice(1) };
            let before = attributes().unwrap();
            shorten().unwrap();
            let after = attributes().unwrap();
            assert_eq!(
                (after.sched_policy, after.sched_nice),
                (before.sched_policy, before.sched_nice)
            );
            // A kernel that has no such slices reports none.
            assert_eq!(after.sched_runtime, if before.sched_runtime == 0 { 0 } else { SLICE_NS });
        };
        std::thread::spawn(check).join().unwrap();
    }
}
