//! Loading, attaching and talking to the kernel programs.

mod attach;
pub mod bonds;
mod detach;
mod fans;
mod handover;
mod lanes;
mod legacy;
mod maps;
pub mod needs;
mod pins;
mod probe;
mod succession;
mod syscall;
pub mod trial;
mod veth;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use aya::maps::{MapData, PerCpuArray, RingBuf};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use floorcast_core::Time;
use floorcast_plan::health::Hook;
use floorcast_plan::job::Envelope;

use self::attach::Links;
use self::bonds::Slaves;
pub use self::detach::detach;
use self::lanes::Lanes;
pub use self::legacy::Legacy;
use self::maps::{HandoverRing, SenderMap};
pub use self::pins::Shelf;
pub use self::succession::{Retirement, Succession};
use self::veth::PumpPair;
use crate::admission::Letter;
use crate::fast_path::{FastPath, Started};
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::plan::{Capacity, Memory};
use crate::{Counts, Doing, Kind, Side, Unavailable};

static PROGRAMS: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// The programs of one kernel data plane, attached. Dropping it detaches them, unless they are pinned.
pub struct Kernel {
    kind: Kind,
    memory: Arc<Memory>,
    lanes: Lanes,
    /// TC runs on a bond itself, and needs none.
    slaves: Option<Slaves>,
    reports: RingBuf<MapData>,
    counters: PerCpuArray<MapData, Counts>,
    /// What the probe left in the counters, by [`Hook`].
    baseline: [Counts; 2],
    /// Readable when a link's health has changed.
    alarms: RingBuf<MapData>,
    /// Why the pump can never run again.
    loss: Option<Unavailable>,
    logger: EbpfLogger<&'static dyn log::Log>,
    /// The maps that a successor reads.
    heirlooms: [MapData; 2],
    programs: Ebpf,
    links: Links,
    /// After `links`, some of which are on it.
    pair: PumpPair,
}

impl Kernel {
    pub fn start(
        kind: Kind,
        links: &[Interface],
        capacity: Capacity,
        ttl: u8,
        succession: Option<&Succession>,
    ) -> Result<Started, Unavailable> {
        needs::programs()?;
        needs::ethernet(links)?;
        needs::capabilities()?;
        let mut netlink = Netlink::open().doing("open netlink")?;
        let served = || (0..).zip(links).filter(|(_, link)| link.is_ethernet);
        let devices = Interface::devices(links)?;
        let shelf = succession.map(|succession| &succession.shelf);
        if kind == Kind::Xdp {
            devices.iter().try_for_each(|device| needs::no_xdp_program(device, shelf))?;
        }

        let pair = PumpPair::create()?;
        let mut attached = Links::default();
        let lane_count = lanes::count();
        let mut programs = EbpfLoader::new()
            .map_max_entries("CALLS", capacity.calls)
            .map_max_entries("LEGS", capacity.legs)
            .map_max_entries("ROWS", capacity.rows)
            .map_max_entries("READERS", capacity.rows)
            .map_max_entries("DESTINATIONS", capacity.destinations)
            .map_max_entries("SENDERS", capacity.senders())
            .override_global("LANE_COUNT", &lane_count, true)
            .override_global("PUMP_IFINDEX", &pair.near.index, true)
            .load(PROGRAMS)
            .doing("create the kernel maps")?;
        let memory = Memory::new(capacity, |name| maps::array_fd(&programs, name))
            .doing("map the kernel's tables")?;
        memory.describe_links(links, ttl);
        memory.links.iter().for_each(|link| link.dormant.set(1));
        for (record, link) in memory.links.iter().zip(links) {
            let is_bond =
                devices.iter().any(|own| own.index == link.carrier_index() && own.is_bond);
            record.is_bond.set(is_bond.into());
        }
        let (lanes, mixer_lanes) = Lanes::create(&programs, lane_count, &pair)?;
        if kind == Kind::Xdp {
            let taken = devices.iter().filter(|device| device.xdp_program.is_some());
            attached.handed_on = taken.map(|device| device.index).collect();
            attached.xdp_pump(&mut programs, &pair)?;
            fans::create(
                &programs,
                pair.near.index,
                served().map(|(index, link)| (index, link.carrier_index())),
            )?;
            attached.xdp_ingress(&mut programs, &devices)?;
        } else {
            attached.tc_bounce(&mut programs, &pair)?;
        }
        attached.tc(&mut programs, &pair, &devices)?;

        let [legs, reports] = legacy::MAPS.map(|name| maps::share(&programs, name));
        let mut kernel = Self {
            heirlooms: [legs?, reports?],
            links: attached,
            kind,
            memory: Arc::new(memory),
            lanes,
            slaves: (kind == Kind::Xdp)
                .then(|| Slaves::new(&mut programs, &devices))
                .transpose()?,
            reports: maps::take(&mut programs, "REPORTS")?,
            counters: maps::take(&mut programs, "COUNTERS")?,
            baseline: [[0; _]; 2],
            alarms: maps::take(&mut programs, "ALARMS")?,
            loss: None,
            logger: EbpfLogger::init(&mut programs).doing("read the programs' log")?,
            programs,
            pair,
        };
        if kind == Kind::Xdp {
            served().try_for_each(|(index, link)| {
                probe::transmit(&mut kernel, &mut netlink, index, link)
            })?;
            kernel.baseline = [Hook::Xdp, Hook::Tc].map(|hook| kernel.counts_of(hook));
        }
        Ok(Started {
            injector: Box::new(mixer_lanes),
            memory: kernel.memory.clone(),
            senders: Box::new(SenderMap(maps::take(&mut kernel.programs, "SENDERS")?)),
            handovers: Box::new(HandoverRing(maps::take(&mut kernel.programs, "HANDOVERS")?)),
            path: Box::new(kernel),
        })
    }

    fn counts_of(&self, hook: Hook) -> Counts {
        let Ok(per_cpu) = self.counters.get(&(hook as u32), 0) else { return [0; _] };
        std::array::from_fn(|counter| {
            let total: u64 = per_cpu.iter().map(|counts| counts[counter]).sum();
            total - self.baseline[hook as usize][counter]
        })
    }
}

impl FastPath for Kernel {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.reports.as_fd(), self.alarms.as_fd(), self.logger.as_fd()]
    }

    fn submit(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        self.lanes.submit(envelope, payload)
    }

    fn next_deadline(&self) -> Option<Time> {
        self.lanes.check_at
    }

    /// Also passes the programs' log lines on.
    fn collect(&mut self, letters: &mut Vec<Letter>, most: usize) {
        self.logger.flush();
        while self.alarms.next().is_some() {}
        letters.extend(std::iter::from_fn(|| maps::next_letter(&mut self.reports)).take(most));
    }

    fn go_live(&mut self, succession: Option<&Succession>) -> Result<Vec<u32>, Unavailable> {
        self.memory.links.iter().for_each(|link| link.dormant.set(0));
        succession.map_or(Ok(()), |succession| self.pin(succession))?;
        let fresh = self.links.xdp.iter().map(|(index, _)| index);
        Ok(fresh.chain(&self.links.handed_on).copied().collect())
    }

    /// Restarts lanes that have stalled, which a change to any link may have made them do.
    fn tend(&mut self, links_changed: bool, now: Time) {
        if links_changed && self.loss.is_none() {
            self.loss = self.pair.repair().err();
            if self.loss.is_some() {
                self.lanes.close();
                self.memory.links.iter().for_each(|link| link.dormant.set(1));
            }
        }
        if let Some(slaves) = self.slaves.as_mut().filter(|_| links_changed)
            && let Err(why) = slaves.refresh()
        {
            tracing::warn!("XDP may leave a slave's packets to TC: {why}");
        }
        if links_changed || self.lanes.check_at.is_some_and(|due| due <= now) {
            self.lanes.tend(now);
        }
    }

    fn counts(&self) -> Counts {
        self.counts_of(if self.kind == Kind::Xdp { Hook::Xdp } else { Hook::Tc })
    }

    fn standby(&self) -> Option<Side> {
        let counts = (self.kind == Kind::Xdp).then(|| self.counts_of(Hook::Tc))?;
        counts.iter().any(|&count| count != 0).then_some(Side { path: Kind::Tc, counts })
    }

    fn loss(&self) -> Option<&Unavailable> {
        self.loss.as_ref()
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kernel").field("kind", &self.kind).finish_non_exhaustive()
    }
}
