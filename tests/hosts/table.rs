//! The NICs and arrangements, with the plane that each gets.

use anyhow::Result;

use crate::checks::{bond, late_carrier, signalling, voice};
use crate::site::Site;
use crate::switch::Ports;

pub struct Row {
    pub name: &'static str,
    pub ports: Ports,
    /// A line for the guest's shell, which makes `device`. The NICs are `$1` and `$2`.
    pub setup: &'static str,
    /// The interface that gets the media address.
    pub device: &'static str,
    /// Whether that is in a VRF, and the API's address in another.
    pub is_in_vrf: bool,
    pub is_ipv6: bool,
    /// The plane to ask for, in place of `auto`.
    pub named: Option<&'static str>,
    /// The plane under Linux 6.1, and under later ones.
    pub planes: [&'static str; 2],
    pub check: fn(&mut Site) -> Result<()>,
}

const XDP: [&str; 2] = ["xdp"; 2];
const TC: [&str; 2] = ["tc"; 2];
const SLAVES: Ports = Ports { nics: &["virtio0", "virtio1"], is_aggregated: false, vlan: None };
const AGGREGATED: Ports = Ports { is_aggregated: true, ..SLAVES };

const fn on(nics: &'static [&'static str]) -> Row {
    Row {
        name: nics[0],
        ports: Ports { nics, is_aggregated: false, vlan: None },
        setup: "true",
        device: nics[0],
        is_in_vrf: false,
        is_ipv6: false,
        named: None,
        planes: XDP,
        check: voice,
    }
}

const VIRTIO: Row = on(&["virtio0"]);
const BOND: Row = Row { ports: AGGREGATED, device: "bond0", check: bond, ..VIRTIO };
const VRF: Row = Row { is_in_vrf: true, check: signalling, ..VIRTIO };

/// The line that makes `bond0`, and then does what `more` says.
macro_rules! bond {
    ($mode:literal $(, $more:literal)?) => {
        concat!(
            "ip link add bond0 type bond miimon 100 xmit_hash_policy layer3+4 mode ",
            $mode,
            " && ip link set $1 master bond0 && ip link set $2 master bond0 && ip link set bond0 up",
            $(" && ", $more)?
        )
    };
}

pub static ROWS: &[Row] = &[
    Row { name: "virtio", ..VIRTIO },
    Row { name: "virtio_late_carrier", check: late_carrier, ..VIRTIO },
    Row { name: "virtio_multiqueue", ..on(&["multiqueue"]) },
    Row {
        name: "virtio_jumbo",
        setup: "ip link set virtio0 mtu 9000",
        planes: ["tc", "xdp"],
        ..VIRTIO
    },
    Row { planes: TC, ..on(&["e1000"]) },
    Row { planes: ["tc", "xdp"], ..on(&["vmxnet3"]) },
    Row {
        name: "vlan",
        ports: Ports { vlan: Some(7), ..VIRTIO.ports },
        setup: "ip link add link virtio0 name vlan7 type vlan id 7",
        device: "vlan7",
        ..VIRTIO
    },
    Row {
        name: "bridge",
        setup: "ip link add bridge0 type bridge && ip link set virtio0 master bridge0",
        device: "bridge0",
        planes: TC,
        ..VIRTIO
    },
    Row {
        name: "macvlan",
        setup: "ip link add link virtio0 name macvlan0 type macvlan",
        device: "macvlan0",
        planes: TC,
        ..VIRTIO
    },
    Row { name: "bond_active_backup", ports: SLAVES, setup: bond!("active-backup"), ..BOND },
    Row { name: "bond_xor", setup: bond!("balance-xor"), ..BOND },
    Row { name: "bond_lacp", setup: bond!("802.3ad"), ..BOND },
    Row {
        name: "bond_lacp_vlan",
        ports: Ports { vlan: Some(7), ..AGGREGATED },
        setup: bond!("802.3ad", "ip link add link bond0 name vlan7 type vlan id 7"),
        device: "vlan7",
        planes: TC,
        ..BOND
    },
    Row {
        name: "bond_lacp_vlan_encap",
        ports: Ports { vlan: Some(7), ..AGGREGATED },
        setup: bond!(
            "802.3ad",
            "ip link set bond0 type bond xmit_hash_policy encap3+4 && \
             ip link add link bond0 name vlan7 type vlan id 7"
        ),
        device: "vlan7",
        ..BOND
    },
    Row {
        name: "bond_without_xdp",
        ports: Ports { nics: &["virtio0", "e1000"], ..AGGREGATED },
        setup: bond!("balance-xor"),
        planes: TC,
        ..BOND
    },
    Row { name: "vrf", ..VRF },
    Row { name: "vrf_ipv6", is_ipv6: true, ..VRF },
    Row { name: "vrf_sockets", named: Some("socket"), planes: ["socket"; 2], ..VRF },
    #[cfg(feature = "dpdk")]
    Row {
        // The stand-in takes the name of the NIC, which the guest's kernel then no longer has.
        setup: "mac=$(cat /sys/class/net/dpdk/address) && \
                pci=$(basename $(readlink /sys/class/net/dpdk/device)) && \
                echo vfio-pci > /sys/bus/pci/devices/$pci/driver_override && \
                echo $pci > /sys/bus/pci/drivers/e1000/unbind && \
                echo $pci > /sys/bus/pci/drivers_probe && \
                echo 256 > /proc/sys/vm/nr_hugepages && ip tuntap add dpdk mode tap",
        named: Some("dpdk"),
        planes: ["dpdk"; 2],
        check: crate::checks::dpdk,
        ..on(&["dpdk"])
    },
];
