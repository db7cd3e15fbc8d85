//! Odd, damaged and hostile packets: delivered right or counted, and never mangled.

use std::net::SocketAddr;

use etherparse::Ipv4Header;
use floorcast_rig::{Member, Network, eventually, rtp};
use floorcast_wire::floor::{Kind, Message};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use crate::bed::{Bed, Plane, burst, frame, relay, silent};
use crate::{Outcome, tests, tshark};

tests! {
    on EVERY_PLANE {
        malformed_datagrams_are_counted_by_reason,
        random_damage_harms_nothing,
        checksums_may_be_absent_or_finished_but_not_wrong,
        a_checksum_that_comes_to_zero_is_sent_as_ones [Tshark],
        ip_options_and_fragments_are_delivered_whole,
        every_size_is_delivered_at_any_mtu,
        padding_csrcs_and_extensions_pass_intact,
        rtcp_is_not_voice_and_its_reports_are_shown,
        a_frame_for_another_host_is_not_forwarded,
    }
}

const IP: usize = 14;
const UDP_CHECKSUM: std::ops::Range<usize> = 40..42;

fn voice_frame(from: &Member, packet: &[u8]) -> anyhow::Result<Vec<u8>> {
    frame(from.media.local_addr()?, from.gateway_media, packet)
}

fn malformed_datagrams_are_counted_by_reason(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let good = rtp(1, 0);
    let with_first = |octet: u8, len: usize| [&[octet], &good[1..len]].concat();
    for bad in [
        vec![],
        good[..11].to_vec(),
        with_first(0x40, 73),
        with_first(0x8f, 71),
        with_first(0x90, 73),
    ] {
        alice.say(&bad)?;
    }
    bed.counts("dropped/not_rtp", 5)?;
    for bad in [&b""[..], b"\x80\xcc", &good] {
        alice.floor.send_to(bad, alice.gateway_floor)?;
    }
    bed.counts("dropped/not_rtcp", 3)?;
    alice.floor.send_to(&good, alice.gateway_media)?;
    bed.counts("dropped/unknown_source", 1)?;

    let cut = &Message::new(Kind::Release, 1).encode()[..8];
    alice.floor.send_to(cut, alice.gateway_floor)?;
    eventually("the arbiter has counted it", || {
        let line = r#"floorcast_dropped_total{path="arbiter",reason="truncated"} 1"#;
        Ok(bed.gateway.get("/metrics")?.as_str().unwrap().contains(line).then_some(()))
    })?;

    let tap = bed.tap()?;
    for (offset, octet) in [(IP + 10, 0x55), (IP + 24, 0x7f), (IP + 25, 0x03)] {
        let mut frame = voice_frame(&alice, &good)?;
        frame[offset] = octet;
        tap.inject(&frame)?;
    }
    // The host's stack drops these before a socket can count them.
    bed.counts("dropped/bad_header", if plane == "socket" { 0 } else { 3 })?;
    relay(&alice, [&bob], &burst(1, 1..3))
}

fn random_damage_harms_nothing(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("wild", json!({"max_floor_rate": 1_000_000}))?;
    let join = |name| {
        bed.join_at(Network::CLIENT, "wild", name, json!({"dispatcher": true, "queueing": true}))
    };
    let (wild, _other) = (join("wild")?, join("other")?);
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let (tap, mut rng) = (bed.tap()?, SmallRng::seed_from_u64(2));
    for round in 0..100 {
        for _ in 0..30 {
            let kind = Kind::ALL[rng.random_range(0..Kind::ALL.len())];
            let mut message = Message::new(kind, 1).encode();
            message.extend((0..4 * rng.random_range(0..6)).map(|_| rng.random_range(0..26_u8)));
            message[3] = (message.len() / 4 - 1) as u8;
            wild.floor.send_to(&message, wild.gateway_floor)?;
            // The addresses are spared, so that nothing is aimed outside the test.
            let mut frame = voice_frame(&wild, &rtp(7, 0))?;
            frame[rng.random_range(12..IP + 12)] ^=
                rng.random::<u8>() * u8::from(rng.random::<bool>());
            frame[rng.random_range(38..60)] = rng.random();
            frame.truncate(rng.random_range(20..200));
            _ = tap.inject(&frame);
        }
        relay(&alice, [&bob], &burst(1, round..round + 1))?;
    }
    assert_eq!(bed.gateway.get("/readyz")?, "ready\n");
    silent([&alice, &bob])
}

/// Every other test covers the partial checksums of a sender on the same host.
fn checksums_may_be_absent_or_finished_but_not_wrong(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let ((alice, bob), tap) = (bed.alice_talks_to_bob()?, bed.tap()?);
    let [finished, mut absent, mut wrong] =
        [0, 1, 2].map(|sequence| voice_frame(&alice, &rtp(1, sequence)).unwrap());
    absent[UDP_CHECKSUM].fill(0);
    wrong[60] ^= 1;
    // Ethernet pads short frames, and the padding is no part of the datagram.
    let padded = [voice_frame(&alice, &rtp(1, 3)[..13])?, vec![0xee; 5]].concat();
    [finished, wrong, absent, padded].iter().try_for_each(|frame| tap.inject(frame))?;
    bob.hears([&rtp(1, 0)[..], &rtp(1, 1), &rtp(1, 3)[..13]])?;
    bed.counts(if plane == "socket" { "dropped/socket_drop" } else { "dropped/bad_checksum" }, 1)?;
    silent([&bob])
}

fn a_checksum_that_comes_to_zero_is_sent_as_ones(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = (bed.join("alice")?, bed.join_at(Network::CLIENT6, "c", "bob", json!({}))?);
    alice.take_floor()?;
    // Putting a datagram's checksum in a zero word of its payload makes it sum to all ones.
    let mut packet = [&rtp(1, 0)[..12], &[0, 0]].concat();
    let copy = frame(bob.gateway_media, bob.media.local_addr()?, &packet)?;
    packet[12..].copy_from_slice(&copy[60..62]);
    let tap = bed.tap()?;
    relay(&alice, [&bob], &[packet])?;
    assert_eq!(
        tshark::dissect(&tap, "ipv6 && rtp", &["udp.checksum", "udp.checksum.status"])?,
        ["0xffff|1"]
    );
    Ok(())
}

fn ip_options_and_fragments_are_delivered_whole(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let ((alice, bob), tap) = (bed.alice_talks_to_bob()?, bed.tap()?);
    let rebuilt =
        |packet: &[u8], part: std::ops::Range<usize>, change: &dyn Fn(&mut Ipv4Header)| {
            let whole = voice_frame(&alice, packet)?;
            let (mut header, udp) = Ipv4Header::from_slice(&whole[IP..])?;
            change(&mut header);
            header.set_payload_len(part.len())?;
            header.header_checksum = header.calc_header_checksum();
            tap.inject(&[&whole[..IP], &header.to_bytes(), &udp[part]].concat())
        };
    rebuilt(&rtp(1, 0), 0..81, &|header| header.options = [1, 1, 1, 0].into())?;
    bob.hears([rtp(1, 0)])?;
    rebuilt(&rtp(1, 1), 40..81, &|header| {
        header.dont_fragment = false;
        header.fragment_offset = 5.try_into().unwrap();
    })?;
    rebuilt(&rtp(1, 1), 0..40, &|header| {
        (header.dont_fragment, header.more_fragments) = (false, true)
    })?;
    bob.hears([rtp(1, 1)])?;
    bed.counts("received/voice", 2)?;
    assert_eq!(bed.gateway.count(Some("socket"), "received/voice")?, 2);
    silent([&bob])
}

fn every_size_is_delivered_at_any_mtu(plane: Plane) -> Outcome {
    // DPDK's virtual port has no jumbo frames.
    for mtu in [1500, 9000].into_iter().filter(|&mtu| plane != "dpdk" || mtu == 1500) {
        let network = Network::new()?;
        network.gateway.run(&format!("ip link set gw0 mtu {mtu}"))?;
        network.clients.run(&format!("ip link set cl0 mtu {mtu}"))?;
        let bed = Bed::on(network, plane, "")?;
        let (alice, bob) = bed.alice_talks_to_bob()?;
        let six = bed.join_at(Network::CLIENT6, "c", "six", json!({}))?;
        for size in (12..20)
            .chain([511, 512, 513, 1025, 1232, 1233, 1452, 1453, 1471, 1472, 1473, 3000, 8900, 12])
        {
            let packet: Vec<u8> = rtp(1, size).into_iter().cycle().take(size.into()).collect();
            relay(&alice, [&bob, &six], &[packet])?;
        }
        if mtu == 9000 {
            let trailing = [voice_frame(&alice, &rtp(1, 0))?, vec![0; 2000]].concat();
            bed.tap()?.inject(&trailing)?;
            bob.hears([rtp(1, 0)]).and(six.hears([rtp(1, 0)]))?;
        }
        silent([&bob, &six])?;
    }
    Ok(())
}

fn padding_csrcs_and_extensions_pass_intact(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let shaped = |first: u8, middle: &[u8], end: &[u8]| {
        [&[first], &rtp(1, 0)[1..12], middle, b"speech", end].concat()
    };
    let extension = b"\xbe\xde\x00\x01\x10\x7f\0\0";
    let packets = [
        shaped(0xa0, b"", b"\0\x02"),
        shaped(0x82, &[7; 8], b""),
        shaped(0x90, extension, b""),
        shaped(0xbf, &[&[7; 60][..], extension].concat(), b"\0\x02"),
    ];
    bed.unaided(|| relay(&alice, [&bob], &packets))
}

fn rtcp_is_not_voice_and_its_reports_are_shown(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let carol = bed.join_with("carol", json!({"media": "198.18.0.2:5004"}))?;
    let report = |lost: u32| {
        [0x81c9_0007, 9, 1, 64 << 24 | lost, 0, 160, 0, 0].map(u32::to_be_bytes).concat()
    };
    alice.say(&report(1))?;
    bob.floor.send_to(&report(2), bob.gateway_floor)?;
    let one_above = SocketAddr::new(carol.gateway_media.ip(), carol.gateway_media.port() + 1);
    bed.network.clients.bind("198.18.0.2:5005")?.send_to(&report(3), one_above)?;

    for (member, lost) in [(&alice, 1), (&bob, 2), (&carol, 3)] {
        let shown = || {
            Ok(bed
                .gateway
                .get(&member.path)?
                .get("reception")
                .filter(|shown| !shown.is_null())
                .cloned())
        };
        let expected =
            json!({"fraction_lost": 0.25, "packets_lost": lost, "jitter": 160, "jitter_ms": 10.0});
        assert_eq!(eventually("the report is shown", shown)?, expected);
    }
    relay(&alice, [&bob], &burst(1, 0..1))
}

fn a_frame_for_another_host_is_not_forwarded(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let mut flooded_by_a_switch = voice_frame(&alice, &rtp(1, 0))?;
    flooded_by_a_switch[5] = 0x77;
    bed.tap()?.inject(&flooded_by_a_switch)?;
    relay(&alice, [&bob], &burst(1, 1..2))
}
