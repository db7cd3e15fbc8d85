//! Reading and writing packet captures.

use std::fs::File;
use std::io::BufWriter;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use etherparse::{EtherType, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};
use pcap_file::pcapng::{Block, PcapNgReader};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// A captured UDP datagram.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datagram {
    /// When it was captured, since the Unix epoch.
    pub time: Duration,
    /// Its source.
    pub from: SocketAddr,
    /// Its destination.
    pub to: SocketAddr,
    /// Its payload.
    pub payload: Vec<u8>,
}

/// The UDP datagrams of a pcap or pcapng file.
pub fn read(bytes: &[u8]) -> anyhow::Result<Vec<Datagram>> {
    let mut datagrams = Vec::new();
    if bytes.starts_with(&PCAPNG_MAGIC) {
        let mut reader = PcapNgReader::new(bytes)?;
        let mut links = Vec::new();
        while let Some(block) = reader.next_block() {
            match block.context("the capture is damaged or cut short")?.0 {
                Block::SectionHeader(_) => links.clear(),
                Block::InterfaceDescription(interface) => links.push(interface.linktype),
                Block::EnhancedPacket(packet) => {
                    let link = links.get(packet.interface_id as usize);
                    datagrams.extend(
                        link.and_then(|&link| Datagram::of(link, packet.timestamp, &packet.data)),
                    );
                }
                _ => {}
            }
        }
    } else {
        let mut reader = PcapReader::new(bytes).context("the file is not WAV, pcap or pcapng")?;
        let link = reader.header().datalink;
        while let Some(packet) = reader.next_packet() {
            let packet = packet.context("the capture is damaged or cut short")?;
            datagrams.extend(Datagram::of(link, packet.timestamp(), packet.data()));
        }
    }
    Ok(datagrams)
}

impl Datagram {
    /// The datagram in an Ethernet frame, if it holds one.
    pub fn of_ethernet(time: Duration, frame: &[u8]) -> Option<Self> {
        Self::of(DataLink::ETHERNET, time, frame)
    }

    fn of(link: DataLink, time: Duration, frame: &[u8]) -> Option<Self> {
        let after = |type_at: usize, header_len: usize| {
            let ether_type = u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?);
            SlicedPacket::from_ether_type(EtherType(ether_type), frame.get(header_len..)?).ok()
        };
        let packet = match link {
            DataLink::ETHERNET => after(12, 14),
            DataLink::LINUX_SLL => after(14, 16),
            DataLink::LINUX_SLL2 => after(0, 20),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(frame.get(4..)?).ok(),
            _ => SlicedPacket::from_ip(frame).ok(),
        }?;
        let (from, to): (IpAddr, IpAddr) = match packet.net? {
            NetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Arp(_) => return None,
        };
        let TransportSlice::Udp(udp) = packet.transport? else { return None };
        let (from, to) = ((from, udp.source_port()).into(), (to, udp.destination_port()).into());
        Some(Self { time, from, to, payload: udp.payload().to_vec() })
    }

    /// The datagram in an Ethernet frame between these MAC addresses.
    pub fn to_ethernet(&self, from_mac: [u8; 6], to_mac: [u8; 6]) -> anyhow::Result<Vec<u8>> {
        let ethernet = PacketBuilder::ethernet2(from_mac, to_mac);
        let ip = match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
            _ => bail!("{} and {} are of different IP versions", self.from, self.to),
        };
        let mut frame = Vec::new();
        ip.udp(self.from.port(), self.to.port()).write(&mut frame, &self.payload)?;
        Ok(frame)
    }
}

/// Writes a pcap file of Ethernet frames.
pub struct Writer(PcapWriter<BufWriter<File>>);

impl Writer {
    /// Creates or replaces the file.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(PcapWriter::new(BufWriter::new(file))?))
    }

    /// Adds a frame.
    pub fn frame(&mut self, time: Duration, frame: &[u8]) -> anyhow::Result<()> {
        self.0.write_packet(&PcapPacket::new(time, frame.len() as u32, frame)?)?;
        Ok(())
    }

    /// Adds a datagram that came from a socket, in made-up headers.
    pub fn datagram(&mut self, datagram: &Datagram) -> anyhow::Result<()> {
        self.frame(datagram.time, &datagram.to_ethernet([0; 6], [0; 6])?)
    }

    /// Writes out what is buffered.
    pub fn finish(mut self) -> anyhow::Result<()> {
        Ok(self.0.flush()?)
    }
}
