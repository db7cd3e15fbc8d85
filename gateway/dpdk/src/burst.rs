//! A handful of frames, received or to be sent.

use std::ops::Range;
use std::ptr::null_mut;

use dpdk_sys as sys;

use crate::{Pool, Port};

/// Up to [`Burst::MOST`] frames, which it owns.
#[derive(Debug)]
pub struct Burst {
    buffers: [*mut sys::rte_mbuf; Self::MOST],
    bytes: [*mut u8; Self::MOST],
    lens: [u16; Self::MOST],
    /// The entries that are ours.
    held: Range<usize>,
    has_tails: bool,
}

impl Default for Burst {
    fn default() -> Self {
        Self {
            buffers: [null_mut(); _],
            bytes: [null_mut(); _],
            lens: [0; _],
            held: 0..0,
            has_tails: false,
        }
    }
}

impl Burst {
    /// The most frames of a burst.
    pub const MOST: usize = 64;

    /// How many frames it holds.
    pub fn len(&self) -> usize {
        self.held.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// Replaces its frames with those that have arrived.
    pub fn receive(&mut self, port: &Port) {
        self.reset();
        if !port.is_running.get() {
            return;
        }
        let (buffers, bytes, lens) =
            (self.buffers.as_mut_ptr(), self.bytes.as_mut_ptr(), self.lens.as_mut_ptr());
        // SAFETY: the port is started, and the arrays have room for `MOST`.
        self.held.end =
            unsafe { sys::shim_receive(port.id, buffers, bytes, lens, Self::MOST as u16) }.into();
    }

    /// Replaces its frames with `count` of `len` bytes, which hold whatever they last did. If the
    /// pool cannot give them, it is left empty.
    pub fn allocate(&mut self, pool: Pool, count: usize, len: usize) {
        self.reset();
        let Some(len) = u16::try_from(len).ok().filter(|_| count <= Self::MOST) else { return };
        // SAFETY: the pool is valid, and the arrays have room for `count`.
        if unsafe {
            sys::shim_allocate(
                pool.0.as_ptr(),
                self.buffers.as_mut_ptr(),
                self.bytes.as_mut_ptr(),
                count as u16,
                len,
            )
        } {
            self.lens[..count].fill(len);
            self.held.end = count;
        }
    }

    /// The frames' bytes, less any shared tail.
    pub fn frames(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let places = self.bytes[self.held.clone()].iter().zip(&self.lens[self.held.clone()]);
        // SAFETY: each buffer is ours alone and has that many bytes, in memory that was mapped zeroed.
        places.map(|(&bytes, &len)| unsafe { std::slice::from_raw_parts_mut(bytes, len.into()) })
    }

    /// Ends every frame with `tail`, which is stored once. Returns `false`, and changes nothing, if
    /// the pool has no room or the frames have a tail already.
    pub fn share(&mut self, pool: Pool, tail: &[u8]) -> bool {
        let mut shared = Self::default();
        shared.allocate(pool, 1, tail.len());
        let Some(bytes) = shared.frames().next().filter(|_| !self.has_tails) else { return false };
        bytes.copy_from_slice(tail);
        let held = &mut self.buffers[self.held.clone()];
        // SAFETY: the frames and the tail are ours, and nothing writes the tail from here on.
        unsafe { sys::shim_share(held.as_mut_ptr(), held.len() as u16, shared.buffers[0]) };
        self.has_tails = true;
        true
    }

    /// Sends as many as the port takes, from the front, and returns how many that was.
    pub fn send(&mut self, port: &Port) -> usize {
        if !port.is_running.get() {
            return 0;
        }
        let held = &mut self.buffers[self.held.clone()];
        // SAFETY: the port is started and the frames are ours; those taken are given up below.
        let taken =
            usize::from(unsafe { sys::shim_send(port.id, held.as_mut_ptr(), held.len() as u16) });
        self.held.start += taken;
        taken
    }

    /// Frees all but the first `len` frames.
    pub fn truncate(&mut self, len: usize) {
        let end = self.held.start + len.min(self.len());
        let surplus = &mut self.buffers[end..self.held.end];
        if !surplus.is_empty() {
            // SAFETY: the frames are ours, and are given up below.
            unsafe { sys::shim_free(surplus.as_mut_ptr(), surplus.len() as u16) };
        }
        self.held.end = end;
    }

    fn reset(&mut self) {
        self.truncate(0);
        (self.held, self.has_tails) = (0..0, false);
    }
}

impl Drop for Burst {
    fn drop(&mut self) {
        self.truncate(0);
    }
}
