//! State directories that earlier releases wrote, which this one must open.
//!
//! Each folder of `tests/fixtures` has a store, and what the API then showed. Neither is ever
//! changed. For a new format, `FLOORCAST_NEW_FIXTURE=format-N` has this test write one.

use std::fs;
use std::path::{Path, PathBuf};

use floorcast_rig::sip::{Phone, Wire, calling, id};
use floorcast_rig::{Gateway, Member, Namespace};
use floorcast_sip::Message;
use floorcast_wire::floor::Kind;
use nix::sys::signal::SIGKILL;
use serde_json::{Map, Value, json};

use crate::bed::{LOOPBACK, start};
use crate::{Outcome, tests};

tests! {
    every_stored_format_opens_whole [Kernel],
}

const PHONE: &str = "127.0.0.1:5070";
/// What depends on the time, or on the host.
const FLEETING: [&str; 6] = ["elapsed_ms", "talkers", "queue", "mapped", "path", "state"];

fn fixtures() -> PathBuf {
    concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures").into()
}

fn serve(host: &Namespace, dir: &Path) -> anyhow::Result<Gateway> {
    start(host, &format!("--sip-listen 127.0.0.1:5060 --state-dir {}", dir.display()))
}

fn write(folder: &Path) -> Outcome {
    let (host, dir) = (Namespace::new()?, tempfile::tempdir()?);
    let mut gateway = serve(&host, dir.path())?;
    let patient = json!({"t1_ms": 600_000, "t2_ms": 600_000});
    let key = json!({"key": "00".repeat(16), "salt": "01".repeat(12), "mki": "00000001"});
    let bearer = json!({"tmgi": "00000100f110", "multicast": "239.1.1.1", "media_port": 5000, "bmsc": "127.0.0.1:4100"});
    let resources = [
        ("users/ann", json!({"id": id("ann"), "password": "a-password", "priority": 7})),
        ("users/ben", json!({"id": id("ben"), "dispatcher": true})),
        (
            "groups/fire",
            json!({"id": id("fire"), "members": [id("ann"), {"user": id("ben"), "priority": 9}]}),
        ),
        ("groups/rail", json!({"id": id("rail"), "model": "prearranged", "members": [id("ann")]})),
        ("groups/road", json!({"id": id("road"), "members": [id("ben")]})),
        ("groups/both", json!({"id": id("both"), "regroups": [id("rail"), id("road")]})),
        ("users/ann/affiliations/rail", json!({})),
        (
            "users/south",
            json!({"id": id("south"), "partner": {"address": "127.0.0.1:5080", "domains": ["south.test"]}}),
        ),
        ("btrunc/users/101", json!({"attached": true, "id": id("101")})),
        ("btrunc/groups/900", json!({})),
        (
            "mbms/bearers/city",
            json!({"areas": [7], "multicast": "239.2.2.2", "tmgi": "00000200f110", "bmsc": "127.0.0.1:4102"}),
        ),
        ("mbms/clients/sip:roamer@test/location", json!({"area": 7})),
        (
            "calls/c",
            json!({"group": id("c"), "floor": patient, "dscp": 40, "codec": {"name": "PCMU"}, "record": true}),
        ),
        ("calls/c/bearers/b", bearer),
        (
            "calls/c/legs/keyed",
            json!({"user": id("keyed"), "media": "127.0.0.1:4000", "floor": "127.0.0.1:4002", "floor_key": key}),
        ),
        (
            "calls/c/legs/roamer",
            json!({"user": id("roamer"), "media": "127.0.0.1:4004", "latch": "any", "bearer": "b"}),
        ),
        (
            "calls/edge",
            json!({"group": id("edge"), "upstream": {"media": "127.0.0.1:4200", "floor": "127.0.0.1:4202"}}),
        ),
    ];
    for (path, body) in &resources {
        gateway.put(&format!("/v1/{path}"), body)?;
    }
    let [talker, waiter] = ["talker", "waiter"].map(|name| {
        Member::join(&gateway, &host, LOOPBACK, "c", name, json!({"queueing": true})).unwrap()
    });
    talker.take_floor()?;
    waiter.press()?;
    waiter.expect(Kind::QueuePositionInfo)?;

    let mut phone = Phone::new(Wire::udp_from(&host, PHONE.parse()?, gateway.sip("udp")?)?, "ben")?;
    phone.register()?;
    let mut call =
        phone.call(&mut Member::unconnected(&host, LOOPBACK, "ben")?, &calling("fire"))?;
    let subscribe =
        phone.request("SUBSCRIBE", "mcptt").with("Event", "presence").with("Expires", 3600);
    phone.demand(&subscribe)?;
    let bye = phone.request_in(&mut call, "BYE").encode().unwrap();

    let mut paths: Vec<_> = resources.iter().map(|(path, _)| format!("/v1/{path}")).collect();
    paths.extend([talker.path, waiter.path]);
    let shown = |path: String| Ok((path.clone(), gateway.get(&path)?));
    let views = paths.into_iter().map(shown).collect::<anyhow::Result<Map<_, _>>>()?;
    let status = gateway.get("/v1/status")?;
    let stored = format!("{} call(s) and {} leg(s) were stored", status["calls"], status["legs"]);
    gateway.end(SIGKILL)?;
    fs::create_dir(folder)?;
    fs::copy(dir.path().join("state.redb"), folder.join("state.redb"))?;
    let expected = json!({"log": stored, "bye": String::from_utf8(bye)?, "views": views});
    Ok(fs::write(folder.join("expected.json"), format!("{expected:#}\n"))?)
}

/// A later release may show more.
fn assert_has(shown: &Value, expected: &Value, at: &str) {
    match expected {
        Value::Object(fields) => {
            for (name, value) in
                fields.iter().filter(|(name, _)| !FLEETING.contains(&name.as_str()))
            {
                assert_has(&shown[name], value, &format!("{at}.{name}"));
            }
        }
        Value::Array(items) => {
            assert_eq!(shown.as_array().map(Vec::len), Some(items.len()), "{at}");
            items.iter().enumerate().for_each(|(index, item)| assert_has(&shown[index], item, at));
        }
        _ => assert_eq!(shown, expected, "{at}"),
    }
}

fn open(folder: &Path) -> Outcome {
    let (host, dir) = (Namespace::new()?, tempfile::tempdir()?);
    let expected: Value = serde_json::from_slice(&fs::read(folder.join("expected.json"))?)?;
    fs::copy(folder.join("state.redb"), dir.path().join("state.redb"))?;
    let mut phone = Wire::udp_from(&host, PHONE.parse()?, "127.0.0.1:5060".parse()?)?;
    let gateway = serve(&host, dir.path())?;
    let log = gateway.log();
    assert!(log.contains(expected["log"].as_str().unwrap()) && !log.contains("WARN"), "{log}");
    for (path, view) in expected["views"].as_object().unwrap() {
        assert_has(&gateway.get(path)?, view, path);
    }
    // The dialog is known: its BYE is accepted, or the gateway refreshes or ends its session.
    let bye = Message::parse(expected["bye"].as_str().unwrap().as_bytes()).unwrap();
    phone.send(&bye)?;
    loop {
        let message = phone.receive()?;
        if message.header("Call-ID") == bye.header("Call-ID") && message.status() != 481 {
            assert!([0, 200].contains(&message.status()), "{message:?}");
            return Ok(());
        }
    }
}

fn every_stored_format_opens_whole() -> Outcome {
    if let Some(name) = std::env::var_os("FLOORCAST_NEW_FIXTURE") {
        write(&fixtures().join(name))?;
    }
    (1..=floorcast_store::FORMAT)
        .try_for_each(|format| open(&fixtures().join(format!("format-{format}"))))
}
