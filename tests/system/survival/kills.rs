//! Kills at random moments, while voice flows and legs come and go.
//!
//! `FLOORCAST_KILLS` and `FLOORCAST_SEED` make a longer run, or another.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use floorcast_client::Api;
use nix::sys::signal::SIGKILL;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::site::{Site, without_loss};
use crate::bed::Plane;
use crate::{Outcome, tests};

tests! {
    on KERNEL_PLANES {
        kills_lose_no_voice_and_no_acknowledged_change,
    }
}

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

/// What a leg was last acknowledged to be, with its ports; none if it was deleted. A leg whose
/// last request had no answer may be either, and is not listed.
type Acknowledged = BTreeMap<String, Option<Value>>;

fn churn(api: &Api, random: &mut SmallRng, known: &mut Acknowledged) -> bool {
    let index = random.random_range(0..200);
    let path = format!("/v1/calls/c/legs/churn{index}");
    let body = json!({
        "user": format!("sip:churn{index}@test"),
        "media": format!("198.19.0.{index}:4000"),
        "priority": random.random::<u8>(),
    });
    let method = if random.random_ratio(2, 3) { "PUT" } else { "DELETE" };
    let essence = |leg: &Value| json!([leg["media"], leg["floor"], leg["client"]]);
    let Ok(found) = api.send("GET", &path, "") else { return false };
    if let Some(expected) = known.remove(&path) {
        assert_eq!((found.status == 200).then(|| essence(&found.body)), expected, "{path}");
    }
    let Ok(reply) = api.send(method, &path, &body.to_string()) else { return false };
    assert!([200, 201, 204, 404].contains(&reply.status), "{reply:?}");
    known.insert(path, (method == "PUT").then(|| essence(&reply.body)));
    true
}

fn kills_lose_no_voice_and_no_acknowledged_change(plane: Plane) -> Outcome {
    let (kills, seed) = (setting("FLOORCAST_KILLS", 6), setting("FLOORCAST_SEED", 8));
    let mut site = Site::new(plane)?;
    let crowd = site.crowd(8)?;
    let (alice, _bob) = site.alice_talks_to_bob()?;
    let (host, is_over) = (site.network.gateway.clone(), AtomicBool::new(false));
    let (mut known, mut changes) = (Acknowledged::new(), 0);

    let packets = without_loss(&alice, &crowd.iter().collect::<Vec<_>>(), || {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (api, mut random) =
                    (Api::new("127.0.0.1:7380", None), SmallRng::seed_from_u64(seed));
                while !is_over.load(Ordering::SeqCst) {
                    match host.within(|| churn(&api, &mut random, &mut known)) {
                        true => changes += 1,
                        false => std::thread::sleep(Duration::from_millis(5)),
                    }
                }
            });
            let mut random = SmallRng::seed_from_u64(!seed);
            let outcome = (0..kills).try_for_each(|_| {
                std::thread::sleep(Duration::from_millis(random.random_range(0..300)));
                site.stop(SIGKILL)?;
                if random.random() {
                    // This one may die at any point of its start.
                    let mut doomed = site.command(plane, "").stderr(Stdio::null()).spawn()?;
                    std::thread::sleep(Duration::from_millis(random.random_range(0..600)));
                    doomed.kill().and_then(|()| doomed.wait())?;
                }
                site.start(plane, "")
            });
            is_over.store(true, Ordering::SeqCst);
            outcome
        })
    })?;

    site.restart(SIGKILL)?;
    for (path, expected) in &known {
        let found = site.gateway.send("GET", path, "")?;
        let leg = json!([found.body["media"], found.body["floor"], found.body["client"]]);
        assert_eq!((found.status == 200).then_some(&leg), expected.as_ref(), "{path}");
    }
    assert!(changes > 0);
    println!("{plane}: {kills} kills, {packets} packets to each listener, {changes} changes");
    Ok(())
}
