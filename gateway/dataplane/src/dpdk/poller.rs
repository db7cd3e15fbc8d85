//! The packet loop. It takes no lock: the plan is atomic words, and its table of senders is its own.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use floorcast_dpdk::Burst;
use floorcast_plan::job::MAX_PAYLOAD;
use floorcast_plan::tables::{Call, Destination, Leg, Port, Row, Source, Tables};
use floorcast_plan::{Counter, checksum, parse};

use super::copier::{Copier, Outlet};
use super::stand_in::StandIn;
use super::{Command, Handover};
use crate::DpdkSettings;
use crate::admission::{Letter, admit};
use crate::mailbox::Post;
use crate::plan::Memory;
use crate::socket::Counters;

/// After this long with no packet, the loop sleeps between polls and so gives its core away.
const SPIN: Duration = Duration::from_micros(500);
const NAP: Duration = Duration::from_micros(100);
/// Reading the host's side takes a system call, so a busy loop does it only this often.
const HOST_EVERY: Duration = Duration::from_micros(100);
const LINKS_EVERY: Duration = Duration::from_millis(100);

/// The loop's ends of all that connects it.
pub struct Wiring {
    pub memory: Arc<Memory>,
    pub counters: Arc<Counters>,
    pub inbox: Receiver<Command>,
    pub news: Post<Letter>,
    pub for_sockets: Post<Handover>,
    pub stand_ins: Vec<StandIn>,
}

pub struct Poller {
    plan: Plan,
    copier: Copier,
    /// In the order of the copier's outlets.
    stand_ins: Vec<StandIn>,
    inbox: Receiver<Command>,
    news: Post<Letter>,
    counters: Arc<Counters>,
    missed: u64,
    buffer: Vec<u8>,
}

struct Plan {
    memory: Arc<Memory>,
    senders: HashMap<Source, u32>,
}

impl Poller {
    pub fn start(wiring: Wiring, settings: &DpdkSettings) -> io::Result<Self> {
        let Wiring { memory, counters, inbox, news, for_sockets, stand_ins } = wiring;
        let mtus: Vec<u16> = stand_ins.iter().map(|stand_in| stand_in.mtu).collect();
        let (pool, ports) = floorcast_dpdk::start(&settings.eal, &mtus)?;
        let outlets = ports
            .into_iter()
            .zip(&stand_ins)
            .map(|(port, stand_in)| Outlet::new(port, stand_in.ifindex));
        Ok(Self {
            copier: Copier::new(
                memory.clone(),
                counters.clone(),
                for_sockets,
                pool,
                outlets.collect(),
                settings.share_from,
            ),
            plan: Plan { memory, senders: HashMap::new() },
            stand_ins,
            inbox,
            news,
            counters,
            missed: 0,
            buffer: vec![0; 1 << 16],
        })
    }

    pub fn run(mut self) {
        let mut arrivals = Burst::default();
        let [mut last_work, mut host_due, mut links_due] = [Instant::now(); 3];
        loop {
            let (now, mut work) = (Instant::now(), 0);
            for index in 0..self.stand_ins.len() {
                // First, since what waited there for a next hop is older than what comes next.
                if now >= host_due {
                    work += self.send_for_host(index);
                }
                arrivals.receive(&self.copier.outlets[index].port);
                // After receiving, so that a leg made before its packet was sent is known by now.
                let Some(commands) = self.obey() else { return };
                work += commands + arrivals.len();
                arrivals.frames().for_each(|frame| self.receive(index, frame));
            }
            if now >= host_due {
                host_due = now + HOST_EVERY;
            }
            if now >= links_due {
                links_due = now + LINKS_EVERY;
                self.check_links();
            }
            if work > 0 {
                last_work = now;
            } else if now > last_work + SPIN {
                std::thread::sleep(NAP);
            }
        }
    }

    /// Returns how many commands there were, or `None` to stop.
    fn obey(&mut self) -> Option<usize> {
        let mut count = 0;
        for command in self.inbox.try_iter().take(super::MOST_COMMANDS) {
            count += 1;
            match command {
                Command::SetSender(source, Some(leg)) => _ = self.plan.senders.insert(source, leg),
                Command::SetSender(source, None) => _ = self.plan.senders.remove(&source),
                Command::Send(envelope, payload) => self.copier.deliver(&envelope, &payload),
                Command::Stop => return None,
            }
        }
        Some(count)
    }

    fn receive(&mut self, index: usize, frame: &[u8]) {
        match self.judge(self.stand_ins[index].ifindex, frame) {
            Some(counter) => self.counters.add(counter, 1),
            None => self.stand_ins[index].write(frame),
        }
    }

    /// What the frame counts as, or `None` if it is for the host.
    fn judge(&mut self, ifindex: u32, frame: &[u8]) -> Option<Counter> {
        let datagram = parse::datagram(&frame)?;
        let port = self.plan.port(datagram.source.gateway_port)?;
        let (role, link) = (port.role.get(), self.plan.memory.links.get(port.link.get() as usize)?);
        if role == 0 || link.ifindex.get() != ifindex || !datagram.is_for(port, link) {
            return None;
        }
        if !datagram.is_sound {
            return Some(Counter::BadHeader);
        }
        let payload = frame.get(datagram.offset.into()..)?.get(..datagram.len.into());
        let payload = payload.filter(|payload| payload.len() <= MAX_PAYLOAD)?;
        if !datagram.checksum_holds(checksum::of_bytes(payload)) {
            return Some(Counter::BadChecksum);
        }
        let tell = |letter| self.news.send(letter);
        Some(admit(&self.plan, role, datagram.source, payload, tell, |envelope, payload| {
            self.copier.deliver(envelope, payload)
        }))
    }

    fn send_for_host(&mut self, index: usize) -> usize {
        let read = |poller: &mut Self| poller.stand_ins[index].read(&mut poller.buffer).ok();
        (0..Burst::MOST)
            .map_while(|_| read(self).map(|len| self.copier.pass_on(index, &self.buffer[..len])))
            .count()
    }

    fn check_links(&mut self) {
        for (stand_in, outlet) in self.stand_ins.iter_mut().zip(&self.copier.outlets) {
            stand_in.set_carrier(outlet.port.is_up());
        }
        let missed = self.copier.outlets.iter().map(|outlet| outlet.port.missed()).sum::<u64>();
        self.counters.add(
            Counter::DaemonBusy,
            missed.saturating_sub(std::mem::replace(&mut self.missed, missed)),
        );
    }
}

impl Tables for Plan {
    fn port(&self, port: u16) -> Option<&Port> {
        self.memory.port(port)
    }

    fn sender(&self, source: &Source) -> Option<u32> {
        self.senders.get(source).copied()
    }

    fn call(&self, index: u32) -> Option<&Call> {
        self.memory.call(index)
    }

    fn leg(&self, index: u32) -> Option<&Leg> {
        self.memory.leg(index)
    }

    fn row(&self, index: u32) -> Option<&Row> {
        self.memory.row(index)
    }

    fn destination(&self, index: u32) -> Option<&Destination> {
        self.memory.destination(index)
    }
}
