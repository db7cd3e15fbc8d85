//! The plan, executed with UDP sockets.

mod forwarder;
mod receive;
mod registry;
mod send;

use std::sync::atomic::{AtomicU64, Ordering};

use floorcast_plan::Counter;
pub use forwarder::Forwarder;
pub use receive::Receiver;
pub use registry::Sockets;
pub use send::Sender;

/// What the daemon's own threads have counted.
#[derive(Debug, Default)]
pub struct Counters([AtomicU64; Counter::COUNT]);

impl Counters {
    pub fn add(&self, counter: Counter, amount: u64) {
        if amount != 0 {
            self.0[counter as usize].fetch_add(amount, Ordering::Relaxed);
        }
    }

    pub fn read(&self) -> [u64; Counter::COUNT] {
        self.0.each_ref().map(|count| count.load(Ordering::Relaxed))
    }
}
