//! SIGHUP, and draining.

use std::fs;

use floorcast_rig::{Gateway, Namespace, eventually};
use nix::sys::signal::{SIGHUP, SIGTERM, kill};
use serde_json::{Value, json};

use crate::bed::start;
use crate::{Outcome, tests};

tests! {
    a_reload_follows_the_file_and_a_bad_file_changes_nothing,
    a_draining_gateway_refuses_new_calls_and_serves_the_others,
}

fn leg(call: &str, name: &str, media: &str) -> String {
    format!("[calls.{call}.legs.{name}]\nuser = 'sip:{name}@test'\nmedia = '{media}'\n")
}

fn call(name: &str) -> String {
    format!("[calls.{name}]\ngroup = 'sip:{name}@test'\nfloor.t1_ms = 600000\n")
}

/// Every call with its legs, and every user.
fn names(gateway: &Gateway) -> anyhow::Result<Vec<String>> {
    let list = |path: &str, key: &str| -> anyhow::Result<Vec<String>> {
        let name = |item: &Value| item["name"].as_str().unwrap().to_owned();
        Ok(gateway.get(path)?[key].as_array().unwrap().iter().map(name).collect())
    };
    let mut names = list("/v1/users", "users")?;
    for call in list("/v1/calls", "calls")? {
        let legs = list(&format!("/v1/calls/{call}/legs"), "legs")?;
        names.push(format!("{call}({})", legs.join(" ")));
    }
    Ok(names)
}

fn a_reload_follows_the_file_and_a_bad_file_changes_nothing() -> Outcome {
    let dir = tempfile::tempdir()?;
    let (file, token) = (dir.path().join("floorcast.toml"), dir.path().join("token"));
    let flags = format!("--config {} --state-dir {}/state", file.display(), dir.path().display());
    let (ann, ben) = ("[users.ann]\nid = 'sip:ann@test'\n", "[users.ben]\nid = 'sip:ben@test'\n");
    let kept = call("one") + &leg("one", "a", "127.0.0.1:4000");
    fs::write(&file, [&kept, &leg("one", "b", "127.0.0.1:4002"), &call("two"), ann].concat())?;
    let mut gateway = start(&Namespace::default(), &flags)?;
    let reload = |gateway: &Gateway, text: &str, answer: &str| {
        let before = gateway.log().len();
        fs::write(&file, text)?;
        kill(gateway.pid(), SIGHUP)?;
        let said = || gateway.log()[before..].to_owned();
        eventually("it has answered", || Ok(said().contains("reloaded").then_some(())))?;
        anyhow::ensure!(said().contains(answer), said());
        Ok(())
    };
    let by_api = json!({"user": "sip:api@test", "media": "127.0.0.1:4004"});
    gateway.put("/v1/calls/one/legs/api", &by_api)?;
    gateway.send("POST", "/v1/calls/one/floor/request", json!({"leg": "a"}))?.ok()?;
    let before = (names(&gateway)?, gateway.get("/v1/calls/one/legs")?);

    let moved = call("one") + &leg("one", "a", "127.0.0.1:4010") + &call("three");
    for (text, complaint) in [
        ("ttl = [".into(), "line 1"),
        (kept.replace("sip:a@", "sip:z@") + &leg("one", "b", "224.0.0.1:4000"), "multicast"),
        (moved + &leg("three", "x", "224.0.0.1:4000") + ben, "multicast"),
        (call("three") + ann + "[users.twin]\nid = 'sip:ann@test'", "already names"),
    ] {
        reload(&gateway, &text, complaint)?;
        assert_eq!((names(&gateway)?, gateway.get("/v1/calls/one/legs")?), before);
        assert_eq!(gateway.get("/v1/calls/one/floor")?["talkers"][0]["leg"], "a");
    }

    let good = ["ttl = 9\n", &kept, &call("three"), ben].concat();
    reload(&gateway, &good, "`ttl` has changed, and takes effect at the next start")?;
    assert_eq!(names(&gateway)?, ["ben", "one(a api)", "three()"]);

    fs::write(&token, "sixteen-letters-or-more")?;
    reload(&gateway, &format!("api_token_file = 'token'\n{good}"), "is reloaded")?;
    assert_eq!(gateway.send("GET", "/v1/status", "")?.status, 401);

    gateway.end(SIGTERM)?;
    fs::write(&file, kept)?;
    assert_eq!(names(&start(&Namespace::default(), &flags)?)?, ["one(a api)"]);
    Ok(())
}

fn a_draining_gateway_refuses_new_calls_and_serves_the_others() -> Outcome {
    let gateway = start(&Namespace::default(), "")?;
    let call = json!({"group": "sip:group@test"});
    let statuses = || {
        let ready = gateway.send("GET", "/readyz", "")?;
        anyhow::Ok((ready.status, gateway.send("PUT", "/v1/calls/new", &call)?.status))
    };
    gateway.put("/v1/calls/old", &call)?;
    assert_eq!(gateway.put("/v1/drain", &json!({}))?, json!({"draining": true, "calls": 1}));
    assert_eq!(statuses()?, (503, 503));
    gateway.put("/v1/calls/old", &call)?;
    gateway
        .put("/v1/calls/old/legs/a", &json!({"user": "sip:a@test", "media": "127.0.0.1:4000"}))?;
    gateway.delete("/v1/calls/old")?;
    assert_eq!(gateway.get("/v1/drain")?["calls"], 0);
    gateway.delete("/v1/drain")?;
    assert_eq!(statuses()?, (200, 201));
    Ok(())
}
