//! Users and groups: from the file, the API and imports, and across a restart.

use std::process::Command;

use anyhow::Result;
use floorcast_rig::sip::{Phone, Wire, calling};
use floorcast_rig::{Gateway, Namespace};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::site::Site;
use crate::bed::{LOOPBACK, start};
use crate::{BINARY, Outcome, tests};

tests! {
    the_files_entries_follow_the_file_and_the_apis_stay,
    a_wrong_entry_in_the_file_is_named_by_its_line,
    imports_are_read_as_people_save_them,
    a_bad_row_is_named_and_nothing_is_imported,
    passwords_and_affiliations_survive_a_crash,
}

fn names(gateway: &Gateway, kind: &str) -> Result<Value> {
    let page = gateway.get(&format!("/v1/{kind}"))?;
    Ok(page[kind].as_array().unwrap().iter().map(|entry| entry["name"].clone()).collect())
}

fn start_with(dir: &tempfile::TempDir, text: &str) -> Result<Gateway> {
    let path = dir.path().join("floorcast.toml");
    std::fs::write(&path, format!("state_dir = \"state\"\ndataplane = \"socket\"\n{text}"))?;
    start(&Namespace::default(), &format!("--config {}", path.display()))
}

/// What `floorcast import` prints, or its complaint.
fn import(gateway: &Gateway, content: impl AsRef<[u8]>) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let mut command = Command::new(BINARY);
    command.args(["import", "--api", &gateway.address.to_string()]).arg(file.path());
    let output = command.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

fn the_files_entries_follow_the_file_and_the_apis_stay() -> Outcome {
    let dir = tempfile::tempdir()?;
    let lasting = "[users.alice]\nid = \"sip:alice@test\"\naffiliations = [\"sip:fire@test\"]\n\
                   [groups.fire]\nid = \"sip:fire@test\"\n\
                   members = [\"sip:carol@test\", { user = \"sip:alice@test\", priority = 9 }]\n";
    let gateway = start_with(&dir, &format!("{lasting}[users.bob]\nid = \"sip:bob@test\""))?;
    let fire = gateway.get("/v1/groups/fire")?;
    assert_eq!(
        (&fire["affiliated"], &fire["members"][1]["priority"]),
        (&json!(["alice"]), &json!(9))
    );
    assert_eq!(fire["unknown_members"], json!(["sip:carol@test"]));
    for (name, status) in [("carol", 201), ("carol", 200), ("another", 409)] {
        let put =
            gateway.send("PUT", &format!("/v1/users/{name}"), json!({"id": "sip:carol@test"}))?;
        assert_eq!(put.status, status);
    }
    drop(gateway);

    let gateway = start_with(&dir, lasting)?;
    assert_eq!(names(&gateway, "users")?, json!(["alice", "carol"]));
    gateway.delete("/v1/users/carol")?;
    assert_eq!(gateway.send("GET", "/v1/users/carol", "")?.status, 404);
    Ok(())
}

fn a_wrong_entry_in_the_file_is_named_by_its_line() -> Outcome {
    let dir = tempfile::tempdir()?;
    for (text, line) in [
        ("[groups.fire]\nid = \"sip:fire@test\"\nmodel = \"loud\"", 5),
        ("[users.a]\nid = \"sip:a@test\"\n[users.b]\nid = \"sip:a@test\"", 5),
    ] {
        let complaint = start_with(&dir, text).unwrap_err().to_string();
        assert!(complaint.contains(&format!("floorcast.toml, line {line}")), "{complaint}");
    }
    Ok(())
}

fn imports_are_read_as_people_save_them() -> Outcome {
    let gateway = start(&Namespace::default(), "--dataplane socket")?;
    let plain = "name,id,alias,dispatcher,priority\nzoe,sip:zoe@test,\"Zoë, B\",yes,7\n";
    let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let forms = [
        format!("\u{feff}{plain}").into_bytes(),
        little(
            "\u{feff}Name\tMCPTT ID\tAlias\tDispatcher\tPriority\r\nzoe\tsip:zoe@test\tZoë, B\tTRUE\t7",
        ),
        "\r\nNAME;ID;ALIAS;DISPATCHER;PRIORITY;\r\n;;;;;\r\n zoe ;sip:zoe@test;Zoë, B;x;7.0;\r\n"
            .into(),
        format!("Radio users, by station\n\n{plain}").into(),
        little(r#"[{"ID": "sip:zoe@test", "Alias": "Zoë, B", "dispatcher": true, "priority": 7}]"#),
    ];
    assert_eq!(import(&gateway, plain).unwrap(), "imported 1 user(s) and 0 group(s)\n");
    let expected = gateway.get("/v1/users/zoe")?;
    assert_eq!((&expected["alias"], &expected["priority"]), (&json!("Zoë, B"), &json!(7)));
    for form in forms {
        gateway.delete("/v1/users/zoe")?;
        import(&gateway, form).unwrap();
        assert_eq!(gateway.get("/v1/users/zoe")?, expected);
    }

    import(&gateway, "id;model\nsip:fire@test;Pre-arranged\n").unwrap();
    import(&gateway, "Group,User,Receive only\nfire,sip:zoe@test,yes\n").unwrap();
    let fire = gateway.get("/v1/groups/fire")?;
    assert_eq!(
        (&fire["model"], &fire["members"][0]["receive_only"]),
        (&json!("prearranged"), &json!(true))
    );
    Ok(())
}

fn a_bad_row_is_named_and_nothing_is_imported() -> Outcome {
    let gateway = start(&Namespace::default(), "--dataplane socket")?;
    let good = r#""users": [{"id": "sip:a@test"}]"#;
    let with_bad_group = format!(r#"{{{good}, "groups": [{{"id": "sip:a@test"}}]}}"#);
    let with_bad_member =
        format!(r#"{{{good}, "members": [{{"group": "x", "user": "sip:a@test"}}]}}"#);
    for (content, complaint) in [
        (&b"id,priority\nsip:a@test,1\n\nsip:b@test,300\n"[..], "line 4: priority"),
        (b"name,id\na,sip:a@test\nb,sip:a@test\n", "line 3: sip:a@test already names"),
        (b"id,alias\nsip:a@test,A\nsip:b@test,\xc8\xe2\xe0\xed\n", "line 3 is not UTF-8"),
        (b"id,alias\nsip:a@test,\"A\nsip:b@test,B\n", "line 2"),
        (b"sip:a@test,A\nsip:b@test,B\n", "line 1: the first row must name the columns"),
        (with_bad_group.as_bytes(), "groups item 1"),
        (with_bad_member.as_bytes(), "members item 1: there is no group"),
    ] {
        let said = import(&gateway, content).unwrap_err();
        assert!(said.contains(complaint), "{said}");
        assert_eq!([names(&gateway, "users")?, names(&gateway, "groups")?], [json!([]), json!([])]);
    }
    Ok(())
}

fn passwords_and_affiliations_survive_a_crash() -> Outcome {
    let dir = tempfile::tempdir()?;
    let flags = format!("--sip-trust 127.0.0.2 --state-dir {}", dir.path().display());
    let mut site = Site::local(&flags)?;
    let (mut alice, mut media) = (site.phone("alice")?, site.media("alice")?);
    alice.password = Some(site.set_password("alice")?);
    alice.affiliate(&["fire"])?;
    let view =
        |gateway: &Gateway| ["/v1/users", "/v1/groups/fire"].map(|path| gateway.get(path).unwrap());
    let before = view(&site.gateway);
    assert_eq!(before[1]["affiliated"], json!(["alice"]));
    site.gateway.end(Signal::SIGKILL)?;
    let stored = std::fs::read(dir.path().join("state.redb"))?;
    assert!(!stored.windows(8).any(|part| part == b"s secret"));

    let gateway =
        start(&site.clients, &format!("--dataplane socket --sip-listen 127.0.0.1:0 {flags}"))?;
    assert_eq!(view(&gateway), before);
    let mut again = Phone::new(Wire::udp(&site.clients, LOOPBACK, gateway.sip("udp")?)?, "alice")?;
    again.password = alice.password;
    again.call(&mut media, &calling("patrol")).map(drop)
}
