//! A gateway's namespace and its clients', joined by a veth pair.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::Namespace;

/// Two hosts on one link, in the ranges set aside for benchmarks and documentation.
///
/// The gateway's end is `gw0` and the clients' is `cl0`. The clients' host also answers for
/// 198.18.128.0/17, which is on the link, and 198.19.0.0/16, which is routed through it.
#[derive(Debug, Clone)]
pub struct Network {
    /// Where the gateway runs.
    pub gateway: Namespace,
    /// Where the clients are.
    pub clients: Namespace,
}

impl Network {
    /// The gateway's IPv4 address.
    pub const GATEWAY: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 1));
    /// The clients' IPv4 address.
    pub const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 2));
    /// The gateway's IPv6 address.
    pub const GATEWAY6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
    /// The clients' IPv6 address.
    pub const CLIENT6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 2));
    /// The MAC address of `gw0`.
    pub const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
    /// The MAC address of `cl0`.
    pub const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

    /// A network as `ip link add` makes it, whose `cl0` cannot take XDP frames.
    pub fn plain() -> anyhow::Result<Self> {
        let network = Self { gateway: Namespace::new()?, clients: Namespace::new()? };
        network.gateway.run(&format!(
            "ip link add gw0 address 2:0:0:0:0:1 type veth peer name cl0 address 2:0:0:0:0:2 netns {}
             ip address add 198.18.0.1/16 dev gw0
             ip address add 2001:db8::1/64 dev gw0 nodad
             ip link set gw0 up
             ip route add 198.19.0.0/16 via 198.18.0.2
             ip route add 2001:db8:19::/64 via 2001:db8::2",
            network.clients.path()
        ))?;
        network.clients.run(
            "ip address add 198.18.0.2/16 dev cl0
             ip address add 2001:db8::2/64 dev cl0 nodad
             ip link set cl0 up
             ip route add local 198.18.128.0/17 dev lo
             ip route add local 198.19.0.0/16 dev lo",
        )?;
        // Wireshark complains of any datagram to traceroute's ports.
        network
            .clients
            .run("echo 33434-33464 > /proc/sys/net/ipv4/ip_local_reserved_ports || true")?;
        network.gateway.await_links(&["gw0"])?;
        network.clients.await_links(&["cl0"])?;
        network.introduce_clients().map(|()| network)
    }

    /// Tells the gateway's host the MAC address of the clients' two addresses, since a first message
    /// that waited for ARP could be overtaken by the next.
    pub fn introduce_clients(&self) -> anyhow::Result<()> {
        let mac = Self::CLIENT_MAC.map(|octet| format!("{octet:x}")).join(":");
        let entry = |ip| format!("ip neighbour replace {ip} lladdr {mac} dev gw0 nud reachable\n");
        self.gateway.run(&[Self::CLIENT, Self::CLIENT6].map(entry).concat()).map(drop)
    }

    /// A network that behaves as a NIC does: `gw0` sends finished checksums, from XDP too, into a
    /// ring of 256 frames. It receives from a ring as well, so packets stay in order when their
    /// sender moves to another CPU.
    pub fn new() -> anyhow::Result<Self> {
        let network = Self::plain()?;
        network.gateway.run("ethtool -K gw0 tx off gro on")?;
        network.clients.run("ethtool -K cl0 gro on tso off")?;
        Ok(network)
    }

    /// Renames the gateway's `device` to `DEVICE-wire`, and gives its name, MAC address, MTU,
    /// addresses and routes to a new TAP interface, as DPDK needs.
    pub fn stand_in_for(&self, device: &str) -> anyhow::Result<()> {
        let script = r#"
            set -- $(ip -brief link show $device); mac=$3
            mtu=$(ip link show $device | sed -n 's/.* mtu \([0-9]*\) .*/\1/p')
            addresses=$(ip -oneline address show $device scope global | awk '{ print $4 }')
            routes=$({ ip -4 route show dev $device; ip -6 route show dev $device; } | awk '/via/ { print $1, $2, $3 }')
            ip link set $device down
            ip address flush dev $device
            ip link set $device name $device-wire address 2:0:0:0:1:1 arp off addrgenmode none
            ip link set $device-wire up
            ip tuntap add $device mode tap
            ip link set $device address $mac mtu $mtu up
            for address in $addresses; do ip address add $address dev $device $(case $address in *:*) echo nodad; esac); done
            echo "$routes" | while read -r route; do [ -z "$route" ] || ip route add $route; done"#;
        self.gateway.run(&format!("device={device}{script}")).map(drop)
    }

    /// Client address number `index`, behind the clients' host as a router.
    pub fn routed(index: u16) -> IpAddr {
        let [high, low] = index.to_be_bytes();
        Ipv4Addr::new(198, 19, high, low).into()
    }

    /// The same in IPv6. The clients' host does not answer for these.
    pub fn routed6(index: u16) -> IpAddr {
        Ipv6Addr::new(0x2001, 0xdb8, 0x19, 0, 0, 0, 0, index).into()
    }

    /// Client address number `index` on the gateway's own link, where it is a neighbour.
    pub fn on_link(index: u8) -> IpAddr {
        Ipv4Addr::new(198, 18, 128, index).into()
    }
}
