//! What a node makes of records that an earlier one left in etcd.

use floorcast_rig::eventually;
use serde_json::json;

use super::lan::{Lan, PLAIN_ETCD};
use crate::{Outcome, tests};

tests! {
    format_1_in_etcd_is_migrated_whole [Kernel, Etcd],
    a_successor_finishes_a_committed_import_and_drops_another [Kernel, Etcd],
}

fn put(lan: &Lan, key: &str, value: &[u8]) -> Outcome {
    let file = lan.dir.path().join("value");
    std::fs::write(&file, value)?;
    let command =
        format!("etcdctl --endpoints {PLAIN_ETCD} put floorcast/{key} < {}", file.display());
    lan.hub.run(&command).map(drop)
}

/// Each key that starts so, and its value, a line each.
fn get(lan: &Lan, start: &str) -> anyhow::Result<String> {
    lan.hub.run(&format!("etcdctl --endpoints {PLAIN_ETCD} get --prefix floorcast/{start}"))
}

fn format_1_in_etcd_is_migrated_whole() -> Outcome {
    let mut lan = Lan::new(&["198.18.0.10", "198.18.0.11"])?;
    // More than one transaction holds, and not in the order of their IDs.
    let member = |number| json!({"user": format!("sip:u{number}@test"), "priority": number % 7});
    let members = Vec::from_iter((0..300).rev().map(member));
    let group = json!({"id": "sip:fire@test", "model": "prearranged", "members": members});
    put(&lan, "format", b"1")?;
    put(
        &lan,
        "shared/group/fire",
        json!({"group": group, "declared": false}).to_string().as_bytes(),
    )?;
    put(
        &lan,
        "shared/user/u5",
        br#"{"user":{"id":"sip:u5@test"},"declared":false,"digest":null}"#,
    )?;
    put(&lan, "shared/affiliation/u5", br#"{"asked":["fire"],"withdrawn":[],"until":null}"#)?;
    // A migration was cut short, and an earlier release has removed this member since.
    let gone = json!({"position": 1, "member": member(900)}).to_string();
    put(&lan, "shared/member/fire/sip:u900@test", gone.as_bytes())?;

    lan.add_node()?;
    eventually("it is migrated", || {
        Ok(get(&lan, "shared/group/")?.contains("\"settings\"").then_some(()))
    })?;
    assert_eq!(get(&lan, "format")?.lines().nth(1), Some("2"));
    assert_eq!(get(&lan, "shared/member/")?.lines().count(), 2 * members.len());
    lan.add_node()?;
    for node in &lan.nodes {
        let shown = node.gateway.get("/v1/groups/fire")?;
        let brief =
            |own: &serde_json::Value| json!({"user": own["user"], "priority": own["priority"]});
        assert_eq!(Vec::from_iter(shown["members"].as_array().unwrap().iter().map(brief)), members);
        assert_eq!(
            (&shown["model"], &shown["affiliated"]),
            (&json!("prearranged"), &json!(["u5"]))
        );
    }
    Ok(())
}

fn a_successor_finishes_a_committed_import_and_drops_another() -> Outcome {
    for is_committed in [false, true] {
        let mut lan = Lan::new(&["198.18.0.10"])?;
        let user = json!({"user": {"id": "sip:ann@test"}, "declared": false, "digest": null});
        put(&lan, "shared/staged/00000007", format!("user/ann\t{user}\n").as_bytes())?;
        if is_committed {
            put(&lan, "shared/staged/commit", b"\n")?;
        }
        lan.add_node()?;
        assert_eq!(lan.nodes[0].gateway.get("/v1/users/ann").is_ok(), is_committed);
        eventually("nothing is staged", || {
            Ok(get(&lan, "shared/staged/")?.trim().is_empty().then_some(()))
        })?;
        assert_eq!(get(&lan, "shared/user/")?.contains("sip:ann@test"), is_committed);
    }
    Ok(())
}
