//! SIP on XDP. One UDP socket stands for a SIP core and all its users, and never repeats a request.

mod churn;
mod joins;
pub mod large;
mod prearranged;

use std::net::{SocketAddr, UdpSocket};

use floorcast_core::exchange::Media;
use floorcast_rig::sip::{Phone, Wire, id, speech};
use floorcast_rig::{Gateway, Network};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::stage;

const VOICE_PORT: u16 = 5004;
const FLOOR_PORT: u16 = 5006;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Joins a second.
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = clap::value_parser!(u16).range(10..=6000))]
    rate: u16,
    /// Leave out the 10,000 calls, which take over two minutes.
    #[arg(long)]
    quick: bool,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    joins::run(options.rate)?;
    prearranged::run()?;
    if options.quick { Ok(()) } else { churn::run() }
}

/// A gateway with users `u0`, `u1` and so on.
struct Site {
    gateway: Gateway,
    core: Phone,
    network: Network,
    /// Floor messages end in these, unread.
    _ports: [UdpSocket; 2],
    _state: TempDir,
}

impl Site {
    fn new(is_stored: bool, users: u16, groups: Vec<Value>) -> anyhow::Result<Self> {
        Self::with("", is_stored, users, groups)
    }

    fn with(
        more_flags: &str,
        is_stored: bool,
        users: u16,
        groups: Vec<Value>,
    ) -> anyhow::Result<Self> {
        let (network, server) = (Network::new()?, SocketAddr::new(Network::GATEWAY, 5060));
        let wire = Wire::udp(&network.clients, Network::CLIENT, server)?;
        // The usual temporary folder may be in memory, where a commit costs nothing.
        let state = tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?;
        let flags = format!(
            "--dataplane xdp --media-address 198.18.0.1 --sip-listen {server} --sip-max-rate 100000 \
             --sip-trust 198.18.0.2 --sip-core sip:{} {more_flags}",
            wire.local.address
        );
        let mut flags: Vec<&std::ffi::OsStr> =
            flags.split_whitespace().map(AsRef::as_ref).collect();
        if is_stored {
            flags.extend(["--state-dir".as_ref(), state.path().as_os_str()]);
        }
        let gateway = stage::run(&network.gateway, &flags)?;
        let users: Vec<Value> = (0..users).map(|index| json!({"id": id(&user(index))})).collect();
        gateway.send("POST", "/v1/import", json!({"users": users, "groups": groups}))?.ok()?;
        let bind = |port| network.clients.bind(("0.0.0.0", port));
        let ports = [bind(VOICE_PORT)?, bind(FLOOR_PORT)?];
        Ok(Self { gateway, core: Phone::new(wire, "")?, network, _ports: ports, _state: state })
    }

    fn phone_of(&mut self, index: u16) -> &mut Phone {
        self.core.user = user(index);
        &mut self.core
    }
}

fn user(index: u16) -> String {
    format!("u{index}")
}

fn group(name: &str, members: std::ops::Range<u16>) -> Value {
    json!({"id": id(name), "members": members.map(|index| id(&user(index))).collect::<Vec<_>>()})
}

/// A client's media, at an address of its own.
fn media(index: u16) -> Media {
    let ip = Network::routed(index);
    speech((ip, VOICE_PORT).into(), (ip, FLOOR_PORT).into())
}

fn store(is_stored: bool) -> &'static str {
    if is_stored { "on disk" } else { "none" }
}
