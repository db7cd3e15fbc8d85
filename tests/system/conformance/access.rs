//! Nobody listens or speaks uninvited.

use floorcast_rig::{Member, Network, eventually, rtp};
use floorcast_wire::floor::{Kind, Message};
use serde_json::{Value, json};

use crate::bed::{Bed, Plane, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_removed_member_cannot_steal_the_next_leg_that_latches,
        a_member_whose_floor_address_latches_is_told_who_talks,
        a_stranger_is_never_relayed_and_steals_no_leg,
        port_latching_tells_two_members_behind_one_address_apart,
        a_lone_floor_message_latches_and_brings_the_voice_along,
        a_signalled_change_of_address_is_followed,
        forbidden_destinations_are_refused,
        a_leg_on_hold_gets_nothing,
    }
}

/// The addresses that a client behind a NAT believes it has.
fn behind_nat(latch: &str, host: &str) -> Value {
    json!({"latch": latch, "media": format!("{host}:7000"), "floor": format!("{host}:7002")})
}

/// Sends RTP, as a listener does to open its NAT, and waits until the gateway has latched to it.
fn open_pinhole(bed: &Bed, member: &Member) -> Outcome {
    let real = json!(member.media.local_addr()?);
    eventually("the leg has latched", || {
        member.say(&rtp(0, 0))?;
        Ok((bed.gateway.get(&member.path)?["sends_media_to"] == real).then_some(()))
    })?;
    bed.await_next_hop(&member.path)
}

fn a_stranger_is_never_relayed_and_steals_no_leg(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let natted = bed.join_with("natted", behind_nat("port", "198.18.0.2"))?;
    natted.take_floor()?;
    let intrude = |ip, port, victim: &Member| {
        let stranger = bed.network.clients.bind((ip, port))?;
        stranger.send_to(&rtp(6, 0), victim.gateway_media)?;
        stranger.send_to(&Message::new(Kind::Release, 6).encode(), victim.gateway_floor)?;
        anyhow::Ok(stranger)
    };
    let elsewhere = Network::on_link(6);
    let mut strangers = vec![
        intrude(elsewhere, alice.media.local_addr()?.port(), &alice)?,
        intrude(Network::CLIENT, 0, &alice)?,
        intrude(elsewhere, 7000, &natted)?,
    ];
    bed.counts("dropped/unknown_source", 6)?;

    relay(&natted, [&alice, &bob], &burst(2, 0..5))?;
    open_pinhole(&bed, &natted)?;
    strangers.push(intrude(Network::CLIENT, 0, &natted)?);
    bed.counts("dropped/unknown_source", 8)?;
    bob.unheard()?;
    relay(&alice, [&natted], &burst(1, 0..5))?;
    for stranger in &strangers {
        assert!(Member::waiting(stranger)?.is_empty());
    }
    assert_eq!(bed.gateway.get("/v1/calls/c/floor")?["talkers"].as_array().unwrap().len(), 2);
    Ok(())
}

fn port_latching_tells_two_members_behind_one_address_apart(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let natted = |name| bed.join_with(name, behind_nat("port", "198.18.0.2"));
    let (talker, one, two) = (bed.join("talker")?, natted("one")?, natted("two")?);
    [&two, &one].into_iter().try_for_each(|member| open_pinhole(&bed, member))?;
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    two.take_floor()?;
    assert_eq!(talker.expect(Kind::Taken)?.granted_party(), Some("sip:two@test"));
    talker.take_floor()?;
    bed.unaided(|| {
        relay(&two, [&one, &talker], &burst(2, 0..5))?;
        relay(&talker, [&one, &two], &burst(1, 0..5))
    })?;
    silent([&one, &two, &talker])
}

fn a_lone_floor_message_latches_and_brings_the_voice_along(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    let public = Network::on_link(9);
    let mut natted = bed.join_at(public, "c", "natted", behind_nat("any", "203.0.113.9"))?;
    natted.send(&Message::new(Kind::QueuePositionRequest, 1))?;
    natted.expect(Kind::QueuePositionInfo)?;
    // A NAT that keeps port numbers, as most do when they can.
    natted.media = bed.network.clients.bind((public, 7000))?;
    bed.await_next_hop(&natted.path)?;
    relay(&alice, [&natted], &burst(1, 0..5))
}

fn a_signalled_change_of_address_is_followed(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (mut alice, mut bob) = bed.alice_talks_to_bob()?;
    let mut natted = bed.join_with("natted", behind_nat("port", "198.18.0.2"))?;
    open_pinhole(&bed, &natted)?;
    natted.change(&bed.gateway, json!({"priority": 3}))?;
    relay(&alice, [&bob, &natted], &burst(1, 0..5))?;

    let moved = |member: &mut Member, ip| {
        anyhow::Ok(std::mem::replace(&mut member.media, bed.network.clients.bind((ip, 0))?))
    };
    let old = [
        moved(&mut alice, Network::routed(1))?,
        moved(&mut bob, Network::CLIENT6)?,
        moved(&mut natted, Network::routed(3))?,
    ];
    alice.change(&bed.gateway, json!({"media": alice.media.local_addr()?}))?;
    bob.change(&bed.gateway, json!({"media": bob.media.local_addr()?, "floor": null}))?;
    natted.change(&bed.gateway, behind_nat("port", "198.19.0.3"))?;
    open_pinhole(&bed, &natted)?;
    bed.await_next_hop(&bob.path)?;

    old[0].send_to(&rtp(1, 99), alice.gateway_media)?;
    relay(&alice, [&bob, &natted], &burst(1, 5..10))?;
    assert!(old.iter().all(|socket| Member::waiting(socket).unwrap().is_empty()));
    Ok(())
}

fn forbidden_destinations_are_refused(plane: Plane) -> Outcome {
    let refusal = |bed: &Bed, field: &str, address: &str| {
        let mut leg = json!({"user": "sip:x@test", "media": "198.18.0.2:5004"});
        leg[field] = address.into();
        let reply = bed.gateway.send("PUT", "/v1/calls/c/legs/x", leg)?;
        assert_eq!((reply.status, &reply.body["field"]), (422, &json!(field)), "{address}");
        anyhow::Ok(reply.body["detail"].as_str().unwrap().to_owned())
    };
    let bed = Bed::new(plane)?;
    let alice = bed.join("alice")?;
    for (address, reason) in [
        (alice.gateway_media.to_string().as_str(), "gateway itself"),
        ("198.18.0.1:5060", "own host"),
        ("127.0.0.1:5060", "own host"),
        ("[::ffff:198.18.0.1]:5060", "own host"),
        ("198.18.255.255:5004", "broadcast"),
        ("255.255.255.255:5004", "broadcast"),
        ("239.1.1.1:5004", "multicast"),
        ("198.18.0.2:0", "port 0"),
    ] {
        for field in ["media", "floor"] {
            assert!(refusal(&bed, field, address)?.contains(reason), "{address}");
        }
    }
    assert!(refusal(&bed, "media", "[ff02::1]:5004")?.contains("multicast"));
    assert_eq!(bed.gateway.get("/v1/status")?["legs"], 1);

    drop(bed);
    let bed = Bed::on(Network::new()?, plane, "--allow-destination 198.18.0.0/24")?;
    assert!(refusal(&bed, "media", "198.19.0.1:5004")?.contains("allow_destination"));
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    let outsider =
        bed.join_at(Network::routed(1), "c", "outsider", behind_nat("any", "198.18.0.2"))?;
    outsider.press()?;
    bed.counts("dropped/unknown_source", 1)?;
    assert_eq!(bed.gateway.get(&outsider.path)?["sends_floor_to"], "198.18.0.2:7002");

    let recorder = Member::join(
        &bed.gateway,
        &bed.network.gateway,
        Network::GATEWAY,
        "c",
        "recorder",
        json!({}),
    )?;
    relay(&alice, [&recorder], &burst(1, 0..5))
}

fn a_leg_on_hold_gets_nothing(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = (bed.join("alice")?, bed.join("bob")?);
    let mut inactive = bed.join_with("inactive", json!({"inactive": true}))?;
    let mut zeroed = bed.join_with("zeroed", json!({"media": "0.0.0.0:5004"}))?;
    alice.take_floor()?;
    bob.expect(Kind::Taken)?;
    relay(&alice, [&bob], &burst(1, 0..5))?;
    bed.counts("sent/voice", 5)?;
    for held in [&inactive, &zeroed] {
        assert!(held.unheard()?.is_empty() && Member::waiting(&held.floor)?.is_empty());
    }

    inactive.change(&bed.gateway, json!({"inactive": false}))?;
    zeroed.change(&bed.gateway, json!({"media": zeroed.media.local_addr()?}))?;
    zeroed.expect(Kind::Taken)?;
    relay(&alice, [&bob, &inactive, &zeroed], &burst(1, 5..10))
}

fn a_removed_member_cannot_steal_the_next_leg_that_latches(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    for (before, after) in [("port", "port"), ("any", "port"), ("off", "any")] {
        let join =
            |name, latch| bed.join_at(Network::routed(1), "c", name, json!({"latch": latch}));
        let removed = join("removed", before)?;
        bed.gateway.delete(&removed.path)?;
        let next = join("next", after)?;
        removed.say(&rtp(6, 0))?;
        open_pinhole(&bed, &next)?;
        relay(&alice, [&next], &burst(1, 0..3))?;
        silent([&removed])?;
        bed.gateway.delete(&next.path)?;
    }
    Ok(())
}

fn a_member_whose_floor_address_latches_is_told_who_talks(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let _call = bed.alice_talks_to_bob()?;
    let mut natted = bed.join_with("natted", behind_nat("port", "198.18.0.2"))?;
    natted.send(&Message::new(Kind::Ack, 1))?;
    assert_eq!(natted.expect(Kind::Taken)?.granted_party(), Some("sip:alice@test"));

    natted.floor = bed.network.clients.bind((Network::CLIENT, 0))?;
    natted.change(&bed.gateway, json!({"floor": natted.floor.local_addr()?}))?;
    natted.expect(Kind::Taken).map(drop)
}
