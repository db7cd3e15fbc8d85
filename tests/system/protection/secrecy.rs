//! Keys from the file and the API, and where they must not show.

use std::fs;

use floorcast_rig::{Member, Namespace, eventually};
use floorcast_wire::floor::Kind;
use nix::sys::signal::{SIGHUP, kill};
use serde_json::json;

use super::{Holder, key};
use crate::bed::{LOOPBACK, start};
use crate::{Outcome, tests};

tests! {
    a_failed_reload_keeps_the_key_and_no_answer_or_log_shows_one,
}

fn a_failed_reload_keeps_the_key_and_no_answer_or_log_shows_one() -> Outcome {
    let (host, dir) = (Namespace::default(), tempfile::tempdir()?);
    let (file, mut alice) = (dir.path().join("f.toml"), Member::unconnected(&host, LOOPBACK, "a")?);
    let (media, floor) = (alice.media.local_addr()?, alice.floor.local_addr()?);
    let declare = |key: &str| {
        let leg = format!("user = 'sip:a@test'\nmedia = '{media}'\nfloor = '{floor}'");
        format!("[calls.c]\ngroup = 'sip:g@test'\n[calls.c.legs.a]\n{leg}\nfloor_key = {key}\n")
    };
    let (secret, salt) = ("a1".repeat(16), "5a".repeat(12));
    let table = |key: &str| format!("{{ key = '{key}', salt = '{salt}', mki = '20000001' }}");
    fs::write(&file, declare(&table(&secret)))?;
    let flags = format!("--dataplane socket --log-level trace --config {}", file.display());
    let gateway = start(&host, &flags)?;

    let refused = "[calls.c.legs.b]\nuser = 'sip:b@test'\nmedia = '224.0.0.1:4000'";
    for (text, complaint) in [
        (declare(&table(&"a2".repeat(16))) + refused, "multicast"),
        (declare(&table(&secret[2..])), "32 hex digits"),
        (declare(&format!("'{secret}'")), "expected an object"),
        (declare(&table(&secret).replace(',', "")), "line 7"),
    ] {
        let before = gateway.log().len();
        fs::write(&file, text)?;
        kill(gateway.pid(), SIGHUP)?;
        eventually(complaint, || Ok(gateway.log()[before..].contains(complaint).then_some(())))?;
    }
    let leg = gateway.get("/v1/calls/c/legs/a")?;
    assert_eq!(leg["client"]["floor_key"], json!({"mki": "20000001"}));
    alice.gateway_floor = serde_json::from_value(leg["floor"].clone())?;
    Member::waiting(&alice.floor)?;
    let mut alice = Holder::new(alice, &key(1), &key(1));
    alice.ask(Kind::Request, Kind::Deny)?;

    let mut shown = gateway.get("/v1/calls/c/legs")?.to_string();
    for (field, value, status) in [
        ("priority", json!(1), 201),
        ("floor_key", json!(secret), 422),
        ("floor_key", leg["client"]["floor_key"].clone(), 422),
        ("talk_key", json!("*"), 422),
    ] {
        let mut leg = json!({"user": "sip:b@test", "media": "0.0.0.0:0", "floor_key": key(1)});
        leg[field] = value;
        let answer = gateway.send("PUT", "/v1/calls/c/legs/b", leg)?;
        assert_eq!(answer.status, status, "{}", answer.body);
        shown += &answer.body.to_string();
    }
    shown += &gateway.log();
    for part in ["a1a1a1", "a2a2a2", "5a5a5a", "161, 161"] {
        assert!(!shown.contains(part), "{shown}");
    }
    Ok(())
}
