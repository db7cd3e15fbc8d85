//! Keeping a post's address on this host for just as long as the node may act for it.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use floorcast_cluster::{Tenure, Warden};
use floorcast_dataplane::FloatingAddress;
use tracing::warn;

const TICK: Duration = Duration::from_millis(100);
/// The last holder's host may answer for the address until its lifetime ends, so announcements
/// come with every tick at first.
const INSIST_FOR: Duration = Duration::from_secs(4);
const REMIND_EVERY: Duration = Duration::from_secs(5);

enum Order {
    Announce,
    Release,
}

/// Dropping it leaves the address to lapse, so that a daemon that comes straight back still has it.
#[derive(Debug)]
pub struct Berth {
    orders: Sender<Order>,
    thread: JoinHandle<()>,
}

impl Berth {
    /// Adds the address, and tells nobody yet.
    pub fn take(
        mut address: FloatingAddress,
        warden: Warden,
        tenure: Tenure,
    ) -> anyhow::Result<Self> {
        address.hold()?;
        let (orders, inbox) = mpsc::channel();
        let work = move || {
            // When the address came or came back, and when it is next announced.
            let (mut since, mut due) = (Instant::now(), None);
            loop {
                let order = inbox.recv_timeout(TICK);
                let now = Instant::now();
                match order {
                    Ok(Order::Announce) => (since, due) = (now, Some(now)),
                    Ok(Order::Release) => return address.release(),
                    Err(RecvTimeoutError::Disconnected) => return,
                    Err(RecvTimeoutError::Timeout) => {}
                }
                if warden.authority(tenure).is_none() {
                    address.release();
                    (since, due) = (now, due.and(Some(now)));
                    continue;
                }
                let held = address.hold();
                if due.is_some_and(|due| due <= now) {
                    let outcome = held.and_then(|()| address.announce());
                    let is_early = outcome.is_ok() && now < since + INSIST_FOR;
                    due = Some(if is_early { now } else { now + REMIND_EVERY });
                    outcome.unwrap_or_else(|why| warn!("{why}"));
                }
            }
        };
        Ok(Self { orders, thread: std::thread::Builder::new().name("berth".into()).spawn(work)? })
    }

    /// Draws the post's traffic to this host.
    pub fn announce(&self) {
        _ = self.orders.send(Order::Announce);
    }

    pub fn release(self) {
        _ = self.orders.send(Order::Release);
        _ = self.thread.join();
    }
}
