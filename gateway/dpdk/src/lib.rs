//! Safe access to DPDK's ports and buffers, from the one thread that started it. None of the types
//! can leave that thread, which is what lets DPDK work without locks.
#![cfg(feature = "link")]

mod burst;

use std::ffi::{CStr, CString};
use std::io;
use std::ptr::NonNull;

pub use burst::Burst;
use dpdk_sys as sys;

/// Enough for the rings of a port, and bursts in flight.
const BUFFERS_A_PORT: u32 = 8192;
/// Ethernet, a tag and a frame check sequence.
const FRAMING: u16 = 22;

/// The pool of buffers. It lives as long as the process.
#[derive(Debug, Clone, Copy)]
pub struct Pool(NonNull<sys::rte_mempool>);

/// A started port, with one queue each way.
#[derive(Debug)]
pub struct Port {
    id: u16,
    /// Whether it can send a frame that is in two buffers.
    pub can_chain: bool,
    _pool: Pool,
}

fn failure(what: &str, code: i32) -> io::Error {
    // SAFETY: for any code, DPDK returns a string that lasts until this thread's next call.
    let why = unsafe { CStr::from_ptr(sys::rte_strerror(code)) }.to_string_lossy();
    io::Error::other(format!("{what}: {why}"))
}

/// Starts DPDK with these EAL arguments, and a port for each of `mtus`. A process can do so once.
pub fn start(arguments: &[String], mtus: &[u16]) -> io::Result<(Pool, Vec<Port>)> {
    let words = ["floorcast"].into_iter().chain(arguments.iter().map(String::as_str));
    // DPDK keeps pointers to its arguments, so they are never freed.
    let words = words
        .map(|word| Ok(CString::new(word)?.into_raw()))
        .collect::<io::Result<Vec<_>>>()?
        .leak();
    // SAFETY: the arguments are valid strings for good, and a second call fails cleanly.
    if unsafe { sys::rte_eal_init(words.len() as i32, words.as_mut_ptr()) } < 0 {
        // SAFETY: this reads a thread-local value.
        return Err(failure("the EAL refused its arguments or this host", unsafe {
            sys::shim_errno()
        }));
    }
    // SAFETY: the EAL has started.
    let found = unsafe { sys::rte_eth_dev_count_avail() };
    if usize::from(found) != mtus.len() {
        return Err(io::Error::other(format!(
            "the EAL arguments give {found} port(s), and {} are needed",
            mtus.len()
        )));
    }
    let frame_len =
        mtus.iter().map(|mtu| mtu.saturating_add(FRAMING)).fold(2048, u16::max).min(u16::MAX - 256);
    // SAFETY: the EAL has started.
    let pool =
        NonNull::new(unsafe { sys::shim_pool(BUFFERS_A_PORT * u32::from(found) - 1, frame_len) });
    // SAFETY: this reads a thread-local value.
    let pool =
        Pool(pool.ok_or_else(|| failure("no memory for buffers", unsafe { sys::shim_errno() }))?);
    let ports = (0..).zip(mtus).map(|(id, &mtu)| {
        // SAFETY: the pool is valid, and DPDK checks the port's number.
        match unsafe { sys::shim_start(id, pool.0.as_ptr(), mtu) } {
            error @ ..0 => Err(failure(&format!("port {id} did not start"), -error)),
            chains => Ok(Port { id, can_chain: chains != 0, _pool: pool }),
        }
    });
    Ok((pool, ports.collect::<io::Result<_>>()?))
}

impl Port {
    /// Whether its link is up, as far as the driver says.
    pub fn is_up(&self) -> bool {
        // SAFETY: the port is started.
        unsafe { sys::shim_link_is_up(self.id) }
    }

    /// How many frames it has dropped because they were not read in time.
    pub fn missed(&self) -> u64 {
        // SAFETY: the port is started.
        unsafe { sys::shim_missed(self.id) }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: this is the only handle on the port.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}
