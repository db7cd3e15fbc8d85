//! What lies between a copy and the wire: the driver's ring, and the host's filters and queues.

use std::mem::offset_of;

use aya::maps::{Array, Map};
use floorcast_plan::tables::Link;
use floorcast_rig::{Network, eventually, rtp};
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::bed::{Bed, Plane, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on XDP {
        no_copy_waits_in_the_ring_behind_ones_that_are_left_out,
        copies_for_a_bond_go_a_bulk_at_a_time_and_stay_in_order,
    }
    on TC {
        filters_and_queues_see_ip_packets_with_a_priority_and_a_flow [Nftables],
    }
}

/// The phones come last, and the others fill whole bulks.
fn no_copy_waits_in_the_ring_behind_ones_that_are_left_out(plane: Plane) -> Outcome {
    for (others, phone_count) in [(16, 1), (32, 20)] {
        let bed = Bed::new(plane)?;
        bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
        let (second, listeners) = (bed.join("second")?, bed.crowd(others)?);
        let phone = |index| bed.join_with(&format!("p{index}"), json!({"continuous_stream": true}));
        let phones = (0..phone_count).map(phone).collect::<anyhow::Result<Vec<_>>>()?;
        listeners[0].take_floor()?;
        second.take_floor()?;
        relay(&listeners[0], &listeners[1..], &[rtp(1, 0)])?;
        phones.iter().try_for_each(|phone| phone.hear().map(drop))?;
        bed.unaided(|| {
            (0..3).try_for_each(|number| relay(&second, &listeners, &[rtp(2, number)]))
        })?;
        bed.counts("dropped/overlap", 3 * phone_count)?;
        silent(&phones)?;
    }
    Ok(())
}

/// For kernels without bonds: the test marks the link as the daemon would have.
fn copies_for_a_bond_go_a_bulk_at_a_time_and_stay_in_order(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let mut links: Array<_, [u8; size_of::<Link>()]> =
        Map::Array(bed.gateway.map("LINKS")?).try_into()?;
    let mut link = links.get(&0, 0)?;
    link[offset_of!(Link, is_bond)] = 1;
    links.set(0, link, 0)?;

    let mut calls = Vec::new();
    for call in ["a", "b", "c"] {
        bed.call(call, json!({}))?;
        let join = |index| bed.join_at(Network::CLIENT, call, &format!("m{index}"), json!({}));
        let members = (0..=70).map(join).collect::<anyhow::Result<Vec<_>>>()?;
        members[0].take_floor()?;
        calls.push(members);
    }
    let packets = burst(1, 0..10);
    bed.unaided(|| {
        for packet in &packets {
            calls.iter().try_for_each(|members| members[0].say(packet))?;
        }
        calls.iter().flat_map(|members| &members[1..]).try_for_each(|own| own.hears(&packets))
    })?;
    bed.counts("sent/voice", 3 * 70 * 10)
}

/// Netfilter is not shown what TC redirects, so it looks one device further down, below a bridge.
fn filters_and_queues_see_ip_packets_with_a_priority_and_a_flow(plane: Plane) -> Outcome {
    let network = Network::new()?;
    network.gateway.run(
        "ip link add br0 address 2:0:0:0:0:1 type bridge; ip address flush dev gw0
         ip link set gw0 master br0; ip link set br0 up
         ip address add 198.18.0.1/16 dev br0; ip address add 2001:db8::1/64 dev br0 nodad",
    )?;
    network.gateway.await_links(&["br0"])?;
    network.gateway.run(
        "for ip in 198.18.0.2 2001:db8::2; do ip neighbour replace $ip lladdr 2:0:0:0:0:2 dev br0; done",
    )?;
    let bed = Bed::on(network, plane, "")?;
    let (talker, mut listeners) = (bed.join("talker")?, bed.crowd(40)?);
    listeners.push(bed.join_at(Network::CLIENT6, "c", "six", json!({}))?);
    talker.take_floor()?;
    listeners.iter().try_for_each(|listener| listener.expect(Kind::Taken).map(drop))?;
    let host = &bed.network.gateway;
    host.run(
        "tc qdisc add dev gw0 root handle 1: htb
         for class in 4 6; do tc class add dev gw0 parent 1: classid 1:$class htb rate 1gbit quantum 1500; done
         tc filter add dev gw0 parent 1: prio 1 protocol ip u32 match ip dsfield 0xb8 0xfc flowid 1:4
         tc filter add dev gw0 parent 1: prio 2 protocol ipv6 u32 match ip6 priority 0xb8 0xfc flowid 1:6
         nft 'add table netdev t; add chain netdev t out { type filter hook egress device gw0 priority 0; }
              add rule netdev t out meta priority 0:4 counter
              add rule netdev t out meta l4proto udp symhash mod 2 0 counter'",
    )?;
    relay(&talker, &listeners, &burst(1, 0..5))?;

    let number_after = |text: &str, word: &str| -> Vec<u64> {
        let rests = text.split(word).skip(1);
        rests.filter_map(|rest| rest.split_whitespace().next()?.parse().ok()).collect()
    };
    for (class, copies) in [(4, 200), (6, 5)] {
        eventually(&format!("class {class} has had {copies} copies"), || {
            let shown = host.run(&format!("tc -s class show dev gw0 classid 1:{class}"))?;
            Ok((number_after(&shown, " bytes ") == [copies]).then_some(()))
        })?;
    }
    let counted = number_after(&host.run("nft list table netdev t")?, " packets ");
    assert_eq!(counted[0], 205, "the priority that the host gives EF");
    // Of 41 flows, some hash to each half.
    assert!((1..205).contains(&counted[1]), "{counted:?}");
    Ok(())
}
