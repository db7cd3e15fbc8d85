//! Setting up floorcast for a measurement.

use std::ffi::OsStr;
use std::ops::Range;

use floorcast_rig::{Gateway, Member, Namespace, Network};
use serde_json::{Value, json};

use crate::sink::{self, Sink};

/// The `floorcast` that lies beside this program.
pub fn program() -> std::io::Result<std::path::PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("floorcast"))
}

pub fn run(host: &Namespace, flags: &[impl AsRef<OsStr>]) -> anyhow::Result<Gateway> {
    let mut command = host.command(program()?);
    Gateway::start(command.arg("run").args(flags), host, None)
}

/// DPDK's arguments for one CPU and a virtual device.
pub fn eal(cpu: usize, device: &str) -> String {
    format!(
        "--no-huge -m 128 --no-pci --no-shconf --no-telemetry --log-level 4 --lcores 0@{cpu} --vdev {device}"
    )
}

/// A call whose bursts may be as long and as fast as a measurement needs, with `settings` on top.
pub fn call_body(settings: Value) -> Value {
    let floor = json!({"t1_ms": 3_600_000, "t2_ms": 3_600_000});
    let mut call =
        json!({"group": "sip:bench@test", "max_packet_rate": 100_000_000, "floor": floor});
    settings
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(field, value)| call[field] = value.clone());
    call
}

pub fn call(gateway: &Gateway, name: &str, settings: Value) -> anyhow::Result<()> {
    gateway.put(&format!("/v1/calls/{name}"), &call_body(settings)).map(drop)
}

/// Adds listeners that the sink stands for. Over IPv4 they get floor messages too.
pub fn listeners(
    gateway: &Gateway,
    call: &str,
    mut indexes: Range<u16>,
    ipv6: bool,
) -> anyhow::Result<()> {
    gateway.with_api(|api| {
        indexes.try_for_each(|index| {
            let floor = (!ipv6).then(|| format!("{}:5006", Network::routed(index)));
            let leg = json!({"user": format!("sip:{index}@test"), "media": sink::listener(index, ipv6), "floor": floor});
            api.put(&format!("/v1/calls/{call}/legs/{index}"), &leg).map(drop)
        })
    })
}

/// An XDP gateway on its own veth pair, with a sink for listeners.
pub struct Stage {
    pub gateway: Gateway,
    pub sink: Sink,
    network: Network,
}

impl Stage {
    pub fn new(flags: &[&str]) -> anyhow::Result<Self> {
        let network = Network::plain()?;
        let sink = Sink::attach(&network.clients, "cl0", true)?;
        let flags = [&["--dataplane", "xdp", "--media-address", "198.18.0.1"], flags].concat();
        Ok(Self { gateway: run(&network.gateway, &flags)?, sink, network })
    }

    /// Makes a call with these listeners.
    pub fn call(&self, name: &str, settings: Value, indexes: Range<u16>) -> anyhow::Result<()> {
        call(&self.gateway, name, settings)?;
        listeners(&self.gateway, name, indexes, false)
    }

    /// Adds a member with real sockets.
    pub fn member(&self, call: &str, name: &str, settings: Value) -> anyhow::Result<Member> {
        Member::join(&self.gateway, &self.network.clients, Network::CLIENT, call, name, settings)
    }
}
