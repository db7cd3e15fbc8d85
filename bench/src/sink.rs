//! Counting, and timing, what arrives at the listeners' end.

use std::net::SocketAddr;

use anyhow::{Context, bail};
use aya::maps::{MapData, PerCpuArray};
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode, tc};
use aya::{Ebpf, EbpfLoader};
use floorcast_rig::{Namespace, Network, rtp};

use crate::marking::{FIRST_PORT, MAGIC, Mark, OFFSET};

static PROGRAMS: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// Where listener number `index` receives voice.
pub fn listener(index: u16, ipv6: bool) -> SocketAddr {
    SocketAddr::new(
        if ipv6 { Network::routed6(index) } else { Network::routed(index) },
        FIRST_PORT + index,
    )
}

/// A 73-byte packet that the sink counts for `team`, and times if `timing` is a sample's number and
/// the present time. Its payload type is PCMU, the one that every contender takes.
pub fn voice(sequence: u16, team: u16, timing: Option<(u16, u64)>) -> Vec<u8> {
    let (sample, sent_at) = timing.unwrap_or_default();
    let mark = Mark { magic: MAGIC, team, sample, sent_at };
    let mut packet = rtp(1, sequence);
    packet[1] = 0;
    packet[OFFSET..][..4].copy_from_slice(&mark.magic.to_ne_bytes());
    packet[OFFSET + 4..][..2].copy_from_slice(&mark.team.to_ne_bytes());
    packet[OFFSET + 6..][..2].copy_from_slice(&mark.sample.to_ne_bytes());
    packet[OFFSET + 8..][..8].copy_from_slice(&mark.sent_at.to_ne_bytes());
    packet
}

/// The benchmark's programs, with room for `fan_out` in the ceiling's device map.
pub fn programs(fan_out: u32) -> anyhow::Result<Ebpf> {
    if let Some(why) = option_env!("FLOORCAST_BPF_ABSENT") {
        bail!("the benchmark needs its kernel programs: {why}");
    }
    Ok(EbpfLoader::new().map_max_entries("FAN", fan_out).load(PROGRAMS)?)
}

pub fn attach_xdp(
    programs: &mut Ebpf,
    name: &str,
    host: &Namespace,
    interface: &str,
) -> anyhow::Result<()> {
    let program: &mut Xdp = programs.program_mut(name).context("no such program")?.try_into()?;
    program.load()?;
    host.within(|| program.attach(interface, XdpMode::Driver))
        .with_context(|| format!("cannot attach XDP to {interface}"))?;
    Ok(())
}

pub struct Sink {
    total: PerCpuArray<MapData, u64>,
    heard: PerCpuArray<MapData, u64>,
    delays: PerCpuArray<MapData, [u64; 2]>,
    _programs: Ebpf,
}

impl Sink {
    /// On a veth, an XDP sink is the cheapest for XDP frames, and a TC sink for socket buffers,
    /// which an XDP program would have copied.
    pub fn attach(host: &Namespace, interface: &str, as_xdp: bool) -> anyhow::Result<Self> {
        let mut programs = programs(1)?;
        if as_xdp {
            attach_xdp(&mut programs, "xdp_sink", host, interface)?;
        } else {
            let program: &mut SchedClassifier =
                programs.program_mut("tc_sink").context("no sink")?.try_into()?;
            program.load()?;
            host.within(|| {
                // Only kernels without TCX need the qdisc, and it may be there already.
                _ = tc::qdisc_add_clsact(interface);
                program.attach(interface, TcAttachType::Ingress)
            })?;
        }
        let mut map = |name| programs.take_map(name).context("no such map");
        Ok(Self {
            total: map("TOTAL")?.try_into()?,
            heard: map("HEARD")?.try_into()?,
            delays: map("DELAYS")?.try_into()?,
            _programs: programs,
        })
    }

    pub fn total(&self, team: u16) -> anyhow::Result<u64> {
        Ok(self.total.get(&team.into(), 0)?.iter().sum())
    }

    pub fn heard_by(&self, listener: u16) -> anyhow::Result<u64> {
        Ok(self.heard.get(&listener.into(), 0)?.iter().sum())
    }

    /// The microseconds until a timed packet's first copy came, and its last.
    pub fn delays(&self, sample: u16) -> anyhow::Result<Option<[f64; 2]>> {
        let per_cpu = self.delays.get(&sample.into(), 0)?;
        let seen = || per_cpu.iter().filter(|[first, _]| *first != 0);
        let ends = seen().map(|[first, _]| *first).min().zip(seen().map(|[_, last]| *last).max());
        Ok(ends.map(|(first, last)| [first as f64 / 1e3, last as f64 / 1e3]))
    }
}
