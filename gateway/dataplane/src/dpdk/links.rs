//! Following the ports' links and drops, on a thread of its own. A virtual function has to ask its
//! physical one for them, which can take seconds.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use floorcast_dpdk::Monitor;
use floorcast_plan::Counter;

use super::stand_in::StandIn;
use crate::socket::Counters;

const EVERY: Duration = Duration::from_millis(100);

/// Dropping it ends the thread.
#[derive(Debug)]
pub struct LinkWatch(Option<(Sender<()>, JoinHandle<()>)>);

impl LinkWatch {
    pub fn start(mut ports: Vec<(Monitor, StandIn)>, counters: Arc<Counters>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let work = move || {
            let mut counted = vec![0; ports.len()];
            loop {
                for ((monitor, stand_in), counted) in ports.iter_mut().zip(&mut counted) {
                    let reading = monitor.read();
                    stand_in.set_carrier(reading.is_some_and(|own| own.is_up));
                    if let Some(reading) = reading {
                        counters.add(Counter::DaemonBusy, reading.missed.saturating_sub(*counted));
                        *counted = reading.missed;
                    }
                }
                if stopped.recv_timeout(EVERY) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        };
        let thread = std::thread::Builder::new().name("dpdk-links".into()).spawn(work)?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for LinkWatch {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A panic there has been printed already.
            _ = thread.join();
        }
    }
}
