//! MB2-U: each datagram holds a whole IP packet, which is checked and multicast.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use socket2::{Domain, SockRef, Socket, Type};

/// How soon a tunnel's thread notices that it is not wanted.
const GLANCE: Duration = Duration::from_millis(50);
const RECEIVE_BUFFER: usize = 4 << 20;

/// What has come through a tunnel. Each datagram is counted once.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Packets {
    /// Sound, and multicast if there is an interface for that.
    pub unwrapped: u64,
    /// With a wrong inner IP or UDP checksum. A UDP checksum of zero counts as wrong.
    pub bad_checksum: u64,
    /// Not exactly one UDP packet to a multicast group.
    pub malformed: u64,
    /// Sound, but the interface would not take it.
    pub unsent: u64,
}

enum Flaw {
    Checksum,
    Malformed,
}

/// Where tunnels end, and where their packets go.
#[derive(Debug, Clone)]
pub struct Radio {
    pub address: IpAddr,
    pub interface: Option<String>,
    pub on_air: Arc<AtomicBool>,
}

/// An open port, until this is dropped.
pub struct Tunnel {
    pub address: SocketAddr,
    packets: Arc<Mutex<Packets>>,
}

impl Tunnel {
    pub fn packets(&self) -> Packets {
        *self.packets.lock().expect("the tunnel's thread has not panicked")
    }
}

impl Radio {
    pub fn open(&self, port: u16) -> io::Result<Tunnel> {
        let socket = UdpSocket::bind((self.address, port))?;
        socket.set_read_timeout(Some(GLANCE))?;
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        let tunnel = Tunnel { address: socket.local_addr()?, packets: Arc::default() };
        let (radio, wanted) = (self.clone(), Arc::downgrade(&tunnel.packets));
        thread::Builder::new().name("mb2-u".into()).spawn(move || {
            let (mut buffer, mut senders) = (vec![0; 1 << 16], [None, None]);
            loop {
                let received = socket.recv(&mut buffer);
                let Some(packets) = wanted.upgrade() else { return };
                let (Ok(length), true) = (received, radio.on_air.load(Ordering::Relaxed)) else {
                    continue;
                };
                // Held while sending, so that whoever hears a packet finds it counted.
                let mut packets = packets.lock().unwrap();
                let inner = unwrap(&buffer[..length]);
                match inner.map(|(group, payload)| radio.send(&mut senders, group, payload)) {
                    Ok(Ok(())) => packets.unwrapped += 1,
                    Ok(Err(_)) => packets.unsent += 1,
                    Err(Flaw::Checksum) => packets.bad_checksum += 1,
                    Err(Flaw::Malformed) => packets.malformed += 1,
                }
            }
        })?;
        Ok(tunnel)
    }

    /// `senders` has a socket for each IP version, made when first needed.
    fn send(
        &self,
        senders: &mut [Option<Socket>; 2],
        group: SocketAddr,
        payload: &[u8],
    ) -> io::Result<()> {
        let Some(interface) = &self.interface else { return Ok(()) };
        let sender = match &mut senders[usize::from(group.is_ipv6())] {
            Some(sender) => sender,
            vacant => {
                let sender = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
                sender.bind_device(Some(interface.as_bytes()))?;
                vacant.insert(sender)
            }
        };
        sender.send_to(payload, &group.into()).map(drop)
    }
}

fn unwrap(datagram: &[u8]) -> Result<(SocketAddr, &[u8]), Flaw> {
    let packet = SlicedPacket::from_ip(datagram).map_err(|_| Flaw::Malformed)?;
    let Some(TransportSlice::Udp(udp)) = packet.transport else { return Err(Flaw::Malformed) };
    let (header, payload) = (udp.to_header(), udp.payload());
    let (group, ip_length, ip_is_sound, checksum) = match packet.net {
        Some(NetSlice::Ipv4(ip)) => {
            let ip = ip.header().to_header();
            let is_sound = ip.header_checksum == ip.calc_header_checksum();
            let checksum = header.calc_checksum_ipv4(&ip, payload);
            (IpAddr::from(ip.destination), ip.header_len(), is_sound, checksum)
        }
        Some(NetSlice::Ipv6(ip)) => {
            let ip = ip.header().to_header();
            (ip.destination.into(), ip.header_len(), true, header.calc_checksum_ipv6(&ip, payload))
        }
        _ => return Err(Flaw::Malformed),
    };
    if !group.is_multicast() || ip_length + usize::from(header.length) != datagram.len() {
        return Err(Flaw::Malformed);
    }
    if !ip_is_sound || checksum != Ok(header.checksum) {
        return Err(Flaw::Checksum);
    }
    Ok(((group, header.destination_port).into(), payload))
}
