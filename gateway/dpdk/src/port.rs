//! A port: starting it, starting it again after a reset, and watching it from another thread.

use std::cell::Cell;
use std::io;
use std::sync::{Arc, Mutex, PoisonError, TryLockError};

use dpdk_sys as sys;

use crate::{Pool, failure};

/// A started port, with one queue each way.
#[derive(Debug)]
pub struct Port {
    pub(crate) id: u16,
    /// Whether it can send a frame that is in two buffers.
    pub can_chain: bool,
    /// False from a reset until it has started again.
    pub(crate) is_running: Cell<bool>,
    pool: Pool,
    mtu: u16,
    monitor: Monitor,
}

/// Reads a port's state from any thread.
#[derive(Debug, Clone)]
pub struct Monitor {
    id: u16,
    /// Whether the port is started. It is held around every call but those that move frames, since
    /// drivers take one such call at a time.
    control: Arc<Mutex<bool>>,
}

/// How a port is doing.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    /// Whether its link is up, as far as the driver says.
    pub is_up: bool,
    /// How many frames it has dropped because they were not read in time.
    pub missed: u64,
}

impl Monitor {
    /// `None` while the port is not started. This may block for seconds.
    pub fn read(&self) -> Option<Reading> {
        let is_started = self.control.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is started, and the lock keeps it so.
        is_started.then(|| unsafe {
            Reading { is_up: sys::shim_link_is_up(self.id), missed: sys::shim_missed(self.id) }
        })
    }
}

/// Returns whether the port chains buffers.
fn start(id: u16, pool: Pool, mtu: u16, may_chain: bool) -> io::Result<bool> {
    // SAFETY: the pool is valid, and DPDK checks the port's number.
    match unsafe { sys::shim_start_port(id, pool.0.as_ptr(), mtu, may_chain) } {
        error @ ..0 => Err(failure(&format!("port {id} did not start"), -error)),
        chains => Ok(chains != 0),
    }
}

impl Port {
    pub(crate) fn start(id: u16, pool: Pool, mtu: u16, may_chain: bool) -> io::Result<Self> {
        let can_chain = start(id, pool, mtu, may_chain)?;
        let monitor = Monitor { id, control: Arc::new(Mutex::new(true)) };
        Ok(Self { id, can_chain, is_running: Cell::new(true), pool, mtu, monitor })
    }

    /// A way to watch it without holding up the thread that polls it.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Whether its link is up, as far as the driver says.
    pub fn is_up(&self) -> bool {
        self.monitor.read().is_some_and(|reading| reading.is_up)
    }

    /// How many frames it has dropped because they were not read in time.
    pub fn missed(&self) -> u64 {
        self.monitor.read().map_or(0, |reading| reading.missed)
    }

    /// The MAC address that it receives for and must send from; `None` for a virtual device, which
    /// takes any.
    pub fn mac(&self) -> Option<[u8; 6]> {
        let mut mac = [0; 6];
        // SAFETY: the shim writes six bytes, and asks the driver nothing.
        unsafe { sys::shim_mac(self.id, mac.as_mut_ptr()) }.then_some(mac)
    }

    /// Whether it is a real port that drops multicast, and with that IPv6's neighbour solicitations.
    pub fn filters_multicast(&self) -> bool {
        // SAFETY: these read flags of a started port, and ask the driver nothing.
        let modes = unsafe {
            [sys::rte_eth_promiscuous_get(self.id), sys::rte_eth_allmulticast_get(self.id)]
        };
        self.mac().is_some() && !modes.contains(&1)
    }

    /// Resets it and starts it again if its driver has asked for that, as a virtual function's does
    /// after a reset of the physical one. `None` if nothing was tried. Call it again after a failure.
    pub fn recover(&self) -> Option<io::Result<()>> {
        // SAFETY: this exchanges an atomic flag.
        if unsafe { sys::shim_wants_reset(self.id) } {
            self.is_running.set(false);
        }
        if self.is_running.get() {
            return None;
        }
        let mut is_started = match self.monitor.control.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        // SAFETY: this thread moves no frames meanwhile, and the lock keeps the monitor out.
        let outcome = match unsafe { sys::shim_reset(self.id) } {
            0 => start(self.id, self.pool, self.mtu, self.can_chain).map(drop),
            error => Err(failure(&format!("port {} was not reset", self.id), -error)),
        };
        *is_started = outcome.is_ok();
        self.is_running.set(outcome.is_ok());
        Some(outcome)
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        let mut is_started = self.monitor.control.lock().unwrap_or_else(PoisonError::into_inner);
        *is_started = false;
        // SAFETY: this is the only handle that moves frames, and a monitor no longer calls DPDK.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}
