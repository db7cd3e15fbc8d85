//! One data plane, as the daemon drives it.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use floorcast_core::plane::{Activity, Connection, Order, Plane, Recipients, Signal};
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_core::{CallId, Error, LegId, Time};
use floorcast_plan::Counter;
use floorcast_plan::job::News;
use floorcast_wire::floor::{DenyCause, Message};
use nix::sys::epoll::{EpollEvent, EpollFlags, EpollTimeout};

use crate::addresses::Addresses;
use crate::kernel::Kernel;
use crate::net::hops::Hops;
use crate::plan::{Capacity, Memory, Ports, Writer};
use crate::socket::{Forwarder, Letter, Receiver, Sender, Sockets};
use crate::{Choice, Doing, Kind, Settings, Unavailable, now};

/// Event data that is not a port.
const NETWORK: u64 = 1 << 16;
const FORWARDER: u64 = NETWORK + 1;
const KERNEL: u64 = NETWORK + 2;
/// The most news that one source gives in one poll.
const LETTERS_PER_POLL: usize = 64;

/// Where a packet was handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Side {
    /// In the programs of this plane, or in the daemon's sockets.
    pub path: Kind,
    /// What was counted there.
    pub counts: Counts,
}

/// A value for each [`Counter`].
pub type Counts = [u64; Counter::COUNT];

/// A running data plane. Dropping it detaches everything.
///
/// Call [`poll`](Self::poll) whenever its descriptor is readable, and at
/// [`next_deadline`](Self::next_deadline).
#[derive(Debug)]
pub struct DataPlane {
    reason: String,
    forwarder: Forwarder,
    kernel: Option<Kernel>,
    writer: Writer,
    receiver: Receiver,
    sockets: Arc<Sockets>,
}

impl DataPlane {
    /// Starts the chosen plane, in the calling thread's network namespace.
    pub fn open(settings: &Settings) -> Result<Self, Unavailable> {
        let mut hops = Hops::open().doing("open netlink")?;
        let addresses = Addresses::find(&mut hops.netlink, settings)?;
        let capacity = Capacity::from(settings.limits);
        let (mut kernel, reason) = choose(settings.choice, |kind| {
            Kernel::start(kind, &addresses.links, capacity, settings.ttl)
        })?;

        let memory = match &kernel {
            Some(kernel) => kernel.memory.clone(),
            None => {
                Arc::new(Memory::new(capacity, |_| None).doing("reserve memory for the tables")?)
            }
        };
        let (senders, handovers) = kernel.as_mut().map(Kernel::take_parts).transpose()?.unzip();
        let sockets = Arc::new(Sockets::new(settings.ttl).doing("make an epoll set")?);
        let sender = || Sender::new(memory.clone(), sockets.clone());
        let forwarder = Forwarder::start(sender(), handovers).doing("start the forwarder")?;

        let mut watched = vec![(hops.as_fd(), NETWORK), (forwarder.bell.as_fd(), FORWARDER)];
        watched.extend(kernel.iter().flat_map(Kernel::descriptors).map(|fd| (fd, KERNEL)));
        for (fd, data) in watched {
            sockets
                .floor_poll
                .add(fd, EpollEvent::new(EpollFlags::EPOLLIN, data))
                .doing("watch a descriptor")?;
        }
        let ports = Ports::new(settings.ports, sockets.clone(), memory.clone());
        Ok(Self {
            reason,
            forwarder,
            kernel,
            receiver: Receiver::new(sender()),
            writer: Writer::new(memory, senders, capacity, addresses, hops, ports),
            sockets,
        })
    }

    /// Which plane this is.
    pub fn kind(&self) -> Kind {
        self.kernel.as_ref().map_or(Kind::Socket, |kernel| kernel.kind)
    }

    /// Why it is that one.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Each media address, as advertised, with the name of its interface.
    pub fn interfaces(&self) -> impl Iterator<Item = (std::net::IpAddr, &str)> {
        let Addresses { served, links, .. } = &self.writer.addresses;
        served
            .iter()
            .map(|served| (served.address.advertised, links[served.link as usize].name.as_str()))
    }

    /// Whether all of its threads run.
    pub fn is_healthy(&self) -> bool {
        !self.forwarder.has_died()
    }

    /// What has been counted, in the kernel if programs run there, and in the sockets.
    pub fn counts(&self) -> Vec<Side> {
        let kernel =
            self.kernel.iter().map(|kernel| Side { path: kernel.kind, counts: kernel.counts() });
        kernel.chain([Side { path: Kind::Socket, counts: self.sockets.counts() }]).collect()
    }

    /// How many records of each table are in use.
    pub fn occupancy(&self) -> impl Iterator<Item = (&'static str, usize)> {
        self.writer.occupancy().into_iter()
    }

    /// When [`poll`](Self::poll) has work even if nothing arrives.
    pub fn next_deadline(&self) -> Option<Time> {
        let lanes = self.kernel.as_ref().and_then(|kernel| kernel.lanes.check_at);
        self.writer.hops.next_deadline().into_iter().chain(lanes).min()
    }

    /// Does a bounded amount of work without blocking, and adds any news to `signals`. Returns
    /// whether there was work, in which case there may be more.
    pub fn poll(&mut self, signals: &mut Vec<(LegId, Signal)>) -> bool {
        let mut events = [EpollEvent::empty(); 16];
        let ready = self.sockets.floor_poll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        let mut letters = Vec::new();
        let mut network_is_due = self.writer.hops.next_deadline().is_some_and(|due| due <= now());
        for event in &events[..ready] {
            match (event.data(), &mut self.kernel) {
                (NETWORK, _) => network_is_due = true,
                (KERNEL, Some(kernel)) => kernel.collect(&mut letters, LETTERS_PER_POLL),
                (FORWARDER, _) => {
                    _ = self.forwarder.bell.read();
                    letters.extend(self.forwarder.letters.try_iter().take(LETTERS_PER_POLL));
                    if letters.len() >= LETTERS_PER_POLL {
                        _ = self.forwarder.bell.write(1);
                    }
                }
                (port, _) => self.receiver.serve(port as u16, |letter| {
                    letters.push(letter);
                    true
                }),
            }
        }
        let links_changed = network_is_due && self.writer.follow_network(now());
        if let Some(kernel) = &mut self.kernel {
            kernel.tend(links_changed, now());
        }
        letters.into_iter().for_each(|letter| self.interpret(letter, signals));
        ready > 0
    }

    fn interpret(
        &mut self,
        Letter { report, datagram }: Letter,
        signals: &mut Vec<(LegId, Signal)>,
    ) {
        let leg = LegId(report.leg_id);
        if report.unlatched != 0 {
            match self.writer.latch(&report, now()) {
                Some(has_moved) => signals.extend(has_moved.then_some((leg, Signal::Moved))),
                None => return self.sockets.counters.add(Counter::UnknownSource, 1),
            }
        }
        let Some(news) = News::from_number(report.news) else { return };
        let signal = match news {
            News::Floor => Signal::Floor(datagram),
            News::Rtcp => Signal::Rtcp(datagram),
            News::VoiceBegan => Signal::VoiceBegan(Time(report.at)),
            News::VoiceMoved => return,
            News::StrayVoice => Signal::StrayVoice,
            News::DeniedTaken => Signal::Denied(DenyCause::FLOOR_TAKEN),
            News::DeniedReceiveOnly => Signal::Denied(DenyCause::RECEIVE_ONLY),
        };
        signals.push((leg, signal));
    }

    /// Where programs run, every message takes the call's lane, even one for a single leg. A
    /// message sent around the lane could overtake a notice that is still being copied.
    fn send(&mut self, call: CallId, to: Recipients, message: &Message) {
        let payload = message.encode();
        let Some(envelope) = self.writer.envelope(call, to, &payload, now()) else { return };
        if !self.kernel.as_mut().is_some_and(|kernel| kernel.lanes.submit(&envelope, &payload)) {
            self.receiver.sender.deliver(&envelope, &payload);
        }
    }
}

/// Returns the kernel plane to use, if any, and why.
fn choose(
    choice: Choice,
    start: impl Fn(Kind) -> Result<Kernel, Unavailable>,
) -> Result<(Option<Kernel>, String), Unavailable> {
    let named = |kind| format!("{kind} was chosen in the configuration");
    match choice {
        Choice::Only(Kind::Socket) => Ok((None, named(Kind::Socket))),
        Choice::Only(kind) => match start(kind) {
            Ok(kernel) => Ok((Some(kernel), named(kind))),
            Err(why) => Err(Unavailable(format!("the {kind} data plane cannot run: {why}"))),
        },
        Choice::Auto => {
            let not_xdp = match start(Kind::Xdp) {
                Ok(kernel) => {
                    return Ok((Some(kernel), "native XDP works here, and is the fastest".into()));
                }
                Err(why) => why,
            };
            Ok(match start(Kind::Tc) {
                Ok(kernel) => (Some(kernel), format!("xdp cannot run: {not_xdp}")),
                Err(not_tc) if not_tc == not_xdp => {
                    (None, format!("xdp and tc cannot run: {not_tc}"))
                }
                Err(not_tc) => {
                    (None, format!("xdp cannot run: {not_xdp}. tc cannot run: {not_tc}"))
                }
            })
        }
    }
}

impl AsFd for DataPlane {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.sockets.floor_poll.0.as_fd()
    }
}

impl Plane for DataPlane {
    fn put_call(&mut self, call: CallId, spec: &CallSpec, ssrc: u32) -> Result<(), Error> {
        self.writer.put_call(call, spec, ssrc, now());
        Ok(())
    }

    fn remove_call(&mut self, call: CallId) {
        self.writer.remove_call(call, now());
    }

    fn put_leg(&mut self, call: CallId, leg: LegId, spec: &LegSpec) -> Result<(), Error> {
        self.writer.put_leg(call, leg, spec, now())
    }

    fn remove_leg(&mut self, leg: LegId) {
        self.writer.remove_leg(leg, now());
    }

    fn apply(&mut self, call: CallId, order: Order) {
        match order {
            Order::OpenGate(leg, gate) => self.writer.set_gate(leg, Some(gate), true),
            Order::AmendGate(leg, gate) => self.writer.set_gate(leg, Some(gate), false),
            Order::CloseGate(leg) => self.writer.set_gate(leg, None, false),
            Order::Standing(leg, standing) => self.writer.set_standing(leg, standing),
            Order::Bar(bar) => self.writer.set_bar(call, bar),
            Order::Send(to, message) => self.send(call, to, &message),
        }
    }

    fn activity(&self, leg: LegId) -> Option<Activity> {
        self.writer.activity(leg)
    }

    fn connection(&self, leg: LegId) -> Option<Connection> {
        self.writer.connection(leg)
    }
}
