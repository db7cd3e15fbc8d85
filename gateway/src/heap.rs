//! The allocator, and giving freed memory back to the system.
//!
//! glibc's `malloc_trim` holds each arena's lock while it works, so after a large import the
//! arbiter would wait tens of milliseconds for its next allocation. mimalloc gives pages back
//! while other threads go on allocating.

use std::ffi::c_long;
use std::time::Duration;

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t, mi_thread_init};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERVAL: Duration = Duration::from_secs(1);
/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// Pages that have been free for this long are given back by whichever thread next frees one.
/// That could be the arbiter, so the trim must always come first.
const PURGE_DELAY_MS: c_long = 86_400_000;

pub fn start_trimming() -> std::io::Result<()> {
    leave_pages_to_the_trim();
    let work = || {
        loop {
            std::thread::sleep(INTERVAL);
            trim();
        }
    };
    std::thread::Builder::new().name("heap".into()).spawn(work).map(drop)
}

fn leave_pages_to_the_trim() {
    // SAFETY: it stores one word, and the daemon has no other thread yet.
    unsafe { mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
}

fn trim() {
    // SAFETY: neither has preconditions. The second does nothing on a thread without the first.
    unsafe {
        mi_thread_init();
        mi_collect(true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_resident(address: usize) -> bool {
        let (page, mut state) = (address & !0xffff, 0);
        // SAFETY: it reads no memory, and writes one byte for the one page.
        unsafe { nix::libc::mincore(page as _, 1, &mut state) == 0 && state & 1 == 1 }
    }

    #[test]
    fn the_option_is_the_purge_delay() {
        // SAFETY: it reads one word. No other option has this default.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn a_trim_gives_back_what_lies_between_live_blocks() {
        let mut blocks: Vec<_> = (0..64).map(|_| vec![1_u8; 1 << 20]).collect();
        let middle = |block: &Vec<u8>| block[block.len() / 2..].as_ptr() as usize;
        let freed: Vec<_> = blocks.drain(1..63).map(|block| middle(&block)).collect();
        std::thread::spawn(trim).join().unwrap();
        // Other tests may have been given a few of them.
        assert!(freed.into_iter().filter(|&address| is_resident(address)).count() < 31);
        assert!(blocks.iter().map(middle).all(is_resident));
    }
}
