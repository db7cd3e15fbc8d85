//! The packet loop. It takes no lock: the plan is atomic words, and its table of senders is its own.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use floorcast_dpdk::{Burst, Monitor, Pool};
use floorcast_plan::job::{Envelope, MAX_PAYLOAD};
use floorcast_plan::tables::{Call, Channel, Destination, Leg, Port, Row, Source, Tables};
use floorcast_plan::{Counter, checksum, parse};

use super::copier::{Copier, Outlet};
use super::stand_in::StandIn;
use super::{Command, Handover};
use crate::admission::{Letter, admit};
use crate::mailbox::Post;
use crate::plan::Memory;
use crate::socket::Counters;
use crate::{DpdkSettings, eal};

/// After this long with no packet, the loop sleeps between polls and so gives its core away.
const SPIN: Duration = Duration::from_micros(500);
const NAP: Duration = Duration::from_micros(100);
/// Reading the host's side takes a system call, so a busy loop does it only this often.
const HOST_EVERY: Duration = Duration::from_micros(100);
const UPKEEP_EVERY: Duration = Duration::from_millis(100);
/// A reset that has failed is tried again after this long.
const RESET_AGAIN: Duration = Duration::from_secs(1);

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
    pool: Pool,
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
        let (order, may_chain) = (eal::devices(&settings.eal), settings.share_from <= MAX_PAYLOAD);
        let (pool, ports) =
            floorcast_dpdk::start_in_order(&settings.eal, &mtus, &order, may_chain)?;
        for (port, stand_in) in ports.iter().zip(&stand_ins) {
            port.mac().map_or(Ok(()), |mac| stand_in.set_mac(mac))?;
            if port.filters_multicast() {
                tracing::warn!(
                    "a DPDK port refuses all-multicast mode, so its IPv6 neighbours need a static entry for it"
                );
            }
        }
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
            pool,
            buffer: vec![0; 1 << 16],
        })
    }

    /// Each port's monitor, with its stand-in.
    pub fn monitors(&self) -> io::Result<Vec<(Monitor, StandIn)>> {
        let pairs = self.copier.outlets.iter().zip(&self.stand_ins);
        pairs.map(|(outlet, stand_in)| Ok((outlet.port.monitor(), stand_in.try_clone()?))).collect()
    }

    pub fn run(mut self) {
        let mut arrivals = Burst::default();
        let [mut last_work, mut host_due, mut upkeep_due] = [Instant::now(); 3];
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
            if now >= upkeep_due {
                upkeep_due = now + self.keep_up();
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
        let deliver = |envelope: &Envelope, payload: &_| {
            if envelope.channel() == Channel::Voice
                && link.health.missed_by_kernel.clear(envelope.at)
            {
                self.news.ring();
            }
            self.copier.deliver(envelope, payload);
        };
        Some(admit(&self.plan, role, datagram.source, payload, tell, deliver))
    }

    fn send_for_host(&mut self, index: usize) -> usize {
        let read = |poller: &mut Self| poller.stand_ins[index].read(&mut poller.buffer).ok();
        (0..Burst::MOST)
            .map_while(|_| read(self).map(|len| self.copier.pass_on(index, &self.buffer[..len])))
            .count()
    }

    /// Runs the drivers' timers, and the resets that they ask for. Returns when it is due again.
    fn keep_up(&mut self) -> Duration {
        self.pool.run_timers();
        let mut pause = UPKEEP_EVERY;
        for (outlet, stand_in) in self.copier.outlets.iter().zip(&self.stand_ins) {
            let Some(outcome) = outlet.port.recover() else { continue };
            // A reset is also how a virtual function is given a new address.
            match outcome
                .and_then(|()| outlet.port.mac().map_or(Ok(()), |mac| stand_in.set_mac(mac)))
            {
                Ok(()) => tracing::warn!("a DPDK port was reset at its driver's request"),
                Err(why) => {
                    tracing::error!("a DPDK port is out of service: {why}");
                    pause = RESET_AGAIN;
                }
            }
        }
        pause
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
