//! Headers written and read, against an independent packet library.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use floorcast_plan::headers::{Shape, Stencil};
use floorcast_plan::job::Envelope;
use floorcast_plan::layer::headers_len;
use floorcast_plan::rewrite::Head;
use floorcast_plan::tables::{Destination, Link, Source, pack_mac};
use floorcast_plan::{checksum, parse};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn addresses() -> impl Strategy<Value = [IpAddr; 2]> {
    let global = |bits: u128| IpAddr::from(Ipv6Addr::from(bits | 1 << 125));
    prop_oneof![
        any::<[[u8; 4]; 2]>().prop_map(|pair| pair.map(IpAddr::from)),
        any::<[u128; 2]>().prop_map(move |pair| pair.map(global))
    ]
}

/// The UDP payload of a packet, whose checksums must be right.
fn checked_payload<'a>(packet: &SlicedPacket<'a>) -> &'a [u8] {
    let Some(TransportSlice::Udp(udp)) = &packet.transport else { panic!("not UDP") };
    let expected = match packet.net.as_ref().unwrap() {
        NetSlice::Ipv4(ip) => {
            let header = ip.header().to_header();
            assert_eq!(header.header_checksum, header.calc_header_checksum());
            udp.to_header().calc_checksum_ipv4(&header, udp.payload())
        }
        NetSlice::Ipv6(ip) => {
            udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), udp.payload())
        }
        NetSlice::Arp(_) => panic!("not IP"),
    };
    assert_eq!(udp.checksum(), expected.unwrap());
    udp.payload()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(768),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_written_frame_has_valid_checksums_and_reads_back(
        [local, remote] in addresses(),
        (from_port, to_port, mac) in any::<(u16, u16, [u8; 6])>(),
        vlan in prop_oneof![Just(0), 1..4095_u16],
        payload in proptest::collection::vec(prop_oneof![Just(0xff), any::<u8>()], 12..200),
        flipped in any::<prop::sample::Index>(),
    ) {
        let (to, shape) = (Destination::default(), Shape { vlan, ipv6: local.is_ipv6(), inner_len: 0 });
        to.local.set(local.into());
        to.remote.set(remote.into());
        to.mac.set(pack_mac(mac));
        to.ports.set(Destination::pack_ports(from_port, to_port));
        let sum = checksum::of_bytes(&payload);
        let envelope = Envelope { len: payload.len() as u32, sum: sum.into(), ..Envelope::default() };
        let mut frame = [vec![0; shape.payload_offset()], payload.clone()].concat();
        Stencil::new(shape, &Link::default(), &envelope).write(&mut &mut frame[..], &to, None).unwrap();

        let sliced = SlicedPacket::from_ethernet(&frame).unwrap();
        prop_assert_eq!(checked_payload(&sliced), &payload[..]);
        prop_assert_eq!(sliced.vlan_ids().first().map_or(0, |id| id.value()), vlan);

        let read = parse::datagram(&&frame[..]).unwrap();
        prop_assert_eq!(read.source, Source { address: local.into(), port: from_port, gateway_port: to_port });
        prop_assert_eq!((read.destination, read.mac, read.vlan), (remote.into(), pack_mac(mac), vlan));
        prop_assert!(read.is_sound && read.checksum_holds(sum));
        let mut damaged = payload;
        *flipped.get_mut(&mut damaged) ^= 1;
        prop_assert!(!read.checksum_holds(checksum::of_bytes(&damaged)));
    }

    #[test]
    fn a_tunnelled_frame_has_valid_checksums_inside_and_out(
        (outer, inner) in (addresses(), addresses()),
        (ports, tos, at) in any::<(u32, u8, u64)>(),
        vlan in prop_oneof![Just(0), 1..4095_u16],
        payload in proptest::collection::vec(prop_oneof![Just(0xff), any::<u8>()], 12..200),
    ) {
        let [to, group] = [outer, inner].map(|[local, remote]| {
            let record = Destination::default();
            record.local.set(local.into());
            record.remote.set(remote.into());
            record.ports.set(ports);
            record
        });
        let inner_len = headers_len(inner[0].is_ipv6()) as u8;
        let shape = Shape { vlan, ipv6: outer[0].is_ipv6(), inner_len };
        let sum = checksum::of_bytes(&payload).into();
        let envelope = Envelope { len: payload.len() as u32, sum, tos, at, ..Envelope::default() };
        let head = Head { bytes: *payload.first_chunk().unwrap(), sum_change: 0 };
        let mut frame = [vec![0; shape.payload_offset()], payload.clone()].concat();
        let stencil = Stencil::new(shape, &Link::default(), &envelope);
        stencil.write_tunnelled(&mut &mut frame[..], &to, &group, &head).unwrap();

        let packet = checked_payload(&SlicedPacket::from_ethernet(&frame).unwrap());
        prop_assert_eq!(checked_payload(&SlicedPacket::from_ip(packet).unwrap()), &payload[..]);
    }
}
