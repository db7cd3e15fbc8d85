//! libsrtp2, another gateway and `floorcast client` at the far end.

use std::process::Command;

use anyhow::{Result, ensure};
use floorcast_rig::{Gateway, Member, Namespace, eventually};
use floorcast_wire::floor::{self, Field, Kind, Message};
use serde_json::{Value, json};

use super::{Holder, counts, key};
use crate::bed::{Bed, LOOPBACK, start};
use crate::{BINARY, Outcome, tests};

tests! {
    libsrtp_is_granted_the_floor [Kernel, Libsrtp],
    a_trunk_is_protected_and_stays_up_while_its_key_changes,
    the_client_uses_a_key,
}

const CALL: &str = "/v1/calls/c";

fn libsrtp_is_granted_the_floor() -> Outcome {
    let (bed, dir, key) = (Bed::new("xdp")?, tempfile::tempdir()?, key(1));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/srtcp/tests/libsrtp_peer.c");
    let peer = dir.path().join("peer");
    ensure!(Command::new("cc").args([source, "-lsrtp2", "-o"]).arg(&peer).status()?.success());
    let libsrtp = |verb: &str, packets: &[Vec<u8>]| -> Result<Vec<Vec<u8>>> {
        let output = Command::new(&peer)
            .args([hex::encode([&key.key[..], &key.salt].concat()), hex::encode(&*key.mki)])
            .args(packets.iter().flat_map(|packet| [verb.to_owned(), hex::encode(packet)]))
            .output()?;
        String::from_utf8(output.stdout)?.lines().map(|line| Ok(hex::decode(line)?)).collect()
    };
    let (mut alice, _bob) = (Holder::join(&bed, "alice", &key, json!({}))?, bed.join("bob")?);
    let messages = [Kind::Request, Kind::Release].map(|kind| Message::new(kind, 7).encode());
    for packet in libsrtp("protect", &messages)? {
        alice.transmit(&packet)?;
        alice.receive()?;
    }
    let opened = libsrtp("unprotect", &alice.received)?;
    let kinds = opened.iter().flat_map(|own| floor::messages(own)).flatten().map(|own| own.kind);
    assert_eq!(kinds.collect::<Vec<_>>(), [Kind::Idle, Kind::Granted, Kind::Idle]);
    Ok(())
}

fn a_trunk_is_protected_and_stays_up_while_its_key_changes() -> Outcome {
    let host = Namespace::default();
    let (server, edge) = (start(&host, "--dataplane socket")?, start(&host, "--dataplane socket")?);
    let mut call = json!({"group": "sip:group@test", "floor": {"t1_ms": 600_000, "c7": 1}});
    server.put(CALL, &call)?;
    let put_leg = |ends: &Value, number| {
        let (media, floor, key) = (&ends["media"], &ends["floor"], key(number));
        let leg =
            json!({"user": "sip:edge@test", "media": media, "floor": floor, "floor_key": key});
        server.put("/v1/calls/c/legs/edge", &leg)
    };
    let upper = put_leg(&json!({"media": "0.0.0.0:0"}), 1)?;
    let mut put_call = |number| {
        let (media, floor, key) = (&upper["media"], &upper["floor"], key(number));
        call["upstream"] = json!({"media": media, "floor": floor, "floor_key": key});
        edge.put(CALL, &call)
    };
    let lower = put_call(1)?;
    assert_eq!(lower["upstream"]["floor_key"], json!({"mki": "20000001"}));
    put_leg(&lower["trunk"], 1)?;
    eventually(
        "the trunk is up",
        || Ok((edge.get(CALL)?["trunk"]["state"] == "up").then_some(())),
    )?;
    let join = |at: &Gateway, name| Member::join(at, &host, LOOPBACK, "c", name, json!({}));
    let (alice, bob) = (join(&edge, "alice")?, join(&server, "bob")?);
    let converse = || {
        alice.take_floor()?;
        assert!(
            bob.expect(Kind::Taken)?.fields.contains(&Field::Ssrc(floorcast_rig::Member::SSRC)),
            "her own SSRC"
        );
        alice.release()?;
        bob.expect(Kind::Idle)?;
        alice.expect_past_grants(Kind::Idle).map(drop)
    };
    converse()?;
    put_leg(&lower["trunk"], 2)?;
    converse()?;
    assert_eq!(put_call(2)?["trunk"]["state"], "up");
    converse()?;
    for end in [&server, &edge] {
        counts(end, "keys", 1)?;
        counts(end, "rejected/not_encrypted", 0)?;
    }
    Ok(())
}

fn the_client_uses_a_key() -> Outcome {
    let (host, dir) = (Namespace::default(), tempfile::tempdir()?);
    let (gateway, file) = (start(&host, "--dataplane socket")?, dir.path().join("key.json"));
    std::fs::write(&file, json!(key(1)).to_string())?;
    gateway.put(CALL, &json!({"group": "sip:group@test"}))?;
    let bob = Member::join(&gateway, &host, LOOPBACK, "c", "bob", json!({}))?;
    let mut alice = host.command(BINARY);
    alice.args("client --call c --user alice --press-after 0 --leave-after 60 --api".split(' '));
    alice.arg(gateway.address.to_string()).arg("--floor-key").arg(file);
    let mut alice = floorcast_rig::Program::start(&mut alice, &[])?;
    alice.prints("you have the floor")?;
    bob.hear()?;
    assert!(gateway.get("/v1/status")?["protection"]["accepted"].as_u64() > Some(0));
    Ok(())
}
