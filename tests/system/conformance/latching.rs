//! What may latch a channel, and what may not.

use std::mem::replace;
use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;
use floorcast_rig::{Member, Network, eventually, rtp};
use floorcast_wire::floor::{Kind, Message};
use serde_json::{Value, json};

use crate::bed::{Bed, Plane, burst, relay};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        only_voice_latches_voice_and_only_floor_control_the_floor,
        a_listener_hears_where_its_keep_alives_come_from_until_it_talks,
        a_signalled_change_wins_over_the_old_source,
        a_client_that_signals_its_public_address_keeps_its_source,
    }
}

const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 6];
const STUN: &[u8; 20] = b"\0\x01\0\0\x21\x12\xa4\x42transaction.";

fn packet(payload_type: u8, payload: &[u8]) -> Vec<u8> {
    [&[0x80, payload_type, 0, 1, 0, 0, 0, 0, 0, 0, 0, 6], payload].concat()
}

fn socket(bed: &Bed) -> Result<UdpSocket> {
    bed.network.clients.bind((Network::CLIENT, 0))
}

/// Where the gateway sends a member's voice and its floor messages.
fn destinations(bed: &Bed, member: &Member) -> Result<[SocketAddr; 2]> {
    let leg = bed.gateway.get(&member.path)?;
    Ok(serde_json::from_value(json!([leg["sends_media_to"], leg["sends_floor_to"]]))?)
}

/// Sends `voice` and a floor message once, and waits until both channels are sent to the member.
fn announce(bed: &Bed, member: &Member, voice: &[u8]) -> Outcome {
    member.say(voice)?;
    member.send(&Message::new(Kind::Ack, 1))?;
    let real = [member.media.local_addr()?, member.floor.local_addr()?];
    eventually("it has latched", || Ok((destinations(bed, member)? == real).then_some(())))
}

/// Sends a datagram until it is dropped as nobody's. DPDK learns of a sender a moment late.
fn is_turned_away(bed: &Bed, from: &UdpSocket, to: SocketAddr, datagram: &[u8]) -> Outcome {
    let count = || bed.gateway.count(None, "dropped/unknown_source");
    let before = count()?;
    eventually("it is turned away", || {
        from.send_to(datagram, to)?;
        Ok((count()? > before).then_some(()))
    })
}

fn only_voice_latches_voice_and_only_floor_control_the_floor(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"max_talkers": 3}}))?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    for (round, (latch, key)) in (1..).zip([("port", json!(null)), ("any", json!("*"))]) {
        let settings = json!({"latch": latch, "talk_key": key, "payload_types": {"dtmf": 101}});
        let member = bed.join_with(latch, settings)?;
        let signalled = destinations(&bed, &member)?;
        let (other, reports) = (socket(&bed)?, bed.gateway.count(None, "received/rtcp")?);
        let (event, truncated) = (packet(101, &[5, 0x8a, 1, 0]), [0x80, 204, 0, 9, 0, 0, 0, 6]);
        let (empty, noise) = (packet(96, &[]), packet(13, &[40; 11]));
        for stray in [&b""[..], b"\r\n\r\n", STUN, &event, &empty, &noise, &REPORT] {
            other.send_to(stray, member.gateway_media)?;
        }
        let foreign = b"\x80\xcc\0\x02\0\0\0\x06PoC1";
        for stray in [&b""[..], STUN, &rtp(6, 0), &truncated, foreign, &REPORT] {
            other.send_to(stray, member.gateway_floor)?;
        }
        eventually("the report has been read", || {
            Ok((bed.gateway.count(None, "received/rtcp")? > reports).then_some(()))
        })?;
        bed.counts("dropped/not_rtcp", 3 * round)?;
        // The answer comes behind all that, and shows that the floor is still the member's to ask for.
        member.take_floor()?;
        assert_eq!(destinations(&bed, &member)?, signalled);
        relay(&alice, [&member], &burst(1, 0..3))?;
        relay(&member, [&alice], &burst(2, 0..3))?;
        is_turned_away(&bed, &other, member.gateway_media, &REPORT)?;
        assert_eq!(destinations(&bed, &member)?, signalled);
        assert!(Member::waiting(&other)?.is_empty());
        bed.gateway.delete(&member.path)?;
    }
    Ok(())
}

fn a_listener_hears_where_its_keep_alives_come_from_until_it_talks(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    // No payload, a payload type that was not agreed, and comfort noise.
    let keep_alives = [packet(96, &[]), packet(20, &[0; 20]), packet(13, &[40; 11])];
    for keep_alive in keep_alives {
        let mut settings = private_addresses();
        settings["payload_types"] = json!({"speech": 96});
        let mut member = bed.join_with("natted", settings)?;
        announce(&bed, &member, &keep_alive)?;
        member.change(&bed.gateway, json!({"priority": 3}))?;
        relay(&alice, [&member], &burst(1, 0..3))?;

        let earlier = replace(&mut member.media, socket(&bed)?);
        announce(&bed, &member, &rtp(2, 0))?;
        is_turned_away(&bed, &earlier, member.gateway_media, &keep_alive)?;
        relay(&alice, [&member], &burst(1, 3..6))?;
        bed.gateway.delete(&member.path)?;
    }
    Ok(())
}

/// Those of a client that does not know its public address.
fn private_addresses() -> Value {
    let [media, floor] = [7000, 7002].map(|port| SocketAddr::new(Network::on_link(9), port));
    json!({"media": media, "floor": floor, "latch": "any"})
}

fn a_client_that_signals_its_public_address_keeps_its_source(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    let mut member = bed.join_with("natted", private_addresses())?;
    announce(&bed, &member, &rtp(2, 0))?;
    member.change(&bed.gateway, behind_nat(7000))?;
    arrive(&bed, &member, &alice)
}

/// Sends until both channels have latched, and then hears the talker.
fn arrive(bed: &Bed, member: &Member, talker: &Member) -> Outcome {
    let real = [member.media.local_addr()?, member.floor.local_addr()?];
    eventually("it has latched", || {
        member.say(&rtp(2, 0))?;
        member.send(&Message::new(Kind::Ack, 1))?;
        Ok((destinations(bed, member)? == real).then_some(()))
    })?;
    member.unheard()?;
    relay(talker, [member], &burst(1, 0..3))
}

fn behind_nat(port: u16) -> Value {
    let [media, floor] = [port, port + 2].map(|port| SocketAddr::new(Network::CLIENT, port));
    json!({"media": media, "floor": floor})
}

fn a_signalled_change_wins_over_the_old_source(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    // Behind a NAT, an old source is known only if it has been heard.
    let cases =
        [("port", false, false), ("port", true, true), ("any", false, true), ("any", true, true)];
    for (latch, has_nat, was_heard) in cases {
        let mut settings = if has_nat { behind_nat(7000) } else { json!({}) };
        settings["latch"] = json!(latch);
        let mut member = bed.join_with("mover", settings)?;
        let signal = |member: &mut Member, private_port| {
            let own =
                json!({"media": member.media.local_addr()?, "floor": member.floor.local_addr()?});
            member.change(&bed.gateway, if has_nat { behind_nat(private_port) } else { own })
        };
        let swap = |member: &mut Member, [media, floor]: [UdpSocket; 2]| {
            [replace(&mut member.media, media), replace(&mut member.floor, floor)]
        };
        let cannot_latch = |member: &Member, [media, floor]: &[UdpSocket; 2]| {
            let before = destinations(&bed, member)?;
            is_turned_away(&bed, media, member.gateway_media, &rtp(2, 1))?;
            is_turned_away(
                &bed,
                floor,
                member.gateway_floor,
                &Message::new(Kind::Ack, 1).encode(),
            )?;
            assert_eq!(destinations(&bed, member)?, before);
            anyhow::Ok(())
        };
        let arrive = |member: &Member| arrive(&bed, member, &alice);
        if was_heard {
            arrive(&member)?;
        }

        let first = swap(&mut member, [socket(&bed)?, socket(&bed)?]);
        signal(&mut member, 7010)?;
        cannot_latch(&member, &first)?;
        // A refresh forgets neither the old source nor the new one.
        signal(&mut member, 7010)?;
        cannot_latch(&member, &first)?;
        arrive(&member)?;
        signal(&mut member, 7010)?;
        relay(&alice, [&member], &burst(1, 3..6))?;

        let second = swap(&mut member, [socket(&bed)?, socket(&bed)?]);
        member.change(&bed.gateway, json!({"media": "0.0.0.0:9"}))?;
        signal(&mut member, 7020)?;
        cannot_latch(&member, &first)?;
        cannot_latch(&member, &second)?;

        swap(&mut member, first);
        signal(&mut member, 7000)?;
        cannot_latch(&member, &second)?;
        arrive(&member)?;
        bed.gateway.delete(&member.path)?;
    }
    Ok(())
}
