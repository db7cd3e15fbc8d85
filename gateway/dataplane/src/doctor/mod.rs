//! `floorcast doctor`: what about this host would slow or stop the gateway. Nothing is attached or
//! sent.

mod dpdk;
mod driver;
mod mtu;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use self::mtu::Xdp;
use crate::addresses::Addresses;
use crate::kernel::{Shelf, bonds, needs, trial};
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::net::route::Route;
use crate::{Choice, Doing, Kind, Settings, Unavailable, eal};

const LEAST_RING: u32 = 1024;
const SOCKET_BUFFER: u64 = 4 << 20;
/// Documentation addresses (RFC 5737, RFC 3849), which only a default route covers.
const ELSEWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];

/// How much a finding matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grade {
    /// Nothing to do.
    Fine,
    /// The gateway runs, but could run better.
    Advice,
    /// It will not run, or not reach someone, as configured.
    Fault,
}

/// The outcome of one check.
#[derive(Debug)]
pub struct Finding {
    /// How much it matters.
    pub grade: Grade,
    subject: String,
    text: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let grade = match self.grade {
            Grade::Fine => "ok",
            Grade::Advice => "advice",
            Grade::Fault => "FAULT",
        };
        write!(f, "{grade:<7}{}: {}", self.subject, self.text)
    }
}

struct Examination {
    choice: Choice,
    shelf: Option<Shelf>,
    findings: Vec<Finding>,
}

/// Checks the host for `settings`, and for reaching `clients`.
pub fn examine(settings: &Settings, clients: &[IpAddr]) -> Vec<Finding> {
    let shelf = settings.pinning.as_ref().map(Shelf::of);
    let mut exam = Examination { choice: settings.choice, shelf, findings: Vec::new() };
    exam.kernel();
    if settings.choice == Choice::Only(Kind::Dpdk) {
        exam.require(
            &[Kind::Dpdk],
            "dpdk",
            crate::dpdk::check(settings).map(|()| "it is built in, and has EAL arguments".into()),
        );
        exam.dpdk_host(&settings.dpdk.eal);
    }
    let found = Netlink::open().doing("open netlink").and_then(|mut netlink| {
        let addresses = Addresses::find(&mut netlink, settings)?;
        addresses.links.iter().for_each(|link| exam.link(&mut netlink, link));
        exam.routes(&mut netlink, &addresses, clients);
        Ok(())
    });
    if let Err(why) = found {
        exam.note(Grade::Fault, "addresses", why);
    }
    exam.limits();
    exam.findings
}

impl Examination {
    fn note(&mut self, grade: Grade, subject: &str, text: impl ToString) {
        self.findings.push(Finding { grade, subject: subject.into(), text: text.to_string() });
    }

    /// Notes something that the data planes `needed_by` cannot do without.
    fn require(&mut self, needed_by: &[Kind], subject: &str, outcome: Result<String, Unavailable>) {
        let is_fatal = needed_by.iter().any(|&kind| self.choice == Choice::Only(kind));
        match outcome {
            Ok(text) => self.note(Grade::Fine, subject, text),
            Err(why) => {
                self.note(if is_fatal { Grade::Fault } else { Grade::Advice }, subject, why)
            }
        }
    }

    fn kernel(&mut self) {
        let both = [Kind::Xdp, Kind::Tc];
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let linux = format!("Linux {}", release.trim());
        if needs::programs().and_then(|()| needs::capabilities()).is_ok() {
            let outcome = trial::load_all().map(|()| format!("{linux} accepts the programs"));
            self.require(&both, "kernel", outcome);
        } else {
            let text =
                format!("{linux} was not tried, for want of the programs or the capabilities");
            self.note(Grade::Advice, "kernel", text);
        }
        self.require(
            &both,
            "programs",
            needs::programs().map(|()| "the XDP and TC programs are built in".into()),
        );
        self.require(
            &both,
            "capabilities",
            needs::capabilities().map(|()| "all that xdp and tc need are held".into()),
        );
    }

    fn dpdk_host(&mut self, arguments: &[String]) {
        let root = Path::new("/");
        if arguments.iter().all(|word| word != "--no-huge") {
            self.require(&[Kind::Dpdk], "huge pages", dpdk::huge_pages(root));
        }
        for address in eal::devices(arguments).iter().filter_map(|name| eal::pci_address(name)) {
            self.require(&[Kind::Dpdk], &address, dpdk::pci_device(root, &address));
        }
    }

    fn link(&mut self, netlink: &mut Netlink, link: &Interface) {
        let name = link.name.as_str();
        if self.choice == Choice::Only(Kind::Dpdk) && link.is_ethernet {
            let devices = Interface::devices(std::slice::from_ref(link));
            let outcome =
                devices.and_then(|devices| devices.iter().try_for_each(Interface::require_tap));
            return self.require(
                &[Kind::Dpdk],
                name,
                outcome.map(|()| "it can stand in for a port".into()),
            );
        }
        if !link.has_carrier {
            self.note(
                Grade::Fault,
                name,
                format!("no carrier; check the cable or peer, and `ip link set {name} up`"),
            );
        }
        if let Err(why) = needs::ethernet(std::slice::from_ref(link)) {
            return self.require(&[Kind::Xdp, Kind::Tc], name, Err(why));
        }
        let device =
            Interface::by_index(netlink, link.carrier_index()).unwrap_or_else(|_| link.clone());
        self.require(
            &[Kind::Xdp],
            &format!("{name} driver mode"),
            needs::no_xdp_program(&device, self.shelf.as_ref()).and_then(|()| driver_mode(&device)),
        );
        if let Err(why) = bonds::spread_xdp(std::slice::from_ref(link)) {
            self.note(Grade::Advice, &format!("{name} bond"), why.to_string());
        }
        if device.hashes_macs {
            let text = format!(
                "all listeners behind one router would share a slave; run \
                 `ip link set {} type bond xmit_hash_policy layer3+4`",
                device.name
            );
            self.note(Grade::Advice, &format!("{name} bond"), text);
        }
        if device.is_bond {
            for slave in Interface::slaves(netlink, device.index).unwrap_or_default() {
                self.nic(&format!("{name} {}", slave.name), link, &device, &slave);
            }
        } else {
            self.nic(name, link, &device, &device);
        }
    }

    /// `device` carries the frames of `link`, and is either `nic` or its bond.
    fn nic(&mut self, name: &str, link: &Interface, device: &Interface, nic: &Interface) {
        let rings = format!("{name} rings");
        match driver::transmit_ring(nic) {
            Some((size, most)) if size < most.min(LEAST_RING) => {
                let text = format!(
                    "the transmit ring has {size} slots, so bursts must be retried; run `ethtool -G {} tx {most}`",
                    nic.name
                );
                self.note(Grade::Advice, &rings, text);
            }
            Some((size, _)) => {
                self.note(Grade::Fine, &rings, format!("the transmit ring has {size} slots"))
            }
            None => self.note(Grade::Fine, &rings, "the driver has no ring size to set"),
        }
        let driver = driver::name(nic).unwrap_or_default();
        let xdp = match driver::xdp_features(nic.index) {
            Some(features) if !features.redirects => Xdp::Absent,
            Some(features) if features.is_multi_buffer => Xdp::MultiBuffer,
            _ => Xdp::OneBuffer(&driver),
        };
        // XDP's limit is on the device below a VLAN, and IPv6's on the link itself.
        let judged = if link.mtu < 1280 { link } else { device };
        let (grade, text) = mtu::advise(&judged.name, judged.mtu, xdp);
        self.note(grade, &format!("{name} MTU"), text);
    }

    fn routes(&mut self, netlink: &mut Netlink, addresses: &Addresses, clients: &[IpAddr]) {
        for served in addresses.served.iter().filter(|served| !served.address.local.is_loopback()) {
            let (local, link) = (served.address.local, &addresses.links[served.link as usize]);
            let (grade, text) = match Route::to(
                netlink,
                served.vrf,
                ELSEWHERE[usize::from(local.is_ipv6())],
                Some(local),
            )
            .hop()
            {
                Some(hop) if hop.ifindex == link.index => {
                    (Grade::Fine, format!("the default route is via {}", hop.address))
                }
                Some(_) => (
                    Grade::Advice,
                    format!(
                        "the default route leaves by another interface, so its clients would take the sockets; add a route or rule through {}",
                        link.name
                    ),
                ),
                None => (
                    Grade::Advice,
                    "there is no default route; add one, or a route for each client network".into(),
                ),
            };
            self.note(grade, &format!("routes from {local}"), text);
        }
        for &client in clients.iter().filter(|client| !client.is_unspecified()) {
            let mut vrfs = addresses.served.iter().map(|served| served.vrf);
            if vrfs.all(|vrf| Route::to(netlink, vrf, client, None) == Route::None) {
                self.note(
                    Grade::Fault,
                    &format!("route to {client}"),
                    "there is none; add one with `ip route add`",
                );
            }
        }
    }

    fn limits(&mut self) {
        let wanted = [
            ("net.core.rmem_max", SOCKET_BUFFER, "without privileges, sockets may overflow"),
            ("net.core.wmem_max", SOCKET_BUFFER, "without privileges, sockets must wait to send"),
            (
                "net.ipv4.neigh.default.gc_thresh3",
                16_384,
                "no more clients than that fit on the gateway's own links",
            ),
        ];
        for (key, least, otherwise) in wanted {
            let text = std::fs::read_to_string(format!("/proc/sys/{}", key.replace('.', "/")))
                .unwrap_or_default();
            match text.trim().parse::<u64>() {
                Ok(value) if value < least => self.note(
                    Grade::Advice,
                    key,
                    format!("{value}: {otherwise}; run `sysctl -w {key}={least}`"),
                ),
                Ok(value) => self.note(Grade::Fine, key, value),
                // A network namespace does not show the host's.
                Err(_) => {}
            }
        }
    }
}

fn driver_mode(device: &Interface) -> Result<String, Unavailable> {
    let Some(features) = driver::xdp_features(device.index) else {
        return Ok(
            "this kernel's drivers do not say whether they have native XDP; `run` tries it".into()
        );
    };
    match (features.redirects, features.transmits) {
        (false, _) => Err(needs::no_native_xdp(device)),
        (true, false) if device.is_veth => Err(needs::deaf_peer(device)),
        // Many drivers announce that they transmit only once a program is attached.
        (true, _) => Ok("the driver has native XDP; `run` tries sending from each CPU".into()),
    }
}
