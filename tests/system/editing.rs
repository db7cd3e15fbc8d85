//! Editing the directory without losing a setting.

use std::process::Command;

use anyhow::{Result, ensure};
use floorcast_rig::{Gateway, Namespace, eventually};
use nix::sys::signal::{SIGHUP, SIGTERM, kill};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::bed::start;
use crate::{BINARY, Outcome, tests};

tests! {
    an_update_keeps_the_rest_and_a_replacement_lists_its_resets,
    an_export_reads_back_unchanged,
    one_field_is_set_by_name_or_by_id,
    a_declared_entry_warns_and_the_reload_logs_what_it_undid,
    invisible_characters_make_no_second_id,
    a_put_finds_an_entry_by_id_only_if_it_has_that_entrys_own,
}

struct Site {
    gateway: Gateway,
    dir: TempDir,
}

impl Site {
    fn empty() -> Result<Self> {
        Ok(Self {
            gateway: start(&Namespace::default(), "--dataplane socket")?,
            dir: TempDir::new()?,
        })
    }

    fn filled() -> Result<Self> {
        let (site, file) = (
            Self::empty()?,
            json!({
                "users": [{"name": "ann", "id": "sip:a@test", "enabled": false, "priority": 9,
                           "deny": ["broadcast"], "password": "secret"}],
                "groups": [{"name": "fire", "id": "sip:f@test", "record": true, "floor": {"t1_ms": 7000},
                            "members": [{"user": "sip:a@test", "priority": 5}, "sip:b@test"]}],
            }),
        );
        site.gateway.send("POST", "/v1/import", file)?.ok()?;
        Ok(site)
    }

    /// What a command prints, and then its warnings.
    fn says(&self, words: &str) -> Result<String> {
        let mut command = Command::new(BINARY);
        command.env("FLOORCAST_API", self.gateway.address.to_string()).current_dir(&self.dir);
        let output = command.args(words.split(' ')).output()?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        ensure!(output.status.success(), "{words}: {text}");
        Ok(text)
    }

    fn refuses(&self, words: &str, complaint: &str) {
        let said = self.says(words).unwrap_err().to_string();
        assert!(said.contains(complaint), "{said}");
    }

    fn import(&self, flags: &str, content: &str) -> Result<String> {
        std::fs::write(self.dir.path().join("file"), content)?;
        self.says(format!("import file {flags}").trim_end())
    }

    fn state(&self) -> Result<Value> {
        Ok(
            json!({"ann": self.gateway.get("/v1/users/ann")?, "fire": self.gateway.get("/v1/groups/fire")?}),
        )
    }
}

fn an_update_keeps_the_rest_and_a_replacement_lists_its_resets() -> Outcome {
    let site = Site::filled()?;
    let mut expected = site.state()?;
    for (flags, file, field, value) in [
        ("", "id,alias,priority\nsip:a@test,Ann,", "/ann/alias", json!("Ann")),
        ("--merge", "name,alias\nann,Annie", "/ann/alias", json!("Annie")),
        ("", "id,hang_time_ms\nsip:f@test,5000", "/fire/hang_time_ms", json!(5000)),
        ("", "id,floor.t2_ms\nsip:f@test,9000", "/fire/floor/t2_ms", json!(9000)),
        ("", r#"[{"id": "sip:f@test", "floor": {"c7": 2}}]"#, "/fire/floor/c7", json!(2)),
        ("", "group,user,required\nfire,ann,yes", "/fire/members/0/required", json!(true)),
        ("", "id,members\nsip:f@test,sip:a@test sip:b@test", "/fire/record", json!(true)),
    ] {
        assert!(!site.import(flags, file)?.contains("reset"), "{file}");
        *expected.pointer_mut(field).unwrap() = value;
        assert_eq!(site.state()?, expected, "{file}");
    }
    for list in ["user list", "group list", "user show ann", "group show fire", "member list fire"]
    {
        let printed = site.says(&format!("{list} --json"))?;
        let dry = site.import("--dry-run", &printed).ok();
        assert!(dry.as_ref().is_none_or(|own| own.starts_with("0 to add, 0 to change")), "{dry:?}");
        assert_eq!(site.import("", &printed).is_ok(), list != "member list fire");
        assert_eq!(site.state()?, expected, "{list}");
    }
    let complaint = site.import("", "id,enabled\nsip:f@test,no").unwrap_err().to_string();
    assert!(complaint.contains("names group `fire`") && complaint.contains("--kind groups"));

    let file = r#"{"users": [{"name": "ann", "id": "sip:a2@test", "alias": "A"}, {"id": "sip:c@test"}],
                   "groups": [{"id": "sip:f@test", "members": ["sip:b@test"]}]}"#;
    let (dry, resets) = (
        site.import("--dry-run", file)?,
        [
            "user `ann`: enabled: false -> true (reset)\n",
            "user `ann`: priority: 9 -> 0 (reset)\n",
            "user `ann`: deny: [\"broadcast\"] -> [] (reset)\n",
            "user `ann`: password: \"(hidden)\" -> null (reset)\n",
            "group `fire`, member sip:a@test: removed {",
        ],
    );
    assert!(
        dry.contains("user `ann`: alias: \"Annie\" -> \"A\"\n") && dry.contains("user `c`: added"),
        "{dry}"
    );
    assert!(dry.ends_with("1 to add, 2 to change, 0 unchanged; nothing was imported\n"), "{dry}");
    assert_eq!(site.state()?, expected);
    assert!(site.import("--dry-run", "name,id\nbob,sip:a@test").is_err());
    let done = site.import("", file)?;
    assert!(resets.iter().all(|line| dry.contains(line) && done.contains(line)), "{done}");
    assert_eq!(site.state()?["ann"]["enabled"], true);

    std::fs::File::create(site.dir.path().join("huge"))?.set_len(1 << 40)?;
    site.refuses("import huge", "more than the 64 MiB");
    Ok(())
}

fn an_export_reads_back_unchanged() -> Outcome {
    let site = Site::filled()?;
    let odd = json!({
        "users": [
            {"name": "=cmd()", "id": "sip:+1@test;user=phone", "alias": "@SUM(1);=2", "organisation": " Zoë ",
             "participant_type": "", "private_call_list": [], "digest_algorithm": "sha_256",
             "floor_profile": "release_13", "affiliations": ["sip:f@test;a=b", "sip:g@test"]},
            {"name": "north", "id": "sip:n@test", "partner": {"address": "127.0.0.1:9", "domains": ["n.test"]}},
        ],
        "groups": [
            {"name": "both", "id": "sip:both@test", "regroups": ["sip:f@test", "sip:g@test"]},
            {"name": "-g", "id": "sip:g@test", "priority": 4, "talk_key": "5", "codecs": ["AMR-WB", "PCMU"],
             "hang_time_ms": 0, "floor": {"override": "cut_in"}, "members": ["sip:z@test", "sip:n@test"]},
        ],
    });
    site.gateway.send("POST", "/v1/import", odd)?.ok()?;
    site.says("user set ann password=")?;
    let all = |site: &Site| {
        ["users", "groups/both", "groups/-g", "groups/fire"]
            .map(|own| site.gateway.get(&format!("/v1/{own}")).unwrap())
    };
    let csv = ["users", "groups", "members"].map(|kind| format!("{kind}.csv --kind {kind}"));
    for exports in [&["all.json".to_owned()][..], &csv] {
        let copy = Site::empty()?;
        for words in exports {
            site.says(&format!("export {words}"))?;
            let text =
                std::fs::read_to_string(site.dir.path().join(words.split(' ').next().unwrap()))?;
            assert!(
                site.import("--dry-run", &text)?.starts_with("0 to add, 0 to change"),
                "{text}"
            );
            let starts_formula =
                |cell: &str| cell.trim_start_matches('"').starts_with(['=', '+', '-', '@']);
            assert!(
                words == "all.json" || !text.split([',', ';', '\n']).any(starts_formula),
                "{text}"
            );
            copy.import("", &text)?;
        }
        assert_eq!(all(&copy), all(&site));
        assert_eq!(copy.says("export")?, site.says("export")?);
    }
    Ok(())
}

fn one_field_is_set_by_name_or_by_id() -> Outcome {
    let site = Site::filled()?;
    let mut expected = site.state()?;
    for (words, field, value) in [
        ("user set ann alias=7", "/ann/alias", json!("7")),
        ("user set sip:a@TEST alias=", "/ann/alias", json!(null)),
        ("user set ann allow=revoke,regroup", "/ann/allow", json!(["revoke", "regroup"])),
        ("user set ann enabled=yes", "/ann/enabled", json!(true)),
        ("group set sip:f@test floor.t2_ms=9000", "/fire/floor/t2_ms", json!(9000)),
        ("member set sip:f@test ann required=true", "/fire/members/0/required", json!(true)),
        ("member set fire sip:b@test priority=2", "/fire/members/1/priority", json!(2)),
    ] {
        assert!(!site.says(words)?.contains("warning:"));
        *expected.pointer_mut(field).unwrap() = value;
        assert_eq!(site.state()?, expected, "{words}");
    }
    for (words, complaint) in [
        ("user set ann", "FIELD=VALUE"),
        ("user set ann priority=256", "(422): priority"),
        ("user set ann alais=", "did you mean `alias`?"),
        ("user set ann sip_identity=sip:x@test", "(422): password"),
        ("user set sip:x@test priority=1", "(404)"),
        ("group set fire id=sip:a@test", "(409)"),
        ("group set fire floor.t2_ms=0", "(422): floor.t2_ms"),
        ("member set fire sip:x@test priority=1", "(404)"),
        ("member set fire nobody priority=1", "(404)"),
        ("member set fire ann user=sip:b@test", "(422): user"),
    ] {
        site.refuses(words, complaint);
    }
    assert_eq!(site.state()?, expected);

    site.says("affiliate sip:a@test sip:f@test")?;
    assert_eq!(site.state()?["fire"]["affiliated"], json!(["ann"]));
    site.says("call create c fire")?;
    assert!(site.says("leg add c l ann 127.0.0.1:9")?.contains("sip:a@test"));
    assert_eq!(site.gateway.get("/v1/calls/c")?["group"], "sip:f@test");
    assert!(site.says("client --call c --user ann --leave-after 0.01")?.contains("as sip:a@test"));
    assert!(site.says("mbms set-location ann area=7")?.contains("sip:a@test"));
    // A name that looks like an ID is still a name.
    site.gateway.put("/v1/users/sip:odd@test", &json!({"id": "sip:other@test"}))?;
    let said = site.says("user set ann id=sip:odd@test password=new")?;
    assert!(said.contains("sip:a@test, is still the member in `fire`"), "{said}");
    assert_eq!(site.gateway.get("/v1/users/sip:odd@test")?["id"], "sip:other@test");
    for words in [
        "group cancel-alert sip:f@test sip:other@test",
        "user remove sip:other@test",
        "group remove sip:f@test",
    ] {
        site.says(words)?;
    }
    assert_eq!(site.gateway.get("/v1/groups")?["groups"], json!([]));
    Ok(())
}

fn a_declared_entry_warns_and_the_reload_logs_what_it_undid() -> Outcome {
    let dir = TempDir::new()?;
    let path = dir.path().join("floorcast.toml");
    let file = "state_dir = 'state'\ndataplane = 'socket'\n\
                users.ann = { id = 'sip:a@test', password = 'one' }\nusers.bob.id = 'sip:b@test'\n\
                users.eve.id = 'sip:e@test'\ngroups.fire = { id = 'sip:f@test', members = ['sip:a@test'] }\n\
                calls.c = { group = 'sip:f@test', legs.l = { user = 'sip:a@test', media = '127.0.0.1:9' } }\n\
                calls.d = { group = 'sip:f@test', legs.l = { user = 'sip:a@test', media = '127.0.0.1:11' } }\n";
    std::fs::write(&path, file)?;
    let flags = format!("--config {}", path.display());
    let mut site = Site { gateway: start(&Namespace::default(), &flags)?, dir };
    let before = site.state()?;
    std::fs::write(site.dir.path().join("file"), "id,priority\nsip:a@test,3")?;
    for words in [
        "user set sip:a@test enabled=false",
        "user set ann password=two",
        "import file",
        "user remove bob",
        "member add fire eve",
        "leg remove c l",
    ] {
        assert!(site.says(words)?.contains("a reload or a restart will undo"), "{words}");
    }
    assert!(!site.says("user add joe sip:j@test")?.contains("undo"));
    kill(site.gateway.pid(), SIGHUP)?;
    let undone = |site: &Site, last: &str| {
        let log =
            eventually(last, || Ok(Some(site.gateway.log()).filter(|log| log.contains(last))))?;
        let lines = log.lines().filter_map(|line| line.split_once("undoes a change: "));
        anyhow::Ok(lines.map(|(_, what)| what.to_owned()).collect::<Vec<_>>())
    };
    assert_eq!(
        undone(&site, "is reloaded")?,
        [
            "call `c`, leg `l`: added",
            "user `ann`: enabled: false -> true",
            "user `ann`: priority: 3 -> 0",
            "user `ann`: password: \"(hidden)\" -> \"(the file's)\"",
            "user `bob`: added {\"id\":\"sip:b@test\"}",
            "group `fire`, member sip:e@test: removed {\"user\":\"sip:e@test\"}",
        ]
    );
    assert_eq!(site.state()?, before);

    site.says("user set eve alias=E\u{202e}ve")?;
    site.gateway.end(SIGTERM)?;
    site.gateway = start(&Namespace::default(), &flags)?;
    assert_eq!(undone(&site, "undoes")?, [r#"user `eve`: alias: "E\u202eve" -> null"#]);
    Ok(())
}

fn a_put_finds_an_entry_by_id_only_if_it_has_that_entrys_own() -> Outcome {
    let site = Site::filled()?;
    site.says("group set fire aliases=tel:+123")?;
    for (path, id, status, name) in [
        ("groups/tel:+123", "sip:n8@test", 201, "tel:+123"),
        ("groups/tel:+123", "sip:n9@test", 200, "tel:+123"),
        ("groups/sip:f@test", "sip:f@test", 200, "fire"),
        ("users/sip:a@test", "sip:a@test", 200, "ann"),
        ("users/a%E2%80%8Bnn", "sip:a@test", 200, "ann"),
        ("users/jo%E2%80%8Bhn", "sip:j@test", 201, "john"),
        ("users/sip:a@test", "sip:x@test", 201, "sip:a@test"),
    ] {
        let reply = site.gateway.send("PUT", &format!("/v1/{path}"), json!({"id": id}))?;
        assert_eq!(reply.status, status, "{path}");
        assert_eq!(reply.ok()?["name"], name);
    }
    Ok(())
}

fn invisible_characters_make_no_second_id() -> Outcome {
    let site = Site::filled()?;
    site.refuses("user add twin sip:\u{200b}a@test", "already names user `ann`");
    site.import("", "id,alias\n\u{feff}sip:a@te\u{ad}st\u{200e},Ann")?;
    site.says("member set fire sip:a\u{2060}@test priority=1")?;
    let state = site.state()?;
    assert_eq!(
        (&state["ann"]["alias"], &state["ann"]["id"]),
        (&json!("Ann"), &json!("sip:a@test"))
    );
    assert_eq!(state["fire"]["members"][0]["priority"], 1);
    Ok(())
}
