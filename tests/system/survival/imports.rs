//! A large import, and a daemon that is killed part of the way through it.

use floorcast_rig::{Gateway, Namespace, eventually};
use nix::sys::signal::{SIGKILL, kill};
use serde_json::{Value, json};

use crate::bed::start;
use crate::{Outcome, tests};

tests! {
    an_import_is_all_or_nothing_wherever_the_daemon_is_killed [Kernel],
}

const USERS: usize = 2500;

/// Users, and a group of them all. Each user and member has this priority.
pub fn file(users: usize, priority: u8) -> Value {
    let ids = || (0..users).map(|number| format!("sip:u{number}@test"));
    let members = Vec::from_iter(ids().map(|id| json!({"user": id, "priority": priority})));
    let users = Vec::from_iter(ids().map(|id| json!({"id": id, "priority": priority})));
    json!({"users": users, "groups": [{"id": "sip:all@test", "members": members}]})
}

/// The one priority that all those users and members have.
pub fn priority_of_all(gateway: &Gateway, users: usize) -> anyhow::Result<u64> {
    let items = |page: &Value, field: &str| page[field].as_array().cloned().unwrap_or_default();
    let (mut all, mut after) = (items(&gateway.get("/v1/groups/all")?, "members"), json!("u"));
    while let Some(name) = after.as_str() {
        let page = gateway.get(&format!("/v1/users?after={name}"))?;
        all.extend(items(&page, "users"));
        after = page["next"].clone();
    }
    assert_eq!(all.len(), 2 * users);
    assert!(
        all.iter().all(|own| own["priority"] == all[0]["priority"]),
        "it has a part of an import"
    );
    Ok(all[0]["priority"].as_u64().unwrap())
}

fn an_import_is_all_or_nothing_wherever_the_daemon_is_killed() -> Outcome {
    let (host, dir) = (Namespace::new()?, tempfile::tempdir()?);
    let serve = || start(&host, &format!("--state-dir {}", dir.path().display()));
    let mut gateway = serve()?;
    gateway.send("POST", "/v1/import", file(USERS, 1))?.ok()?;
    // Its slices are still being written out.
    gateway.delete("/v1/groups/all/members/sip:u999@test")?;
    gateway.end(SIGKILL)?;
    gateway = serve()?;
    assert_eq!(gateway.send("GET", "/v1/groups/all/members/sip:u999@test", "")?.status, 404);
    gateway.put("/v1/groups/all/members/sip:u999@test", &json!({"priority": 1}))?;
    let mut before = priority_of_all(&gateway, USERS)?;
    assert_eq!(before, 1);

    let written = || anyhow::Ok(dir.path().join("state.redb").metadata()?.modified()?);
    for (priority, waits_for_the_swap) in [(2, false), (3, true)] {
        let (quiet, file) = (written()?, file(USERS, priority));
        let is_acknowledged = std::thread::scope(|scope| {
            let import = scope.spawn(|| gateway.send("POST", "/v1/import", file)?.ok());
            eventually("the import is under way", || {
                let is_swapped = gateway.get("/v1/users/u0")?["priority"] == priority;
                Ok((is_swapped || (!waits_for_the_swap && written()? != quiet)).then_some(()))
            })?;
            kill(gateway.pid(), SIGKILL)?;
            anyhow::Ok(import.join().unwrap().is_ok())
        })?;
        gateway.end(SIGKILL)?;
        gateway = serve()?;
        let after = priority_of_all(&gateway, USERS)?;
        assert!(after == u64::from(priority) || (after == before && !is_acknowledged), "{after}");
        before = after;
    }
    Ok(())
}
