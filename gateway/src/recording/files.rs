//! The bytes of pcap and WAV files.

use std::io::Cursor;
use std::time::Duration;

use floorcast_audio::{Codec, decode_burst};
use floorcast_client::capture::Datagram;
use floorcast_core::Clock;
use floorcast_core::coding::Coding;
use floorcast_dataplane::Tapped;
use hound::{SampleFormat, WavSpec, WavWriter};
use pcap_file::Endianness;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::since_epoch;
use super::sorter::{LONGEST_PART, Take};

const PCAP_HEADER_LEN: usize = 24;

fn writer(bytes: &mut Vec<u8>) -> Option<PcapWriter<&mut Vec<u8>>> {
    let header =
        PcapHeader { snaplen: 1 << 18, endianness: Endianness::Little, ..PcapHeader::default() };
    PcapWriter::with_header(bytes, header).ok()
}

pub fn pcap_header() -> Vec<u8> {
    let mut bytes = Vec::new();
    writer(&mut bytes);
    bytes
}

/// A datagram in made-up Ethernet, IP and UDP headers, as it follows [`pcap_header`].
pub fn pcap_record(Tapped { at, from, to, payload, .. }: Tapped, clock: Clock) -> Option<Vec<u8>> {
    let time = since_epoch(clock, at);
    let frame = Datagram { time, from, to, payload }.to_ethernet([0; 6], [0; 6]).ok()?;
    let (packet, mut bytes) = (PcapPacket::new(time, frame.len() as u32, &frame).ok()?, Vec::new());
    writer(&mut bytes)?.write_packet(&packet).ok()?;
    Some(bytes.split_off(PCAP_HEADER_LEN))
}

pub fn pcap(Take { packets, clock, .. }: Take) -> Vec<u8> {
    let records = packets.into_iter().filter_map(|packet| pcap_record(packet, clock));
    pcap_header().into_iter().chain(records.flatten()).collect()
}

/// None if the codec is not known, or no packet is in it.
pub fn wav(take: &Take) -> Option<Vec<u8>> {
    let packets = || take.packets.iter().map(|packet| packet.payload.as_slice());
    let by_number = || packets().find_map(|own| Codec::from_payload_type(own.get(1)? & 0x7f));
    let coding = take.coding.or_else(|| by_number().map(Coding::from));
    let Coding { codec, payload_type } = coding.filter(|_| !take.is_encrypted)?;
    // Timestamps may claim far more sound than there was time for.
    let spoken = Duration::from_millis(take.talk.duration_ms);
    let longest = (spoken + Duration::from_secs(30)).min(LONGEST_PART + Duration::from_secs(5));
    let sound = decode_burst(codec, payload_type, packets(), longest).ok()?;
    let spec = WavSpec {
        channels: 1,
        sample_rate: sound.rate,
        bits_per_sample: 16,
        sample_format: SampleFormat::Int,
    };
    let mut bytes = Cursor::new(Vec::new());
    let mut writer = WavWriter::new(&mut bytes, spec).ok()?;
    sound.samples.iter().try_for_each(|&sample| writer.write_sample(sample)).ok()?;
    writer.finalize().ok()?;
    (!sound.samples.is_empty()).then(|| bytes.into_inner())
}
