//! Reading and writing packet captures.

use std::fs::File;
use std::io::BufWriter;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, PacketBuilder, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapParseError, PcapParser, PcapWriter};
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// tcpdump's longest snap length, and room for a block's options.
const LONGEST_RECORD: usize = (256 + 4) << 10;
const BAD_HEADER: &str = "its header is damaged or cut short";
const KNOWN_LINKS: [DataLink; 8] = [
    DataLink::ETHERNET,
    DataLink::LINUX_SLL,
    DataLink::LINUX_SLL2,
    DataLink::NULL,
    DataLink::LOOP,
    DataLink::RAW,
    DataLink::IPV4,
    DataLink::IPV6,
];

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

/// The whole UDP datagrams of a pcap or pcapng file, which may end in the middle of a packet.
pub fn read(bytes: &[u8]) -> anyhow::Result<Vec<Datagram>> {
    let datagrams = Contents::read(bytes)?.datagrams.into_iter();
    Ok(datagrams.filter_map(|(datagram, is_whole)| is_whole.then_some(datagram)).collect())
}

/// What a capture holds, and what it lacks.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    /// Each with whether all of its payload was captured.
    pub datagrams: Vec<(Datagram, bool)>,
    pub packets: usize,
    /// The most that was kept of a packet that was not kept whole.
    pub snap_len: Option<usize>,
    /// A link type whose frames could not be read.
    pub unknown_link: Option<DataLink>,
    /// The file ends in the middle of a packet, as when tcpdump is killed.
    pub is_cut: bool,
}

impl Contents {
    pub fn read(bytes: &[u8]) -> anyhow::Result<Self> {
        let mut contents = Self::default();
        let outcome = if bytes.starts_with(&PCAPNG_MAGIC) {
            let (rest, parser) = PcapNgParser::new(bytes).context(BAD_HEADER)?;
            contents.read_pcapng(parser, rest)
        } else {
            ensure!(is_capture(bytes), "the file is not pcap or pcapng");
            let (rest, parser) = PcapParser::new(bytes).context(BAD_HEADER)?;
            contents.read_pcap(&parser, rest)
        };
        outcome.with_context(|| {
            let sound = contents.packets;
            format!("it is damaged after packet {sound}; keep those with `editcap -r FILE NEW 1-{sound}`")
        })?;
        Ok(contents)
    }

    fn read_pcap(&mut self, parser: &PcapParser, mut rest: &[u8]) -> anyhow::Result<()> {
        let PcapHeader { datalink, ts_resolution, .. } = parser.header();
        while !rest.is_empty() {
            let packet;
            (rest, packet) = match parser.next_raw_packet(rest) {
                Err(PcapParseError::IncompleteBuffer(len, _)) => return self.end_within(len),
                outcome => outcome?,
            };
            // Some writers put a snap length in the header that they do not keep to.
            let packet = PcapPacket::try_from_raw_packet(packet, ts_resolution, u32::MAX)?;
            self.add(datalink, packet.timestamp(), packet.data(), packet.orig_len());
        }
        Ok(())
    }

    fn read_pcapng(&mut self, mut parser: PcapNgParser, mut rest: &[u8]) -> anyhow::Result<()> {
        let mut links = Vec::new();
        while !rest.is_empty() {
            let block;
            (rest, block) = match parser.next_block(rest) {
                Err(PcapNgParseError::IncompleteBuffer(len, _)) => return self.end_within(len),
                outcome => outcome?,
            };
            match block {
                Block::SectionHeader(_) => links.clear(),
                Block::InterfaceDescription(interface) => links.push(interface.linktype),
                Block::EnhancedPacket(packet) => {
                    if let Some(&link) = links.get(packet.interface_id as usize) {
                        self.add(link, packet.timestamp, &packet.data, packet.original_len);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The file ends within a record of this length. A damaged length must not pass for that.
    fn end_within(&mut self, len: usize) -> anyhow::Result<()> {
        ensure!(len <= LONGEST_RECORD, "a packet claims to have {len} bytes");
        self.is_cut = true;
        Ok(())
    }

    fn add(&mut self, link: DataLink, time: Duration, frame: &[u8], original_len: u32) {
        self.packets += 1;
        if frame.len() < original_len as usize {
            self.snap_len = self.snap_len.max(Some(frame.len()));
        }
        match slice(link, frame) {
            Some(packet) => self.datagrams.extend(Datagram::of(time, packet)),
            None if KNOWN_LINKS.contains(&link) => {}
            None => self.unknown_link = Some(link),
        }
    }
}

pub(crate) fn is_capture(bytes: &[u8]) -> bool {
    let is_pcap = |magic| matches!(magic, 0xa1b2_c3d4_u32 | 0xa1b2_3c4d);
    bytes.first_chunk().is_some_and(|&magic| {
        magic == PCAPNG_MAGIC
            || is_pcap(u32::from_le_bytes(magic))
            || is_pcap(u32::from_be_bytes(magic))
    })
}

/// The headers of a frame, which may be cut short.
fn slice(link: DataLink, frame: &[u8]) -> Option<LaxSlicedPacket<'_>> {
    let after = |type_at: usize, header_len: usize| {
        let ether_type = u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), frame.get(header_len..)?))
    };
    match link {
        DataLink::ETHERNET => after(12, 14),
        DataLink::LINUX_SLL => after(14, 16),
        DataLink::LINUX_SLL2 => after(0, 20),
        DataLink::NULL | DataLink::LOOP => LaxSlicedPacket::from_ip(frame.get(4..)?).ok(),
        _ => LaxSlicedPacket::from_ip(frame).ok(),
    }
}

impl Datagram {
    /// The datagram in an Ethernet frame, if it holds one.
    pub fn of_ethernet(time: Duration, frame: &[u8]) -> Option<Self> {
        let (datagram, is_whole) = Self::of(time, slice(DataLink::ETHERNET, frame)?)?;
        is_whole.then_some(datagram)
    }

    /// Also returns whether it is whole.
    fn of(time: Duration, packet: LaxSlicedPacket<'_>) -> Option<(Self, bool)> {
        let is_cut = packet.ip_payload()?.incomplete;
        let (from, to): (IpAddr, IpAddr) = match packet.net? {
            LaxNetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            LaxNetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            LaxNetSlice::Arp(_) => return None,
        };
        let TransportSlice::Udp(udp) = packet.transport? else { return None };
        let (from, to) = ((from, udp.source_port()).into(), (to, udp.destination_port()).into());
        let is_whole = !is_cut && usize::from(udp.length()) <= udp.slice().len();
        Some((Self { time, from, to, payload: udp.payload().to_vec() }, is_whole))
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
