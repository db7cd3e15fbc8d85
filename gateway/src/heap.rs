//! Giving freed memory back to the system.
//!
//! glibc shrinks a heap only from its top, so one live block above a busy hour's calls would keep
//! all their memory resident.

use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(10);

pub fn start_trimming() -> std::io::Result<()> {
    let work = || {
        loop {
            std::thread::sleep(INTERVAL);
            // SAFETY: it takes each arena's lock, and touches only blocks that are free.
            unsafe { nix::libc::malloc_trim(0) };
        }
    };
    std::thread::Builder::new().name("heap".into()).spawn(work).map(drop)
}
