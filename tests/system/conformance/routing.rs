//! Addresses, interfaces, routes and neighbours.

use std::net::IpAddr;
use std::ops::Range;

use floorcast_rig::{Member, Network, eventually, rtp};
use serde_json::json;

use crate::bed::{Bed, LOOPBACK, Plane, add_second_link, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_loopback_address_shares_a_call_with_an_ethernet_one,
        routes_that_change_without_notice_are_followed,
        ipv4_and_ipv6_share_a_call,
        two_interfaces_share_a_call,
        clients_are_told_the_advertised_address,
        a_flushed_neighbour_table_interrupts_nobody,
        a_changed_mac_address_is_followed,
        a_changed_route_is_followed,
        a_bounced_link_recovers,
        unreachable_listeners_harm_nobody_and_recover,
    }
    on KERNEL_PLANES {
        the_pumps_own_link_is_kept_up,
    }
}

/// Talks until `listener` hears again, and then checks that it hears everything.
fn recovers(bed: &Bed, talker: &Member, listener: &Member) -> Outcome {
    eventually("the listener hears again", || {
        _ = talker.say(&rtp(1, 0));
        Ok((!listener.unheard()?.is_empty()).then_some(()))
    })?;
    bed.await_path(&listener.path, |path| path == "fast" || path == "socket")?;
    talker.say(&rtp(1, 1))?;
    while listener.hear()? != rtp(1, 1) {}
    relay_past_probes(talker, listener, 2..20)
}

/// What [`recovers`] said while the next hop was unresolved may be sent at any later time.
fn relay_past_probes(talker: &Member, listener: &Member, sequences: Range<u16>) -> Outcome {
    for packet in burst(1, sequences) {
        talker.say(&packet)?;
        let mut heard = std::iter::repeat_with(|| listener.hear());
        let heard = heard.find(|own| !own.as_ref().is_ok_and(|own| *own == rtp(1, 0)));
        assert_eq!(heard.transpose()?, Some(packet));
    }
    Ok(())
}

fn ipv4_and_ipv6_share_a_call(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let six = |name| bed.join_at(Network::CLIENT6, "c", name, json!({}));
    let (four, six, other_six) = (bed.join("four")?, six("six")?, six("other")?);
    assert_eq!(
        (four.gateway_media.ip(), six.gateway_media.ip()),
        (Network::GATEWAY, Network::GATEWAY6)
    );
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    four.take_floor()?;
    six.take_floor()?;
    bed.unaided(|| {
        relay(&four, [&six, &other_six], &burst(4, 0..20))?;
        relay(&six, [&four, &other_six], &burst(6, 0..20))
    })
}

fn two_interfaces_share_a_call(plane: Plane) -> Outcome {
    let network = Network::new()?;
    add_second_link(&network)?;
    let bed = Bed::on(network, plane, "--media-address 198.18.0.1 --media-address 192.0.2.1")?;
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let far = bed.join_at("192.0.2.2".parse()?, "c", "far", json!({}))?;
    assert_eq!(far.gateway_media.ip(), "192.0.2.1".parse::<IpAddr>()?);
    far.take_floor()?;
    bed.unaided(|| {
        relay(&alice, [&bob, &far], &burst(1, 0..20))?;
        relay(&far, [&bob, &alice], &burst(2, 0..20))
    })?;
    let chosen = bed.join_with("chosen", json!({"via": "192.0.2.1"}))?;
    assert_eq!(chosen.gateway_media.ip(), far.gateway_media.ip());
    relay(&alice, [&bob, &far, &chosen], &burst(1, 20..25))
}

fn clients_are_told_the_advertised_address(plane: Plane) -> Outcome {
    let bed = Bed::on(Network::new()?, plane, "--media-address 198.18.0.1=203.0.113.7")?;
    let (mut alice, mut bob) = (bed.join("alice")?, bed.join("bob")?);
    // The test does the NAT's translating.
    for address in [&mut alice.gateway_media, &mut alice.gateway_floor, &mut bob.gateway_media] {
        assert_eq!(address.ip().to_string(), "203.0.113.7");
        address.set_ip(Network::GATEWAY);
    }
    alice.take_floor()?;
    relay(&alice, [&bob], &burst(1, 0..5))
}

fn a_flushed_neighbour_table_interrupts_nobody(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let talker = bed.join("talker")?;
    // These never send, so the host knows them only because the gateway asked.
    let quiet = |index| {
        bed.join_at(Network::on_link(index), "c", &format!("quiet{index}"), json!({"floor": null}))
    };
    let listeners = (1..=20).map(quiet).collect::<anyhow::Result<Vec<_>>>()?;
    talker.take_floor()?;
    bed.unaided(|| relay(&talker, &listeners, &burst(1, 0..5)))?;
    for sequence in 5..10 {
        // `ip` repeats the flush while entries come back, and fails if they keep doing so.
        bed.network.gateway.run("ip neighbour flush dev gw0 || true")?;
        relay(&talker, &listeners, &burst(1, sequence..sequence + 1))?;
    }
    silent(&listeners)
}

fn a_changed_mac_address_is_followed(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    // The host's own timers, shortened from half a minute.
    bed.network.gateway.run(
        "cd /proc/sys/net/ipv4/neigh/gw0
         echo 300 > base_reachable_time_ms; echo 0 > delay_first_probe_time; echo 100 > retrans_time_ms",
    )?;
    let (talker, quiet) =
        (bed.join("talker")?, bed.join_at(Network::on_link(1), "c", "quiet", json!({}))?);
    talker.take_floor()?;
    relay(&talker, [&quiet], &burst(1, 0..5))?;
    bed.network.clients.run("ip link set cl0 address 2:0:0:0:0:22")?;
    recovers(&bed, &talker, &quiet)?;

    bed.network.gateway.run("ip link set gw0 address 2:0:0:0:0:11")?;
    bed.network.clients.run("ip neighbour flush dev cl0")?;
    recovers(&bed, &talker, &quiet)?;
    bed.unaided(|| relay_past_probes(&talker, &quiet, 20..25))
}

fn a_changed_route_is_followed(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    add_second_link(&bed.network)?;
    let talker = bed.join("talker")?;
    let far = bed.join_at(Network::routed(1), "c", "far", json!({}))?;
    talker.take_floor()?;
    let (host, second_link) =
        (&bed.network.gateway, floorcast_rig::Tap::open(&bed.network.clients, "cl1")?);

    host.run("ip route add unreachable 198.19.0.0/24")?;
    bed.await_path(&far.path, |path| path == "unreachable")?;
    talker.say(&rtp(1, 0))?;
    bed.counts("dropped/unreachable", 1)?;

    host.run("ip route replace 198.19.0.0/24 via 192.0.2.2")?;
    bed.await_path(&far.path, |path| path == "socket")?;
    relay(&talker, [&far], &burst(1, 1..6))?;
    assert_eq!(second_link.frames().iter().filter(|(_, frame)| frame.len() == 42 + 73).count(), 5);

    host.run("ip route del 198.19.0.0/24")?;
    bed.await_path(&far.path, |path| path == if plane == "socket" { "socket" } else { "fast" })?;
    bed.unaided(|| relay(&talker, [&far], &burst(1, 6..10)))
}

fn a_bounced_link_recovers(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    bed.network.gateway.run("ip link set gw0 down")?;
    bed.await_path(&bob.path, |path| path == "unreachable")?;
    bed.network.gateway.run("ip link set gw0 up")?;
    recovers(&bed, &alice, &bob)?;

    bed.network.clients.run("ip link set cl0 down; sleep 0.2; ip link set cl0 up")?;
    recovers(&bed, &alice, &bob)?;
    bed.unaided(|| relay_past_probes(&alice, &bob, 20..25))
}

fn unreachable_listeners_harm_nobody_and_recover(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let absent =
        |name: String, media: String| bed.join_with(&name, json!({"media": media, "floor": null}));
    absent("unrouted".into(), "203.0.113.1:5004".into())?;
    absent("deaf".into(), "198.18.0.2:9".into())?;
    for index in 1..=100 {
        let leg = json!({"user": "sip:absent@test", "media": format!("198.18.1.{index}:5004")});
        bed.gateway.put(&format!("/v1/calls/c/legs/absent{index}"), &leg)?;
    }
    relay(&alice, [&bob], &burst(1, 0..500))?;

    let mut late = bed.join_with("late", json!({"media": "198.18.2.1:5004", "floor": null}))?;
    bed.await_path(&late.path, |path| path == "unreachable")?;
    relay(&alice, [&bob], &burst(1, 500..510))?;
    bed.counts("sent/voice", 2 * 510)?;

    bed.network.clients.run("ip address add 198.18.2.1/16 dev cl0")?;
    late.media = bed.network.clients.bind("198.18.2.1:5004")?;
    recovers(&bed, &alice, &late)
}

fn a_loopback_address_shares_a_call_with_an_ethernet_one(plane: Plane) -> Outcome {
    let bed =
        Bed::on(Network::new()?, plane, "--media-address 127.0.0.1 --media-address 198.18.0.1")?;
    let local =
        Member::join(&bed.gateway, &bed.network.gateway, LOOPBACK, "c", "local", json!({}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    relay(&alice, [&bob, &local], &burst(1, 0..50))?;
    assert!(!bed.gateway.log().contains("stalled"));
    Ok(())
}

fn routes_that_change_without_notice_are_followed(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let Network { gateway, clients } = &bed.network;
    let (talker, far) =
        (bed.join("talker")?, bed.join_at(Network::routed(1), "c", "far", json!({}))?);
    talker.take_floor()?;
    gateway.run("ip nexthop add id 1 blackhole; ip route add 198.19.0.0/24 nhid 1")?;
    bed.await_path(&far.path, |path| path == "unreachable")?;
    gateway.run("ip nexthop del id 1")?;
    recovers(&bed, &talker, &far)?;

    gateway.run("echo 1 > /proc/sys/net/ipv4/conf/gw0/ignore_routes_with_linkdown")?;
    let (host, carrier) = if plane == "dpdk" { (gateway, "gw0-port") } else { (clients, "cl0") };
    host.run(&format!("ip link set {carrier} down"))?;
    bed.await_path(&far.path, |path| path == "unreachable")?;
    host.run(&format!("ip link set {carrier} up"))?;
    recovers(&bed, &talker, &far)
}

fn the_pumps_own_link_is_kept_up(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    for (end, sequence) in [("a", 0), ("b", 1)] {
        bed.gateway.while_stopped(|| {
            bed.network.gateway.run(&format!("ip link set floorcast0{end} down"))?;
            alice.say(&rtp(1, sequence))
        })?;
        // The packet may be lost with the link, but the lane must not stay stuck.
        alice.take_floor()?;
    }
    bob.unheard()?;
    relay(&alice, [&bob], &burst(1, 2..10))
}
