//! Loading, attaching and talking to the kernel programs.

mod attach;
mod fans;
mod lanes;
mod maps;
pub mod needs;
mod probe;
mod veth;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use aya::maps::{MapData, PerCpuArray, RingBuf};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use floorcast_core::Time;
use floorcast_plan::job::{Envelope, Report};
pub use veth::detach;

use self::lanes::Lanes;
use self::maps::{HandoverRing, SenderMap};
use self::veth::PumpPair;
use crate::admission::Letter;
use crate::fast_path::{FastPath, Started};
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::plan::{Capacity, Memory};
use crate::{Counts, Doing, Kind, Unavailable};

static PROGRAMS: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// The programs of one kernel data plane, attached. Dropping it detaches them.
pub struct Kernel {
    kind: Kind,
    memory: Arc<Memory>,
    lanes: Lanes,
    reports: RingBuf<MapData>,
    counters: PerCpuArray<MapData, Counts>,
    /// What the probe left in the counters.
    baseline: Counts,
    logger: EbpfLogger<&'static dyn log::Log>,
    programs: Ebpf,
    /// After `programs`, which are attached to it.
    pair: PumpPair,
}

impl Kernel {
    pub fn start(
        kind: Kind,
        links: &[Interface],
        capacity: Capacity,
        ttl: u8,
    ) -> Result<Started, Unavailable> {
        needs::programs()?;
        needs::ethernet(links)?;
        needs::capabilities()?;
        let mut netlink = Netlink::open().doing("open netlink")?;
        let served = || (0..).zip(links).filter(|(_, link)| link.is_ethernet);
        let devices = Interface::devices(links)?;
        if kind == Kind::Xdp {
            devices.iter().try_for_each(needs::no_xdp_program)?;
        }

        let pair = PumpPair::create()?;
        let lane_count = lanes::count();
        let mut programs = EbpfLoader::new()
            .map_max_entries("CALLS", capacity.calls)
            .map_max_entries("LEGS", capacity.legs)
            .map_max_entries("ROWS", capacity.rows)
            .map_max_entries("DESTINATIONS", capacity.destinations)
            .map_max_entries("SENDERS", capacity.destinations)
            .override_global("LANE_COUNT", &lane_count, true)
            .override_global("PUMP_IFINDEX", &pair.near.index, true)
            .load(PROGRAMS)
            .doing("create the kernel maps")?;
        let memory = Memory::new(capacity, |name| maps::array_fd(&programs, name))
            .doing("map the kernel's tables")?;
        memory.describe_links(links, ttl);
        let lanes = Lanes::create(&programs, lane_count, &pair)?;
        if kind == Kind::Xdp {
            attach::xdp_pump(&mut programs, &pair)?;
            fans::create(
                &programs,
                pair.near.index,
                served().map(|(index, link)| (index, link.carrier_index())),
            )?;
            attach::xdp_ingress(&mut programs, &devices)?;
        } else {
            attach::tc(&mut programs, &pair, &devices)?;
        }

        let mut kernel = Self {
            kind,
            memory: Arc::new(memory),
            lanes,
            reports: maps::take(&mut programs, "REPORTS")?,
            counters: maps::take(&mut programs, "COUNTERS")?,
            baseline: [0; _],
            logger: EbpfLogger::init(&mut programs).doing("read the programs' log")?,
            programs,
            pair,
        };
        if kind == Kind::Xdp {
            served().try_for_each(|(index, link)| {
                probe::transmit(&mut kernel, &mut netlink, index, link)
            })?;
            kernel.baseline = kernel.counts();
        }
        Ok(Started {
            memory: kernel.memory.clone(),
            senders: Box::new(SenderMap(maps::take(&mut kernel.programs, "SENDERS")?)),
            handovers: Box::new(HandoverRing(maps::take(&mut kernel.programs, "HANDOVERS")?)),
            path: Box::new(kernel),
        })
    }
}

impl FastPath for Kernel {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.reports.as_fd(), self.logger.as_fd()]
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
        for _ in 0..most {
            let Some(record) = self.reports.next() else { break };
            if let Some((report, datagram)) = record.split_at_checked(size_of::<Report>()) {
                letters.push(Letter {
                    report: bytemuck::pod_read_unaligned(report),
                    datagram: datagram.to_vec(),
                });
            }
        }
    }

    /// Restarts lanes that have stalled, which a change to any link may have made them do.
    fn tend(&mut self, links_changed: bool, now: Time) {
        if links_changed {
            self.pair.repair();
        }
        if links_changed || self.lanes.check_at.is_some_and(|due| due <= now) {
            self.lanes.tend(now);
        }
    }

    fn counts(&self) -> Counts {
        let Ok(per_cpu) = self.counters.get(&0, 0) else { return [0; _] };
        std::array::from_fn(|counter| {
            per_cpu.iter().map(|counts| counts[counter]).sum::<u64>() - self.baseline[counter]
        })
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kernel").field("kind", &self.kind).finish_non_exhaustive()
    }
}
