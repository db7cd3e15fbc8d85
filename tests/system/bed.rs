//! A gateway on a network of its own, with a call named `c`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use floorcast_client::capture::Datagram;
use floorcast_rig::{Gateway, Member, Namespace, Network, Tap, eventually, rtp};
use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use crate::{BINARY, Outcome};

pub type Plane = &'static str;

pub const EVERY_PLANE: &[Plane] =
    if cfg!(feature = "dpdk") { &["xdp", "tc", "socket", "dpdk"] } else { HOST_PLANES };
/// Those that send through the host's own interfaces.
pub const HOST_PLANES: &[Plane] = &["xdp", "tc", "socket"];
pub const DPDK: &[Plane] = if cfg!(feature = "dpdk") { &["dpdk"] } else { &[] };
pub const KERNEL_PLANES: &[Plane] = &["xdp", "tc"];
pub const XDP: &[Plane] = &["xdp"];
pub const TC: &[Plane] = &["tc"];
pub const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// `floorcast run` with its API on a free port, and `flags` split at spaces.
pub fn run(namespace: &Namespace, flags: &str) -> Command {
    let mut command = namespace.command(BINARY);
    command.args(["run", "--api-listen", "127.0.0.1:0"]).args(flags.split_whitespace());
    command
}

pub fn start(namespace: &Namespace, flags: &str) -> Result<Gateway> {
    Gateway::start(&mut run(namespace, flags), namespace, None)
}

/// Gives DPDK a virtual port for each of `devices`, bridged to that device's wire.
fn start_on_dpdk(network: &Network, command: &mut Command, devices: &[&str]) -> Result<Gateway> {
    let last_cpu = std::thread::available_parallelism()?.get() - 1;
    let mut eal =
        format!("--no-huge -m 256 --no-pci --no-shconf --no-telemetry --lcores 0@(0-{last_cpu})");
    for (index, device) in devices.iter().enumerate() {
        network.stand_in_for(device)?;
        eal += &format!(" --vdev net_tap{index},iface={device}-port");
    }
    // An ordinary test's packets are then shared, and its floor messages copied.
    let gateway = Gateway::start(
        command.args(["--dpdk-eal", &eal, "--dpdk-share-from", "73"]),
        &network.gateway,
        None,
    )?;
    for device in devices {
        network.gateway.run(&format!(
            "ip link add {device}-bridge type bridge mcast_snooping 0; ip link set {device}-bridge arp off addrgenmode none
             echo 0 > /proc/sys/net/bridge/bridge-nf-call-iptables || true; echo 0 > /proc/sys/net/bridge/bridge-nf-call-ip6tables || true
             ip link set {device}-port arp off mtu 9000 master {device}-bridge
             ip link set {device}-wire master {device}-bridge; ip link set {device}-bridge up"
        ))?;
        let links = ["", "-port", "-wire", "-bridge"].map(|part| format!("{device}{part}"));
        network.gateway.await_links(&links)?;
    }
    network.clients.await_links(&["cl0"])?;
    network.introduce_clients().map(|()| gateway)
}

pub fn burst(ssrc: u32, sequences: Range<u16>) -> Vec<Vec<u8>> {
    sequences.map(|sequence| rtp(ssrc, sequence)).collect()
}

/// A frame from the clients' host to the gateway's.
pub fn frame(from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Result<Vec<u8>> {
    Datagram { time: Duration::ZERO, from, to, payload: payload.into() }
        .to_ethernet(Network::CLIENT_MAC, Network::GATEWAY_MAC)
}

/// Joins the two hosts a second time, by `gw1` at 192.0.2.1 and `cl1` at 192.0.2.2.
pub fn add_second_link(network: &Network) -> Outcome {
    network.gateway.run(&format!(
        "ip link add gw1 type veth peer name cl1 netns {}; ip address add 192.0.2.1/24 dev gw1; ip link set gw1 up",
        network.clients.path()
    ))?;
    network.clients.run(
        "ip address add 192.0.2.2/24 dev cl1; ip link set cl1 up; ethtool -K cl1 gro on
         for link in all cl1; do echo 0 > /proc/sys/net/ipv4/conf/$link/rp_filter; done",
    )?;
    network.gateway.await_links(&["gw1"])?;
    network.clients.await_links(&["cl1"])
}

pub struct Bed {
    pub plane: Plane,
    pub gateway: Gateway,
    pub network: Network,
}

impl Bed {
    pub fn new(plane: Plane) -> Result<Self> {
        Self::on(Network::new()?, plane, "")
    }

    /// The gateway serves both of `gw0`'s addresses unless `flags` name some.
    pub fn on(network: Network, plane: Plane, flags: &str) -> Result<Self> {
        let addresses = if flags.contains("--media-address") {
            ""
        } else {
            "--media-address 198.18.0.1 --media-address 2001:db8::1"
        };
        let mut command =
            run(&network.gateway, &format!("--dataplane {plane} {addresses} {flags}"));
        let gateway = if plane == "dpdk" {
            let devices = if flags.contains("192.0.2.1") { &["gw0", "gw1"][..] } else { &["gw0"] };
            start_on_dpdk(&network, &mut command, devices)?
        } else {
            Gateway::start(&mut command, &network.gateway, None)?
        };
        let bed = Self { plane, gateway, network };
        bed.call("c", json!({}))?;
        Ok(bed)
    }

    /// Makes or changes a call. Unless `settings` say otherwise, its talkers may send as fast and
    /// pause as long as a test does, and Floor Idle is not repeated.
    pub fn call(&self, name: &str, settings: Value) -> Outcome {
        let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1});
        let mut call =
            json!({"group": "sip:group@test", "max_packet_rate": 1_000_000, "floor": floor});
        for (field, value) in settings.as_object().unwrap() {
            match value.as_object() {
                Some(policy) => call[field].as_object_mut().unwrap().extend(policy.clone()),
                None => call[field] = value.clone(),
            }
        }
        self.gateway.put(&format!("/v1/calls/{name}"), &call).map(drop)
    }

    pub fn join(&self, name: &str) -> Result<Member> {
        self.join_with(name, json!({}))
    }

    pub fn join_with(&self, name: &str, settings: Value) -> Result<Member> {
        self.join_at(Network::CLIENT, "c", name, settings)
    }

    /// Joins, and waits until the leg's next hop is known.
    pub fn join_at(&self, ip: IpAddr, call: &str, name: &str, settings: Value) -> Result<Member> {
        let member = Member::join(&self.gateway, &self.network.clients, ip, call, name, settings)?;
        self.await_next_hop(&member.path).map(|()| member)
    }

    pub fn crowd(&self, count: usize) -> Result<Vec<Member>> {
        (0..count).map(|index| self.join(&format!("listener{index}"))).collect()
    }

    /// Alice, who has the floor, and Bob.
    pub fn alice_talks_to_bob(&self) -> Result<(Member, Member)> {
        let (alice, bob) = (self.join("alice")?, self.join("bob")?);
        // Her greeting could be overtaken by the grant, where it has to wait for ARP.
        alice.expect(Kind::Idle)?;
        alice.take_floor()?;
        Ok((alice, bob))
    }

    /// Waits until the packets of a leg or a bearer go as wanted.
    pub fn await_path(&self, resource: &str, is_wanted: impl Fn(&str) -> bool) -> Outcome {
        eventually(&format!("{resource} has the expected path"), || {
            let view = self.gateway.get(resource)?;
            Ok(is_wanted(view["path"].as_str().context("no path")?).then_some(()))
        })
    }

    pub fn await_next_hop(&self, resource: &str) -> Outcome {
        self.await_path(resource, |path| path != "resolving")
    }

    /// Waits for a counter to reach a value, summed over all paths, and checks that it stops there.
    pub fn counts(&self, counter: &str, expected: u64) -> Outcome {
        let reached =
            || Ok(Some(self.gateway.count(None, counter)?).filter(|&count| count >= expected));
        let count = eventually(&format!("{counter} is {expected}"), reached)
            .with_context(|| self.status())?;
        ensure!(count == expected, "{counter} is {count}, not {expected}: {}", self.status());
        Ok(())
    }

    pub fn status(&self) -> String {
        self.gateway.get("/v1/status").map(|status| status["paths"].to_string()).unwrap_or_default()
    }

    /// Runs `work`, with the daemon stopped if the kernel is what should be doing it.
    pub fn unaided(&self, work: impl FnOnce() -> Outcome) -> Outcome {
        if KERNEL_PLANES.contains(&self.plane) {
            return self.gateway.while_stopped(work);
        }
        self.gateway.settle().and_then(|()| work())
    }

    pub fn tap(&self) -> Result<Tap> {
        Tap::open(&self.network.clients, "cl0")
    }
}

/// Says `packets` a few at a time, and checks that each listener hears each once and in order.
pub fn relay<'a>(
    talker: &Member,
    listeners: impl IntoIterator<Item = &'a Member> + Clone,
    packets: &[Vec<u8>],
) -> Outcome {
    // A socket's default buffer holds about fifty frames from XDP.
    for few in packets.chunks(16) {
        few.iter().try_for_each(|packet| talker.say(packet))?;
        listeners.clone().into_iter().try_for_each(|listener| listener.hears(few))?;
    }
    Ok(())
}

/// Checks that no voice waits for any of `members`.
pub fn silent<'a>(members: impl IntoIterator<Item = &'a Member>) -> Outcome {
    for member in members {
        ensure!(member.unheard()?.is_empty(), "{} heard more than it should", member.path);
    }
    Ok(())
}
