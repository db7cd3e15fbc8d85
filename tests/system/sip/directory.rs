//! Users and groups: the API, the file, the import and the store.

use std::process::Command;

use anyhow::Result;
use floorcast_rig::{Gateway, Namespace};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::bed::start;
use crate::{BINARY, Outcome, tests};

tests! {
    users_groups_and_affiliations_are_managed_through_the_api,
    the_directory_survives_a_kill_and_follows_the_file,
    an_import_is_whole_or_nothing,
}

fn on_loopback(flags: &str) -> Result<Gateway> {
    start(&Namespace::default(), &format!("--dataplane socket {flags}"))
}

fn users_groups_and_affiliations_are_managed_through_the_api() -> Outcome {
    let gateway = on_loopback("")?;
    let alice = json!({"id": "sip:alice@test", "password": "secret", "max_affiliations": 1});
    let group = |name| json!({"id": format!("sip:{name}@test"), "members": ["sip:alice@test"]});
    let steps = [
        ("PUT", "users/alice", alice.clone(), 201),
        ("PUT", "users/alice", alice.clone(), 200),
        ("PUT", "users/twin", alice, 409),
        ("PUT", "users/bob", json!({"id": "sip:bob@test", "priority": 256}), 422),
        ("PUT", "groups/north", group("north"), 201),
        ("PUT", "groups/south", group("south"), 201),
        ("GET", "users/alice/affiliations/north", json!({}), 404),
        ("PUT", "users/alice/affiliations/north", json!({}), 200),
        ("PUT", "users/alice/affiliations/south", json!({}), 409),
        ("DELETE", "users/alice/affiliations/north", json!({}), 204),
        ("PUT", "users/alice/affiliations/south", json!({}), 200),
        ("DELETE", "groups/north", json!({}), 204),
        ("DELETE", "groups/north", json!({}), 404),
    ];
    for (method, path, body, status) in steps {
        let reply = gateway.send(method, &format!("/v1/{path}"), body)?;
        assert_eq!(reply.status, status, "{method} {path}: {}", reply.body);
    }
    let alice = &gateway.get("/v1/users")?["users"][0];
    assert_eq!((&alice["affiliated"], &alice["has_password"]), (&json!(["south"]), &json!(true)));
    assert!(!alice.to_string().contains("secret"));
    assert_eq!(gateway.get("/v1/groups/south")?["affiliated"], json!(["alice"]));
    Ok(())
}

fn the_directory_survives_a_kill_and_follows_the_file() -> Outcome {
    let dir = tempfile::tempdir()?;
    let file = dir.path().join("floorcast.toml");
    let flags = format!("--config {} --state-dir {}/state", file.display(), dir.path().display());
    let kept = "[users.alice]\nid = 'sip:alice@test'\naffiliations = ['sip:north@test']\n\
                [groups.north]\nid = 'sip:north@test'\nmembers = ['sip:alice@test', 'sip:bob@test']\n";
    std::fs::write(&file, format!("{kept}[users.carol]\nid = 'sip:carol@test'\n"))?;
    let mut gateway = on_loopback(&flags)?;
    gateway.get("/v1/users/carol")?;
    gateway.put("/v1/users/bob", &json!({"id": "sip:bob@test", "password": "secret"}))?;
    gateway.put("/v1/users/bob/affiliations/north", &json!({}))?;
    gateway.end(Signal::SIGKILL)?;

    std::fs::write(&file, kept)?;
    let gateway = on_loopback(&flags)?;
    assert_eq!(gateway.get("/v1/groups/north")?["affiliated"], json!(["alice", "bob"]));
    assert_eq!(gateway.get("/v1/users/bob")?["has_password"], true);
    assert_eq!(gateway.send("GET", "/v1/users/carol", "")?.status, 404);
    Ok(())
}

fn an_import_is_whole_or_nothing() -> Outcome {
    let (gateway, file) = (on_loopback("")?, tempfile::NamedTempFile::new()?);
    let import = |text: &str| {
        let saved = format!("\u{feff}{text}");
        std::fs::write(&file, saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())?;
        let mut command = Command::new(BINARY);
        command.args(["import", "--api", &gateway.address.to_string()]).arg(file.path());
        let output = command.output()?;
        anyhow::Ok(String::from_utf8([output.stdout, output.stderr].concat())?)
    };
    let good = "Name;MCPTT ID;Alias\r\nzoe;sip:zoe@test;Zoë\r\n;;\r\n";
    // The first is wrong in itself, and the second only against the rest.
    for bad in ["bob;no id;\r\n", "bob;sip:zoe@test;\r\n"] {
        let said = import(&format!("{good}{bad}"))?;
        assert!(said.contains("line 4") && said.contains("nothing was imported"), "{said}");
        assert_eq!(gateway.get("/v1/users")?["users"], json!([]));
    }
    assert_eq!(import(good)?, "imported 1 user(s) and 0 group(s)\n");
    import(r#"{"groups": {"north": {"id": "sip:north@test"}}}"#)?;
    import("Group,User,Receive-Only\nnorth,sip:zoe@test,Yes\n")?;
    assert_eq!(gateway.get("/v1/users/zoe")?["alias"], "Zoë");
    assert_eq!(gateway.get("/v1/groups/north")?["members"][0]["receive_only"], true);
    Ok(())
}
