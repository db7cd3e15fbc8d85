//! Legs that listen to a bearer.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use floorcast_rig::{Member, Network, eventually, rtp};
use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use super::air::{Air, MEDIA};
use crate::bed::{Bed, Plane, add_second_link, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_thousand_on_a_bearer_cost_one_packet_and_a_move_loses_none,
        a_listener_is_on_unicast_whenever_the_bearer_will_not_do,
    }
    on HOST_PLANES {
        multicast_follows_its_route_and_needs_a_carrier,
    }
}

fn delivery(bed: &Bed, member: &Member) -> anyhow::Result<Value> {
    Ok(bed.gateway.get(&member.path)?["delivery"].take())
}

fn a_thousand_on_a_bearer_cost_one_packet_and_a_move_loses_none(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let air = Air::open(&bed, "b", "239.0.0.1", None)?;
    let on_bearer = json!({"bearer": "b"});
    let (talker, mut mover) =
        (bed.join_with("talker", on_bearer.clone())?, bed.join_with("mover", on_bearer.clone())?);
    for index in 0..998 {
        let media = SocketAddr::new(Network::routed(index), 4000);
        let leg = json!({"user": format!("sip:{index}@test"), "media": media, "bearer": "b"});
        bed.gateway.put(&format!("/v1/calls/c/legs/{index}"), &leg)?;
    }
    assert_eq!(bed.gateway.get(&air.path)?["listeners"], 1000);
    mover.expect(Kind::Idle)?;
    talker.take_floor()?;
    air.expect(Kind::Taken)?;
    bed.unaided(|| {
        burst(1, 0..20).iter().try_for_each(|packet| talker.say(packet))?;
        air.hears(&burst(1, 0..20))
    })?;
    bed.counts("sent/voice", 20)?;
    silent([&talker, &mover])?;
    assert!(Member::waiting(&mover.floor)?.is_empty(), "Floor Taken came by unicast too");

    // Each change races with a few packets.
    for step in 0..24 {
        let packets = burst(1, 20 + 16 * step..36 + 16 * step);
        std::thread::scope(|scope| {
            let talking = scope.spawn(|| {
                packets.iter().try_for_each(|packet| {
                    std::thread::sleep(std::time::Duration::from_micros(100));
                    talker.say(packet)
                })
            });
            match step % 4 {
                0 => mover.change(&bed.gateway, json!({"bearer": null})),
                1 => mover.change(&bed.gateway, on_bearer.clone()),
                2 => bed.gateway.delete(&air.path),
                _ => bed.gateway.put(&air.path, &air.spec).map(drop),
            }?;
            talking.join().unwrap()
        })?;
        let mut missing: BTreeSet<_> = packets.into_iter().collect();
        eventually(&format!("every packet of step {step} has come one way or the other"), || {
            for packet in mover.unheard()?.into_iter().chain(air.unheard()?) {
                missing.remove(&packet);
            }
            Ok(missing.is_empty().then_some(()))
        })?;
        assert_eq!(delivery(&bed, &mover)?, ["unicast", "bearer"][usize::from(step % 2)]);
    }
    Ok(())
}

fn a_listener_is_on_unicast_whenever_the_bearer_will_not_do(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = (bed.join("alice")?, bed.join_with("bob", json!({"bearer": "b"}))?);
    let by_unicast = |sequence| {
        assert_eq!(delivery(&bed, &bob)?, "unicast");
        relay(&alice, [&bob], &[rtp(1, sequence)])
    };
    alice.take_floor()?;
    by_unicast(0)?;

    let air = Air::open(&bed, "b", "239.0.0.1", Some(SocketAddr::new(Network::routed(1), 6000)))?;
    let by_bearer = |sequence| {
        assert_eq!(delivery(&bed, &bob)?, "bearer");
        alice.say(&rtp(1, sequence))?;
        // The packet before may still have been going from row to row when the bearer came.
        let mut heard = air.next(MEDIA)?;
        if heard == rtp(1, sequence - 1) {
            heard = air.next(MEDIA)?;
        }
        assert_eq!(heard, rtp(1, sequence));
        silent([&bob])
    };
    by_bearer(1)?;

    bed.network.gateway.run("ip route add unreachable 198.19.0.1")?;
    bed.await_path(&air.path, |path| path == "unreachable")?;
    by_unicast(2)?;
    bed.counts("dropped/unreachable", 1)?;
    bed.network.gateway.run("ip route delete unreachable 198.19.0.1")?;
    bed.await_path(&air.path, |path| path != "unreachable")?;
    by_bearer(3)?;

    // The bearer leaves out the overridden talker, whom Carol is to hear.
    bed.call("c", json!({"floor": {"override": "dual", "hears": "overriding"}}))?;
    let carol = bed.join_with("carol", json!({"bearer": "b", "hears": "both"}))?;
    let chief = bed.join_with("chief", json!({"bearer": "b", "priority": 9}))?;
    chief.take_floor()?;
    relay(&alice, [&carol], &[rtp(1, 4)])?;
    relay(&chief, [&carol], &[rtp(2, 0)])?;
    air.hears(&[rtp(2, 0)])?;
    chief.release()?;
    eventually("the dual floor is over", || {
        Ok(bed.gateway.get("/v1/calls/c/floor")?["talkers"].get(1).is_none().then_some(()))
    })?;
    by_bearer(5)?;

    bed.gateway.delete(&air.path)?;
    by_unicast(6)?;
    let mut absent = air.spec.clone();
    absent["bmsc"] = "198.18.0.77:6000".into();
    assert_eq!(bed.gateway.put(&air.path, &absent)?["listeners"], 0);
    by_unicast(7)
}

fn multicast_follows_its_route_and_needs_a_carrier(plane: Plane) -> Outcome {
    let (network, group) = (Network::new()?, Ipv4Addr::new(239, 9, 0, 1));
    add_second_link(&network)?;
    network.gateway.run("ip route add 239.9.0.0/16 dev gw1")?;
    let bed = Bed::on(network, plane, "--media-address 198.18.0.1 --media-address 192.0.2.1")?;
    let member = bed.network.clients.bind((group, 5000))?;
    member.join_multicast_v4(&group, &Ipv4Addr::new(192, 0, 2, 2))?;
    let (alice, bob) = (bed.join("alice")?, bed.join_with("bob", json!({"bearer": "b"}))?);
    let spec = json!({"tmgi": "000001", "multicast": group, "media_port": 5000, "floor_port": 1});
    assert_eq!(bed.gateway.put("/v1/calls/c/bearers/b", &spec)?["sends_from"], "192.0.2.1");
    let await_delivery = |wanted: &str| {
        eventually("Bob has moved", || Ok((delivery(&bed, &bob)? == wanted).then_some(())))
    };
    await_delivery("bearer")?;
    alice.take_floor()?;
    alice.say(&rtp(1, 0))?;
    let mut buffer = [0; 100];
    let len = member.recv(&mut buffer)?;
    assert_eq!(buffer[..len], rtp(1, 0));

    bed.network.clients.run("ip link set cl1 down")?;
    await_delivery("unicast")?;
    relay(&alice, [&bob], &[rtp(1, 1)])
}
