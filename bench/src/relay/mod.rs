//! The contenders, each set up on a veth pair of its own with the same groups.

mod ceiling;
mod floorcast;
mod plain;
mod rtpengine;

use std::net::{IpAddr, UdpSocket};
use std::ops::Range;

use floorcast_rig::{Member, Network};
use floorcast_wire::floor::Kind;
use nix::unistd::Pid;

use crate::case::Case;
use crate::sink::Sink;

pub const NAMES: [&str; 7] =
    ["ceiling", "xdp", "tc", "dpdk-veth", "socket", "sendmmsg", "rtpengine"];

/// Something that copies a talker's packets to listeners.
pub trait Relay {
    fn add_group(&mut self, listeners: Range<u16>) -> anyhow::Result<Talkers>;

    /// Its process, if it has one of its own.
    fn pid(&self) -> Option<Pid> {
        None
    }

    /// The bytes that it takes, kernel maps included.
    fn memory(&self) -> anyhow::Result<Option<u64>> {
        Ok(None)
    }

    /// Whether each copy is addressed to its own listener.
    fn addresses_copies(&self) -> bool {
        true
    }
}

/// Who talks in a group.
pub enum Talkers {
    /// One socket, connected to a relay that has no floor control.
    Fixed(UdpSocket),
    /// The first has the floor.
    TakingTurns(Box<[Member; 2]>),
}

impl Talkers {
    pub fn say(&self, packet: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Fixed(socket) => Ok(socket.send(packet).map(drop)?),
            Self::TakingTurns(members) => Ok(members[0].media.send(packet).map(drop)?),
        }
    }

    pub fn change(&mut self) -> anyhow::Result<()> {
        if let Self::TakingTurns(members) = self {
            members[0].release()?;
            members[0].expect(Kind::Idle)?;
            members.swap(0, 1);
            members[0].take_floor()?;
        }
        Ok(())
    }
}

/// Why a contender is left out of a case, if it is.
pub fn excuse(name: &str, case: &Case) -> Option<&'static str> {
    let largest = case.groups.iter().copied().max().unwrap_or(0);
    match name {
        "ceiling" if case.is_mix() || largest > 256 => {
            Some("a bare broadcast has one group, and loses what a ring of 256 cannot hold")
        }
        "dpdk-veth" if !cfg!(feature = "dpdk") => Some("this build has no DPDK"),
        "rtpengine" if !rtpengine::is_installed() => Some("it is not installed"),
        "rtpengine" if largest > 5000 => {
            Some("it needs two ports and two descriptors for each listener")
        }
        _ => None,
    }
}

pub fn start(name: &str, case: &Case) -> anyhow::Result<(Box<dyn Relay>, Sink)> {
    let network = Network::plain()?;
    if case.cores > 1 {
        give_each_cpu_a_queue(&network)?;
    }
    let sink = Sink::attach(&network.clients, "cl0", matches!(name, "ceiling" | "xdp"))?;
    let ends = Ends { network, ipv6: case.ipv6 };
    let relay: Box<dyn Relay> = match name {
        "ceiling" => Box::new(ceiling::Ceiling::start(ends, case.groups[0])?),
        "sendmmsg" => Box::new(plain::Plain::new(ends)),
        "rtpengine" => Box::new(rtpengine::Rtpengine::start(ends, case.cores)?),
        plane => Box::new(floorcast::Floorcast::start(ends, plane, case)?),
    };
    Ok((relay, sink))
}

fn give_each_cpu_a_queue(network: &Network) -> anyhow::Result<()> {
    for (host, device) in [(&network.gateway, "gw0"), (&network.clients, "cl0")] {
        let [first, second] = [0, 1].map(|nth| 1_u64 << crate::cpu::number(nth));
        host.run(&format!(
            "ethtool -L {device} rx 2 tx 2
             unshare --mount sh -ec 'mount -t sysfs sysfs /sys; cd /sys/class/net/{device}/queues
                 echo {first:x} > tx-0/xps_cpus; echo {second:x} > tx-1/xps_cpus'"
        ))?;
    }
    Ok(())
}

/// The two hosts, and the IP version in use.
struct Ends {
    network: Network,
    ipv6: bool,
}

impl Ends {
    fn gateway(&self) -> IpAddr {
        if self.ipv6 { Network::GATEWAY6 } else { Network::GATEWAY }
    }

    fn client(&self) -> IpAddr {
        if self.ipv6 { Network::CLIENT6 } else { Network::CLIENT }
    }

    /// A talker's socket, connected to this port of the relay.
    fn talker(&self, port: u16) -> anyhow::Result<UdpSocket> {
        let socket = self.network.clients.bind((self.client(), 0))?;
        socket.connect((self.gateway(), port))?;
        Ok(socket)
    }
}
