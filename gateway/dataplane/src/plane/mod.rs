//! One data plane, as the daemon drives it.

mod messages;
mod orders;

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use floorcast_core::plane::Signal;
use floorcast_core::{CallId, LegId, Time};
use floorcast_plan::Counter;
use floorcast_plan::job::News;
use floorcast_wire::floor::{self, DenyCause};
use nix::sys::epoll::{EpollEvent, EpollFlags, EpollTimeout};

use crate::addresses::Addresses;
use crate::admission::Letter;
use crate::choice::choose;
use crate::fast_path::{FastPath, Started};
use crate::kernel::{Kernel, Retirement, Succession, bonds};
use crate::mixing::{Inlet, MixerThread};
use crate::net::hops::Hops;
use crate::plan::{Capacity, Memory, Ports, Writer};
use crate::protection::Protection;
use crate::socket::{Forwarder, Receiver, Sender, Sockets};
use crate::tap::{Sink, Taps};
use crate::watch::Watch;
use crate::{Choice, Doing, Kind, Prefix, Settings, Unavailable, dpdk, now};

/// Event data that is not a port.
const NETWORK: u64 = 1 << 16;
const FORWARDER: u64 = NETWORK + 1;
const FAST_PATH: u64 = NETWORK + 2;
const RESERVED: u64 = NETWORK + 3;
/// The most news that one source gives in one poll.
const LETTERS_PER_POLL: usize = 64;
/// The sender of a message that has waited longer for a daemon has given up on it.
const STALE_NEWS: Duration = Duration::from_secs(5);

/// Where a packet was handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Side {
    /// On this fast path, or in the daemon's sockets.
    pub path: Kind,
    /// What was counted there.
    pub counts: Counts,
}

/// A value for each [`Counter`].
pub type Counts = [u64; Counter::COUNT];

/// A running data plane. Dropping it detaches everything that is not pinned.
///
/// Give it the calls that were stored, and then call [`take_over`](Self::take_over). Call
/// [`poll`](Self::poll) whenever its descriptor is readable, and at
/// [`next_deadline`](Self::next_deadline).
#[derive(Debug)]
pub struct DataPlane {
    watch: Watch,
    forwarder: Forwarder,
    mixer: MixerThread,
    fast: Option<Box<dyn FastPath>>,
    writer: Writer,
    receiver: Receiver,
    protection: Protection,
    sockets: Arc<Sockets>,
    /// Until it has taken over.
    succession: Option<Succession>,
    retirement: Option<Retirement>,
    is_pinned: bool,
    /// News that came while there was no daemon.
    backlog: VecDeque<Letter>,
}

impl DataPlane {
    /// Starts the chosen plane, in the calling thread's network namespace.
    pub fn open(settings: &Settings) -> Result<Self, Unavailable> {
        let mut hops = Hops::open().doing("open netlink")?;
        let addresses = Addresses::find(&mut hops.netlink, settings)?;
        hops.vrfs = addresses.served.iter().map(|own| (own.address.local, own.vrf)).collect();
        let capacity = Capacity::from(settings.limits);
        let succession = settings.pinning.as_ref().map(Succession::find);
        let (started, reason) = choose(settings.choice, |kind| match kind {
            Kind::Dpdk => dpdk::start(&addresses.links, capacity, settings),
            _ => {
                if kind == Kind::Xdp && settings.choice == Choice::Auto {
                    bonds::spread_xdp(&addresses.links)?;
                }
                Kernel::start(kind, &addresses.links, capacity, settings.ttl, succession.as_ref())
            }
        })?;
        let has_incumbent = succession.as_ref().is_some_and(|own| own.incumbent().is_some());
        if has_incumbent && started.is_none() && settings.choice == Choice::Auto {
            return Err(Unavailable(format!(
                "{reason}. The earlier programs go on forwarding; choose `socket` to replace them"
            )));
        }
        let (fast, memory, senders, handovers, injector) = match started {
            Some(Started { path, memory, senders, handovers, injector }) => {
                (Some(path), memory, Some(senders), Some(handovers), Some(injector))
            }
            None => (
                None,
                Arc::new(Memory::new(capacity, |_| None).doing("reserve memory for the tables")?),
                None,
                None,
                None,
            ),
        };
        if fast.is_none() {
            memory.describe_links(&addresses.links, settings.ttl);
        }
        let sockets = Arc::new(Sockets::new(settings.ttl).doing("make an epoll set")?);
        let mixing = Inlet::open();
        let taps = Arc::new(Taps::new(mixing.0.clone()));
        let sender = || Sender::new(memory.clone(), sockets.clone(), taps.clone());
        let mixer = MixerThread::start(mixing, sender(), injector).doing("start the mixer")?;
        let forwarder = Forwarder::start(sender(), handovers).doing("start the forwarder")?;

        let mut watched = vec![(hops.as_fd(), NETWORK), (forwarder.letters.as_fd(), FORWARDER)];
        watched.extend(fast.iter().flat_map(|fast| fast.descriptors()).map(|fd| (fd, FAST_PATH)));
        let protection = Protection::new().doing("make an event descriptor")?;
        watched.push((protection.bell(), RESERVED));
        for (fd, data) in watched {
            sockets
                .floor_poll
                .add(fd, EpollEvent::new(EpollFlags::EPOLLIN, data))
                .doing("watch a descriptor")?;
        }
        let ports = Ports::new(settings.ports, sockets.clone(), memory.clone());
        let kind = fast.as_ref().map_or(Kind::Socket, |fast| fast.kind());
        Ok(Self {
            watch: Watch::new(kind, reason, &addresses.links),
            forwarder,
            mixer,
            fast,
            receiver: Receiver::new(sender()),
            protection,
            writer: Writer::new(memory, senders, capacity, addresses, hops, ports, taps),
            sockets,
            succession,
            retirement: None,
            is_pinned: false,
            backlog: VecDeque::new(),
        })
    }

    /// Begins to carry the traffic, in the place of an earlier daemon's programs if there are any.
    /// On failure those go on as they were.
    pub fn take_over(&mut self) -> Result<(), Unavailable> {
        let mut succession = self.succession.take();
        let legacy = succession.as_mut().and_then(|own| own.legacy.take());
        legacy.iter().for_each(|legacy| self.writer.inherit(legacy, now()));
        let outcome = self.fast.as_mut().map(|fast| fast.go_live(succession.as_ref())).transpose();
        let kept = match outcome {
            Err(why) if succession.as_ref().is_some_and(|own| own.incumbent().is_none()) => {
                tracing::warn!("voice will stop whenever the daemon does: {why}");
                return Ok(());
            }
            outcome => outcome?.unwrap_or_default(),
        };
        self.is_pinned =
            succession.is_some() && matches!(self.watch.chosen(), Kind::Xdp | Kind::Tc);
        self.retirement = succession.map(|own| own.retire(&kept)).transpose()?;
        if let Some(mut legacy) = legacy {
            let is_recent = |letter: &Letter| Time(letter.report.at) + STALE_NEWS > now();
            self.backlog.extend(legacy.letters().filter(is_recent));
        }
        Ok(())
    }

    /// Has the kernel programs leave every packet to the host, or take theirs again.
    pub fn set_dormant(&self, is_dormant: bool) {
        let is_lost = self.fast.as_ref().is_some_and(|fast| fast.loss().is_some());
        self.writer.set_dormant(is_dormant || is_lost);
    }

    /// Whether its programs will stay when this is dropped.
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    /// Whether voice will go on when this is dropped.
    pub fn is_voice_pinned(&self) -> bool {
        self.is_pinned && self.kind() != Kind::Socket
    }

    /// Sets the 802.1p priority of the frames that a fast path tags, from 0 to 7. With `None` it is
    /// the class selector of each packet's DSCP.
    pub fn set_vlan_priority(&self, priority: Option<u8>) {
        for link in self.receiver.sender.memory.links.iter() {
            link.priority.set(priority.map_or(0, |own| u32::from(own.min(7)) + 1));
        }
    }

    /// Changes the prefixes that new legs may be in, and returns those before.
    pub fn allow_destinations(&mut self, prefixes: Vec<Prefix>) -> Vec<Prefix> {
        std::mem::replace(&mut self.writer.addresses.allowed, prefixes)
    }

    /// Its SRTCP keys, whose changes must be taken after every poll.
    pub fn protection(&mut self) -> &mut Protection {
        &mut self.protection
    }

    /// Sets how many streams the mixer may encode at once. Until then it may encode none.
    pub fn limit_mixes(&self, most: usize) {
        self.writer.taps().mixer.limit(most);
    }

    /// Gives the voice of the calls that are recorded to `sink`, if it is the first.
    pub fn record_to(&self, sink: Sink) {
        _ = self.writer.taps().recorder.set(sink);
    }

    /// Gives a call's voice and floor messages to `sink`, which is dropped when the call ends.
    /// Returns the id to stop it with.
    pub fn start_capture(&mut self, call: CallId, sink: Sink) -> Option<u64> {
        self.writer.start_capture(call, sink)
    }

    /// Stops a capture, if it is still running.
    pub fn stop_capture(&mut self, call: CallId, id: u64) {
        self.writer.stop_capture(call, id);
    }

    /// Which plane carries the voice now: the slowest that does on any Ethernet interface.
    pub fn kind(&self) -> Kind {
        self.watch.kind()
    }

    /// Why it is that one.
    pub fn reason(&self) -> &str {
        self.watch.reason()
    }

    /// Whether the plane that was chosen at the start is failing.
    pub fn is_degraded(&self) -> bool {
        self.watch.is_degraded()
    }

    /// How often a plane has failed and a slower one taken over.
    pub fn fallbacks(&self) -> u64 {
        self.watch.fallbacks()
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
            && !self.mixer.has_died()
            && self.fast.iter().all(|fast| fast.is_healthy())
    }

    /// What has been counted, on the fast path if there is one, and in the sockets.
    pub fn counts(&self) -> Vec<Side> {
        let fast = self.fast.iter().map(|fast| Side { path: fast.kind(), counts: fast.counts() });
        let standby = self.fast.as_ref().and_then(|fast| fast.standby());
        fast.chain(standby)
            .chain([Side { path: Kind::Socket, counts: self.sockets.counts() }])
            .collect()
    }

    /// How many records of each table are in use, and how many it has.
    pub fn occupancy(&self) -> impl Iterator<Item = (&'static str, (usize, usize))> {
        self.writer.occupancy().into_iter()
    }

    /// When [`poll`](Self::poll) has work even if nothing arrives.
    pub fn next_deadline(&self) -> Option<Time> {
        let upkeep = self.fast.as_ref().and_then(|fast| fast.next_deadline());
        self.writer
            .hops
            .next_deadline()
            .into_iter()
            .chain(upkeep)
            .chain(self.watch.next_deadline())
            .chain(self.protection.next_deadline())
            .chain(self.writer.next_bearer_deadline())
            .min()
    }

    /// Does a bounded amount of work without blocking, and adds any news to `signals`, with the
    /// time that it arrived. Returns whether there was work, in which case there may be more.
    pub fn poll(&mut self, signals: &mut Vec<(LegId, Signal, Time)>) -> bool {
        if let Some(letter) = self.backlog.pop_front() {
            self.interpret(letter, signals);
            return true;
        }
        let has_sent = self.protection.work((&self.writer, &mut self.receiver.sender));
        let mut events = [EpollEvent::empty(); 16];
        let ready = self.sockets.floor_poll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        let mut letters = Vec::new();
        let mut network_is_due = self.writer.hops.next_deadline().is_some_and(|due| due <= now());
        for event in &events[..ready] {
            match (event.data(), &mut self.fast) {
                (NETWORK, _) => network_is_due = true,
                (RESERVED, _) => self.protection.settle(),
                (FAST_PATH, Some(fast)) => fast.collect(&mut letters, LETTERS_PER_POLL),
                (FORWARDER, _) => letters.extend(self.forwarder.letters.take(LETTERS_PER_POLL)),
                (port, _) => self.receiver.serve(port as u16, |letter| {
                    letters.push(letter);
                    true
                }),
            }
        }
        let links_changed = network_is_due && self.writer.follow_network(now());
        self.writer.free_closed_bearers(now());
        if let Some(fast) = &mut self.fast {
            fast.tend(links_changed, now());
            let (links, records) =
                (&self.writer.addresses.links, &self.receiver.sender.memory.links);
            self.watch.review(links, records, fast.loss(), now());
        }
        letters.into_iter().for_each(|letter| self.interpret(letter, signals));
        ready > 0 || has_sent
    }

    fn interpret(
        &mut self,
        Letter { report, mut datagram }: Letter,
        signals: &mut Vec<(LegId, Signal, Time)>,
    ) {
        let (leg, at) = (LegId(report.leg_id), Time(report.at));
        // Before latching, so that only the key's holder can draw the floor messages to itself.
        if report.news == News::Floor as u8 {
            let Some(opened) = self.protection.accept(leg, datagram) else { return };
            datagram = opened;
        }
        if report.unlatched != 0 {
            let Ok(news) = self.writer.latch(&report, &datagram, now()) else {
                return self.sockets.counters.add(Counter::UnknownSource, 1);
            };
            signals.extend(news.map(|signal| (leg, signal, at)));
        }
        self.writer.show_received(&report, &datagram);
        let Some(news) = News::from_number(report.news) else { return };
        let signal = match news {
            News::Floor => Signal::Floor(datagram),
            News::Rtcp if !self.protection.admits_report(leg) => return,
            News::Rtcp => Signal::Rtcp(datagram),
            News::Dtmf => Signal::Dtmf(datagram),
            News::VoiceBegan => Signal::VoiceBegan(at),
            News::VoiceMoved => return,
            News::StrayVoice => Signal::StrayVoice,
            News::DeniedTaken => Signal::Denied(DenyCause::FLOOR_TAKEN),
            News::DeniedReceiveOnly => Signal::Denied(DenyCause::RECEIVE_ONLY),
        };
        // News of a move brings Floor Taken, which must not come between a request and its answer.
        let is_behind_move = signals.last() == Some(&(leg, Signal::Moved, at));
        let place = signals.len() - usize::from(is_behind_move && is_request(&signal));
        signals.insert(place, (leg, signal, at));
    }
}

fn is_request(signal: &Signal) -> bool {
    let Signal::Floor(datagram) = signal else { return false };
    floor::messages(datagram).flatten().any(|message| message.kind == floor::Kind::Request)
}

impl AsFd for DataPlane {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.sockets.floor_poll.0.as_fd()
    }
}
