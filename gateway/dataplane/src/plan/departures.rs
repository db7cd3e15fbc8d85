//! Who has lately left which set of ports.
//!
//! A client that has been removed may go on sending for a while. If a leg that latches were given
//! its ports, it would latch to that client.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use floorcast_core::Time;

const MEMORY: Duration = Duration::from_secs(30);

/// A set's media port, and a host; `None` is any host.
type Departure = (u16, Option<IpAddr>);

#[derive(Debug, Default)]
pub struct Departures {
    latest: BTreeMap<Departure, Time>,
    in_order: VecDeque<(Time, Departure)>,
}

impl Departures {
    pub fn note(&mut self, base: u16, host: Option<IpAddr>, now: Time) {
        self.forget_old(now);
        if self.latest.insert((base, host), now) != Some(now) {
            self.in_order.push_back((now, (base, host)));
        }
    }

    pub fn forget_old(&mut self, now: Time) {
        while let Some((at, departure)) = self.in_order.pop_front_if(|(at, _)| now >= *at + MEMORY)
        {
            if self.latest.get(&departure) == Some(&at) {
                self.latest.remove(&departure);
            }
        }
    }

    /// Whether a client that has left may still send to the set from this host.
    pub fn may_send(&self, base: u16, host: Option<IpAddr>) -> bool {
        let first = self.latest.range((base, None)..).next().filter(|((set, _), _)| *set == base);
        first.is_some_and(|((_, left), _)| left.and(host).is_none())
            || self.latest.contains_key(&(base, host))
    }
}
