//! Serving an 802.1Q network.

use std::mem::offset_of;

use aya::maps::{Array, Map};
use floorcast_plan::tables::Link;
use floorcast_rig::{Network, rtp};
use serde_json::json;

use crate::bed::{Bed, Plane, burst, frame, relay};
use crate::{Outcome, tests, tshark};

tests! {
    on EVERY_PLANE {
        a_tag_is_accepted_only_if_it_is_the_links_own,
    }
    on KERNEL_PLANES {
        the_programs_read_and_write_the_links_tag [Tshark],
    }
    on HOST_PLANES {
        a_media_address_may_be_on_a_vlan_device [VlanDevices],
    }
}

fn tagged(control: u16, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &control.to_be_bytes(), &frame[12..]].concat()
}

fn a_media_address_may_be_on_a_vlan_device(plane: Plane) -> Outcome {
    let network = Network::new()?;
    for (host, device, number) in [(&network.gateway, "gw0", 1), (&network.clients, "cl0", 2)] {
        host.run(&format!(
            "ethtool -K {device} txvlan off; ip link add link {device} name v100 type vlan id 100
             ip address add 192.0.2.{number}/24 dev v100; ip link set v100 up"
        ))?;
    }
    let bed = Bed::on(network, plane, "--media-address 198.18.0.1 --media-address 192.0.2.1")?;
    let on_vlan = |name| bed.join_at("192.0.2.2".parse()?, "c", name, json!({}));
    let (talker, neighbour, untagged) =
        (on_vlan("talker")?, on_vlan("neighbour")?, bed.join("untagged")?);
    talker.take_floor()?;
    bed.unaided(|| relay(&talker, [&neighbour, &untagged], &burst(1, 0..20)))
}

fn a_tag_is_accepted_only_if_it_is_the_links_own(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let ((alice, bob), tap) = (bed.alice_talks_to_bob()?, bed.tap()?);
    let voice = |sequence| frame(alice.media.local_addr()?, alice.gateway_media, &rtp(1, sequence));
    bed.unaided(|| {
        tap.inject(&tagged(100, &voice(0)?))?;
        // Id 0 carries only a priority, and belongs to the untagged network.
        tap.inject(&tagged(5 << 13, &voice(1)?))?;
        bob.hears([rtp(1, 1)])
    })
}

/// For kernels without VLAN devices: the test writes the id where the daemon would have.
fn the_programs_read_and_write_the_links_tag(plane: Plane) -> Outcome {
    [("", 5), ("--vlan-priority 0", 0), ("--vlan-priority 7", 7)]
        .into_iter()
        .try_for_each(|(flags, priority)| copies_are_tagged(plane, flags, priority))
}

fn copies_are_tagged(plane: Plane, flags: &str, priority: u8) -> Outcome {
    let bed = Bed::on(Network::new()?, plane, flags)?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    let _six = bed.join_at(Network::CLIENT6, "c", "six", json!({}))?;
    let mut links: Array<_, [u8; size_of::<Link>()]> =
        Map::Array(bed.gateway.map("LINKS")?).try_into()?;
    let mut link = links.get(&0, 0)?;
    link[offset_of!(Link, vlan)..][..4].copy_from_slice(&100_u32.to_ne_bytes());
    links.set(0, link, 0)?;

    let tap = bed.tap()?;
    tap.inject(&tagged(100, &frame(alice.media.local_addr()?, alice.gateway_media, &rtp(1, 7))?))?;
    bed.counts("sent/voice", 2)?;
    let fields = ["vlan.id", "vlan.priority", "ip.version", "udp.checksum.status", "rtp.seq"];
    let mut copies = tshark::dissect(&tap, "rtp && eth.src == 02:00:00:00:00:01", &fields)?;
    copies.sort();
    assert_eq!(copies, [4, 6].map(|version| format!("100|{priority}|{version}|1|7")));
    Ok(())
}
