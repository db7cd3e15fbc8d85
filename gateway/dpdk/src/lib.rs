//! Safe access to DPDK's ports and buffers, from the one thread that started it. Only a [`Monitor`]
//! can leave that thread, which is what lets DPDK work without locks.
#![cfg(feature = "link")]

mod burst;
mod port;

use std::ffi::{CStr, CString};
use std::io;
use std::ptr::NonNull;

pub use burst::Burst;
use dpdk_sys as sys;
pub use port::{Monitor, Port, Reading};

/// Enough for the rings of a port, and bursts in flight.
const BUFFERS_A_PORT: u32 = 8192;
/// Ethernet, two tags and a frame check sequence.
const FRAMING: u16 = 26;
/// With its framing and DPDK's headroom, it still fits a buffer's 16-bit length.
const LARGEST_MTU: u16 = 64_000;

/// The pool of buffers. It lives as long as the process.
#[derive(Debug, Clone, Copy)]
pub struct Pool(NonNull<sys::rte_mempool>);

fn failure(what: &str, code: i32) -> io::Error {
    // SAFETY: for any code, DPDK returns a string that lasts until this thread's next call.
    let why = unsafe { CStr::from_ptr(sys::rte_strerror(code)) }.to_string_lossy();
    io::Error::other(format!("{what}: {why}"))
}

/// Starts DPDK with these EAL arguments, and a port for each of `mtus`. A process can do so once.
pub fn start(arguments: &[String], mtus: &[u16]) -> io::Result<(Pool, Vec<Port>)> {
    start_in_order(arguments, mtus, &[], true)
}

/// The same, with the ports that `order` names first and in that order. Without `may_chain`, none
/// sends a frame that is in two buffers, and some drivers are faster for that.
pub fn start_in_order(
    arguments: &[String],
    mtus: &[u16],
    order: &[String],
    may_chain: bool,
) -> io::Result<(Pool, Vec<Port>)> {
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
    // Drivers round a buffer's size down to whole kilobytes.
    let room = |mtu: &u16| (mtu.min(&LARGEST_MTU) + FRAMING).next_multiple_of(1024);
    let frame_len = mtus.iter().map(room).fold(2048, u16::max);
    // SAFETY: the EAL has started.
    let pool =
        NonNull::new(unsafe { sys::shim_pool(BUFFERS_A_PORT * u32::from(found) - 1, frame_len) });
    // SAFETY: this reads a thread-local value.
    let pool =
        Pool(pool.ok_or_else(|| failure("no memory for buffers", unsafe { sys::shim_errno() }))?);
    // SAFETY: the EAL has started.
    unsafe { sys::shim_start_timers() };
    // DPDK numbers PCI ports by their addresses.
    let mut ids: Vec<u16> = (0..found).collect();
    ids.sort_by_cached_key(|&id| {
        let name = name_of(id);
        order.iter().position(|device| Some(device) == name.as_ref()).unwrap_or(usize::MAX)
    });
    let ports = ids.into_iter().zip(mtus).map(|(id, &mtu)| Port::start(id, pool, mtu, may_chain));
    Ok((pool, ports.collect::<io::Result<_>>()?))
}

fn name_of(port: u16) -> Option<String> {
    let mut name = [0_u8; 128];
    // SAFETY: the shim is told the buffer's length, and DPDK checks the port's number.
    unsafe { sys::shim_name(port, name.as_mut_ptr().cast(), name.len()) }.then_some(())?;
    Some(CStr::from_bytes_until_nul(&name).ok()?.to_string_lossy().into())
}

impl Pool {
    /// Runs the drivers' timers that are due. Call it several times a second.
    pub fn run_timers(self) {
        // SAFETY: a pool shows that the EAL and its timers have started, on this thread.
        unsafe { sys::shim_run_timers() };
    }
}
