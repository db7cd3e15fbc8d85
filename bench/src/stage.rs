//! A gateway on its own veth pair, with a sink for listeners.

use std::ops::Range;

use floorcast_rig::{Gateway, Member, Network};
use serde_json::{Value, json};

use crate::sink::{self, Sink};

pub struct Stage {
    pub gateway: Gateway,
    pub sink: Sink,
    pub network: Network,
}

impl Stage {
    /// Starts the `floorcast` that lies beside this program.
    pub fn new(plane: &str, flags: &[&str]) -> anyhow::Result<Self> {
        let network = Network::plain()?;
        let sink = Sink::attach(&network, plane == "xdp")?;
        let mut run = network.gateway.command(std::env::current_exe()?.with_file_name("floorcast"));
        run.args(["run", "--dataplane", plane, "--media-address", &Network::GATEWAY.to_string()])
            .args(flags);
        Ok(Self { gateway: Gateway::start(&mut run, &network.gateway, None)?, sink, network })
    }

    /// Makes a call whose bursts may be as long and as fast as a measurement needs. `settings`
    /// replace fields of it.
    pub fn call(&self, name: &str, settings: Value) -> anyhow::Result<()> {
        let floor = json!({"t1_ms": 3_600_000, "t2_ms": 3_600_000});
        let mut call =
            json!({"group": "sip:bench@test", "max_packet_rate": 100_000_000, "floor": floor});
        settings
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(field, value)| call[field] = value.clone());
        self.gateway.put(&format!("/v1/calls/{name}"), &call).map(drop)
    }

    /// Adds listeners that the sink stands for.
    pub fn listeners(&self, call: &str, mut indexes: Range<u16>) -> anyhow::Result<()> {
        self.gateway.with_api(|api| {
            indexes.try_for_each(|index| {
                let floor = format!("{}:5006", Network::routed(index));
                let leg = json!({"user": format!("sip:{index}@test"), "media": sink::listener(index), "floor": floor});
                api.put(&format!("/v1/calls/{call}/legs/{index}"), &leg).map(drop)
            })
        })
    }

    /// Adds a member with real sockets.
    pub fn member(&self, call: &str, name: &str, settings: Value) -> anyhow::Result<Member> {
        Member::join(&self.gateway, &self.network.clients, Network::CLIENT, call, name, settings)
    }
}
