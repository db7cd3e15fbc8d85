//! Counting what arrives at the listeners' end of the veth pair.

use std::net::SocketAddr;

use anyhow::{Context, bail};
use aya::Ebpf;
use aya::maps::{MapData, PerCpuArray};
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode, tc};
use floorcast_rig::Network;

static PROGRAMS: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// Where listener number `index` receives voice.
pub fn listener(index: u16) -> SocketAddr {
    SocketAddr::new(Network::routed(index), 5004)
}

pub struct Sink {
    total: PerCpuArray<MapData, u64>,
    heard: PerCpuArray<MapData, u64>,
    _programs: Ebpf,
}

impl Sink {
    /// An XDP sink is the cheapest for XDP frames, and a TC sink for socket buffers, which an XDP
    /// program on a veth would have copied.
    pub fn attach(network: &Network, for_xdp: bool) -> anyhow::Result<Self> {
        if let Some(why) = option_env!("FLOORCAST_BPF_ABSENT") {
            bail!("the benchmark needs its kernel programs: {why}");
        }
        let mut programs = Ebpf::load(PROGRAMS)?;
        let program = programs
            .program_mut(if for_xdp { "xdp_sink" } else { "tc_sink" })
            .context("no sink")?;
        network.clients.within(|| {
            if for_xdp {
                let program: &mut Xdp = program.try_into()?;
                program.load()?;
                program.attach("cl0", XdpMode::Driver)?;
            } else {
                let program: &mut SchedClassifier = program.try_into()?;
                program.load()?;
                tc::qdisc_add_clsact("cl0")?;
                program.attach("cl0", TcAttachType::Ingress)?;
            }
            anyhow::Ok(())
        })?;
        let mut counters =
            |name| anyhow::Ok(programs.take_map(name).context("no map")?.try_into()?);
        Ok(Self { total: counters("TOTAL")?, heard: counters("HEARD")?, _programs: programs })
    }

    pub fn total(&self) -> anyhow::Result<u64> {
        Ok(self.total.get(&0, 0)?.iter().sum())
    }

    pub fn heard_by(&self, listener: u16) -> anyhow::Result<u64> {
        Ok(self.heard.get(&listener.into(), 0)?.iter().sum())
    }
}
