//! Keyed legs, on each data plane.

use std::collections::BTreeSet;

use anyhow::Result;
use floorcast_rig::{Member, Network};
use floorcast_srtcp::Receiver;
use floorcast_wire::floor::Kind;
use serde_json::json;

use super::{Holder, counts, key};
use crate::bed::{Bed, Plane, burst, relay};
use crate::{Outcome, tests};

tests! {
    on HOST_PLANES {
        nothing_clear_is_sent_or_accepted_and_voice_is_untouched,
        a_crowd_gets_its_own_copies_in_order_and_a_key_changes_without_a_gap,
    }
}

fn nothing_clear_is_sent_or_accepted_and_voice_is_untouched(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"end_to_end_srtp": true}))?;
    let mut alice = Holder::join(&bed, "alice", &key(1), json!({"ssrc": 1}))?;
    let mut bob = Holder::join(&bed, "bob", &key(2), json!({"receive_only": true}))?;
    let carol = bed.join("carol")?;
    let request = alice.ask(Kind::Request, Kind::Granted)?;
    bob.gets(&[Kind::Taken])?;
    carol.expect(Kind::Taken)?;
    bed.unaided(|| relay(&alice, [&*bob, &carol], &burst(1, 0..16)))?;

    // Without his key, the data plane would answer this one itself.
    bob.press()?;
    alice.release()?;
    alice.transmit(&request)?;
    let mut altered = alice.protect(Kind::Release)?;
    altered[9] ^= 1;
    alice.transmit(&altered)?;
    alice.transmit(&bob.protect(Kind::Release)?)?;
    alice.transmit(&alice.received[0])?;
    alice.transmit(&request[..14])?;
    alice.say(&[0x80, 201, 0, 1, 0, 0, 0, 1])?;
    counts(&bed.gateway, "rejected/not_encrypted", 2)?;
    for reason in ["replay", "authentication", "unknown_mki", "own_ssrc", "too_short", "media_port"]
    {
        counts(&bed.gateway, &format!("rejected/{reason}"), 1)?;
    }
    let metrics = bed.gateway.get("/metrics")?;
    assert!(metrics.as_str().unwrap().contains("srtcp_rejected_total{reason=\"replay\"} 1"));
    assert_eq!(bed.gateway.get("/v1/calls/c")?["talkers"][0]["leg"], "alice");
    bob.tell(Kind::Request)?;
    bob.gets(&[Kind::Deny])?;
    alice.tell(Kind::Release)?;
    alice.gets(&[Kind::Idle])?;
    bob.gets(&[Kind::Idle])?;

    // Only the key's holder can latch the floor channel.
    let mut dave = Holder::join(&bed, "dave", &key(3), json!({"latch": "port"}))?;
    let bind = || bed.network.clients.bind((Network::CLIENT, 0));
    dave.member.floor = bind()?;
    dave.press()?;
    counts(&bed.gateway, "rejected/not_encrypted", 3)?;
    dave.member.floor = bind()?;
    dave.ask(Kind::Request, Kind::Granted).map(drop)
}

fn a_crowd_gets_its_own_copies_in_order_and_a_key_changes_without_a_gap(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let mut alice = Holder::join(&bed, "alice", &key(1), json!({}))?;
    // More than a batch, and all with one key.
    let join = |index| Holder::join(&bed, &format!("listener{index}"), &key(2), json!({}));
    let mut crowd = (0..40).map(join).collect::<Result<Vec<_>>>()?;
    alice.tell(Kind::Request)?;
    alice.tell(Kind::Release)?;
    alice.tell(Kind::Request)?;
    alice.gets(&[Kind::Granted, Kind::Idle, Kind::Granted])?;
    crowd[39].tell(Kind::Request)?;
    for listener in &mut crowd {
        listener.gets(&[Kind::Taken, Kind::Idle, Kind::Taken])?;
    }
    crowd[39].gets(&[Kind::Deny])?;
    let index = |packet: &Vec<u8>| packet[packet.len() - 8..].to_vec();
    let indices: BTreeSet<_> = crowd.iter().flat_map(|own| &own.received).map(index).collect();
    assert_eq!(indices.len(), 40 * 4 + 1);

    alice.member.change(&bed.gateway, json!({"floor_key": key(3)}))?;
    alice.tell(Kind::Release)?;
    let copies = [alice.receive()?, alice.receive()?];
    for mut receiver in [1, 3].map(|number| Receiver::new(&key(number), 1)) {
        assert_eq!(copies.iter().filter(|copy| receiver.unprotect(copy).is_ok()).count(), 1);
    }
    let under_old = alice.protect(Kind::Release)?;
    alice.sender.rekey(&key(3));
    alice.receiver = Receiver::new(&key(3), 1);
    alice.ask(Kind::Request, Kind::Granted)?;
    alice.transmit(&under_old)?;
    counts(&bed.gateway, "rejected/unknown_mki", 1)?;
    assert!(Member::waiting(&alice.floor)?.is_empty());

    alice.member.change(&bed.gateway, json!({"floor_key": null}))?;
    alice.release()?;
    alice.expect(Kind::Idle)?;
    bed.gateway.delete("/v1/calls/c")?;
    counts(&bed.gateway, "keys", 0)
}
