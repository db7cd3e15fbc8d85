//! An Ethernet switch between the guest's NICs and the clients' host.
//!
//! It does its own tagging and LACP, so this host's kernel needs neither VLANs nor bonding.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use floorcast_rig::{Namespace, Network, Tap};

const ETHERTYPE: usize = 12;
const SLOW_PROTOCOLS: [u8; 2] = [0x88, 0x09];
const DOT1Q: [u8; 2] = [0x81, 0];
const MAC: [u8; 6] = [2, 0, 0, 0, 2, 0];

/// How the guest's ports are set up.
#[derive(Debug, Clone, Copy)]
pub struct Ports {
    /// The NICs on them.
    pub nics: &'static [&'static str],
    /// Whether they are one link. If not, each gets every frame, as from a switch that floods.
    pub is_aggregated: bool,
    /// The tag that their frames must have.
    pub vlan: Option<u16>,
}

struct Port {
    tap: Tap,
    is_up: AtomicBool,
    received: AtomicUsize,
}

struct Fabric {
    settings: Ports,
    ports: Vec<Port>,
    uplink: Tap,
    is_on: AtomicBool,
}

pub struct Switch {
    /// The clients' host, as in [`Network`].
    pub clients: Namespace,
    /// Keeps the uplink's end of the veth pair.
    _uplink: Namespace,
    fabric: Arc<Fabric>,
    thread: Option<JoinHandle<()>>,
}

impl Switch {
    pub fn start(taps: &Namespace, settings: Ports) -> Result<Self> {
        let Network { gateway: uplink, clients } = Network::plain()?;
        uplink.run("ip address flush dev gw0; ip link set gw0 arp off")?;
        clients.run("ethtool -K cl0 tx off")?;
        let mut ports = Vec::new();
        for nic in settings.nics {
            ports.push(Port { tap: Tap::open(taps, nic)?, is_up: true.into(), received: 0.into() });
        }
        let tap = Tap::open(&uplink, "gw0")?;
        let fabric = Arc::new(Fabric { settings, ports, uplink: tap, is_on: true.into() });
        let running = fabric.clone();
        let thread = std::thread::spawn(move || {
            while running.is_on.load(SeqCst) {
                running.forward();
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        Ok(Self { clients, _uplink: uplink, fabric, thread: Some(thread) })
    }

    pub fn set_link(&self, port: usize, is_up: bool) {
        self.fabric.ports[port].is_up.store(is_up, SeqCst);
    }

    /// How many frames each port has passed to the clients since the last call.
    pub fn take_counts(&self) -> Vec<usize> {
        self.fabric.ports.iter().map(|port| port.received.swap(0, SeqCst)).collect()
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.fabric.is_on.store(false, SeqCst);
        if let Some(thread) = self.thread.take() {
            // A panic there has been printed.
            _ = thread.join();
        }
    }
}

impl Fabric {
    /// A frame that a port refuses is lost, as on any switch, and a listener then misses it.
    fn forward(&self) {
        for (number, port) in (1..).zip(&self.ports) {
            for (_, frame) in port.tap.frames() {
                if !port.is_up.load(SeqCst) {
                    continue;
                }
                if let Some(answer) = answer_lacp(&frame, number) {
                    _ = port.tap.inject(&answer);
                } else if let Some(frame) = self.untagged(frame) {
                    port.received.fetch_add(1, SeqCst);
                    _ = self.uplink.inject(&frame);
                }
            }
        }
        for (_, mut frame) in self.uplink.frames() {
            if let Some(vlan) = self.settings.vlan {
                frame.splice(ETHERTYPE..ETHERTYPE, [DOT1Q, vlan.to_be_bytes()].concat());
            }
            let copies = if self.settings.is_aggregated { 1 } else { self.ports.len() };
            for port in self.ports.iter().filter(|port| port.is_up.load(SeqCst)).take(copies) {
                _ = port.tap.inject(&frame);
            }
        }
    }

    /// `None` if the frame is of another VLAN.
    fn untagged(&self, mut frame: Vec<u8>) -> Option<Vec<u8>> {
        let &[first, second, high, low] = frame.get(ETHERTYPE..)?.first_chunk()?;
        let vlan = ([first, second] == DOT1Q).then(|| u16::from_be_bytes([high, low]) & 0xfff);
        if vlan.is_some() {
            frame.drain(ETHERTYPE..ETHERTYPE + 4);
        }
        (vlan == self.settings.vlan).then_some(frame)
    }
}

/// The LACPDU of a partner that agrees to whatever the actor of this one says.
fn answer_lacp(frame: &[u8], port: u8) -> Option<Vec<u8>> {
    const SUBTYPE_AND_VERSION: [u8; 2] = [1, 1];
    /// Active, with a short timeout so that the guest keeps asking, aggregatable, in sync,
    /// collecting and distributing.
    const STATE: u8 = 0x3f;

    let pdu = frame.get(ETHERTYPE..)?.strip_prefix(&SLOW_PROTOCOLS)?;
    let theirs = pdu.strip_prefix(&SUBTYPE_AND_VERSION)?.get(2..20)?;
    let header = [&frame[..6], &MAC, &SLOW_PROTOCOLS, &SUBTYPE_AND_VERSION].concat();
    // Each part begins with its type and length. The key is 1, and both priorities 255.
    let actor = [&[1, 20, 0, 255][..], &MAC, &[0, 1, 0, 255, 0, port, STATE, 0, 0, 0]].concat();
    let collector_and_terminator = [&[3, 16][..], &[0; 14 + 52]].concat();
    Some([&header[..], &actor, &[2, 20], theirs, &collector_and_terminator].concat())
}
