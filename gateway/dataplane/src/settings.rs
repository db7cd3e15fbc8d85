//! What an operator chooses about the data plane.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use floorcast_core::Limits;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// How to set up a data plane.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Which one.
    pub choice: Choice,
    /// The addresses to serve. Their interfaces follow from them.
    pub addresses: Vec<MediaAddress>,
    /// The UDP ports to use.
    pub ports: PortRange,
    /// If not empty, the only prefixes that legs may be in.
    pub allowed_destinations: Vec<Prefix>,
    /// The TTL or hop limit of every packet sent.
    pub ttl: u8,
    /// How much the tables must hold.
    pub limits: Limits,
    /// What only DPDK needs.
    pub dpdk: DpdkSettings,
    /// With this, the kernel programs outlive the daemon.
    pub pinning: Option<Pinning>,
}

/// Where programs are pinned unless the operator says otherwise.
pub const USUAL_PIN_DIR: &str = "/sys/fs/bpf/floorcast";

/// Where the kernel programs are pinned, and for whom.
#[derive(Debug, Clone)]
pub struct Pinning {
    /// A directory on a BPF file system, which gateways may share.
    pub pin_dir: PathBuf,
    /// The state directory, which tells this gateway from others.
    pub state_dir: PathBuf,
}

/// How to set up DPDK.
#[derive(Debug, Clone)]
pub struct DpdkSettings {
    /// The arguments of its environment abstraction layer: cores, memory and devices.
    pub eal: Vec<String>,
    /// Payloads of at least this size are stored once for a row of copies, and not in each.
    pub share_from: usize,
}

/// A data plane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// Native XDP.
    Xdp,
    /// Traffic control.
    Tc,
    /// UDP sockets.
    Socket,
    /// DPDK, which `auto` never takes, since it needs a port to itself.
    Dpdk,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Xdp => "xdp",
            Self::Tc => "tc",
            Self::Socket => "socket",
            Self::Dpdk => "dpdk",
        })
    }
}

/// Which data plane to use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Choice {
    /// The fastest that works.
    #[default]
    Auto,
    /// This one, or an error.
    Only(Kind),
}

impl FromStr for Choice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            "xdp" => Ok(Self::Only(Kind::Xdp)),
            "tc" => Ok(Self::Only(Kind::Tc)),
            "socket" => Ok(Self::Only(Kind::Socket)),
            "dpdk" => Ok(Self::Only(Kind::Dpdk)),
            _ => Err("expected auto, xdp, tc, socket or dpdk"),
        }
    }
}

/// An address that the gateway serves, written `IP`, or `IP=ADVERTISED` behind a one-to-one NAT.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct MediaAddress {
    /// The host's own address.
    pub local: IpAddr,
    /// What clients are told to send to.
    pub advertised: IpAddr,
}

impl From<IpAddr> for MediaAddress {
    fn from(local: IpAddr) -> Self {
        Self { local, advertised: local }
    }
}

impl FromStr for MediaAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let one = |text: &str| match text.trim().parse::<IpAddr>().map(|ip| ip.to_canonical()) {
            Ok(ip) if ip.is_unspecified() || ip.is_multicast() => {
                Err("expected one address of this host, which clients can send to")
            }
            Ok(ip) => Ok(ip),
            Err(_) => Err("expected an IP address with no port, or IP=ADVERTISED behind a NAT"),
        };
        let (local, advertised) = text.split_once('=').unwrap_or((text, text));
        Ok(Self { local: one(local)?, advertised: one(advertised)? })
    }
}

/// A network, written in CIDR notation, or as one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(IpNet);

impl Prefix {
    /// Whether an address is in it.
    pub fn contains(self, ip: IpAddr) -> bool {
        self.0.contains(&ip)
    }
}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| "expected a prefix such as 192.0.2.0/24, or one address")
    }
}

/// UDP ports, written `FIRST-LAST`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct PortRange {
    first: u16,
    last: u16,
}

impl PortRange {
    /// RTP on an even port, RTCP, floor control, and one unused to keep the next even.
    const STRIDE: u16 = 4;

    /// How many sets of ports it holds.
    pub(crate) fn sets(self) -> u16 {
        (self.last - self.first + 1) / Self::STRIDE
    }

    /// Whether a set that begins at this port would straddle none of its own.
    pub(crate) fn is_in_step_with(self, base: u16) -> bool {
        base % Self::STRIDE == self.first % Self::STRIDE && (1..=u16::MAX - 3).contains(&base)
    }

    /// The media port of a set.
    pub(crate) fn base(self, set: u16) -> u16 {
        self.first + set * Self::STRIDE
    }
}

/// The customary range for RTP, which ends where Linux's ephemeral ports begin.
impl Default for PortRange {
    fn default() -> Self {
        Self { first: 16_384, last: 32_767 }
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse::<u16>().ok();
        let ends = text.split_once('-').and_then(|(first, last)| port(first).zip(port(last)));
        match ends {
            Some((first, last))
                if first > 0 && first % 2 == 0 && last.saturating_sub(first) >= 3 =>
            {
                Ok(Self { first, last })
            }
            _ => Err(
                "expected FIRST-LAST: at least four ports, from an even one, such as 16384-32767",
            ),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

macro_rules! read_from_text {
    ($($name:ty),*) => {$(
        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }
    )*};
}

read_from_text!(Choice, MediaAddress, PortRange, Prefix);
