//! Metrics, and the alert rules and dashboard that use them.

use std::io::{Seek, Write};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use floorcast_bmsc::{Bmsc, Settings};
use floorcast_rig::{Gateway, Member, Namespace, eventually};
use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use crate::bed::{LOOPBACK, start};
use crate::cluster::lan::Lan;
use crate::{Outcome, tests};

tests! {
    grants_late_entries_and_states_are_measured,
    each_alert_fires_when_it_should_and_only_then [Promtool],
    scrapes_are_clean_and_have_all_that_the_alerts_and_dashboard_name [Kernel, Etcd, Promtool],
}

const ALERTS: &str = include_str!("../../ops/alerts.yml");
const DASHBOARD: &str = include_str!("../../ops/dashboard.json");

/// Runs a program, which must succeed, on `input`.
pub fn feed(checker: &mut Command, input: &str) -> Outcome {
    let mut file = tempfile::tempfile()?;
    file.write_all(input.as_bytes()).and_then(|()| file.rewind())?;
    let output = checker.stdin(file).output()?;
    let said = [output.stdout, output.stderr].concat();
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&said));
    Ok(())
}

fn scrape(gateway: &Gateway) -> Result<String> {
    Ok(gateway.get("/metrics")?.as_str().context("not text")?.into())
}

pub fn shows(gateway: &Gateway, samples: &[&str]) -> Outcome {
    samples.iter().try_for_each(|sample| {
        let line = format!("\nfloorcast_{sample}\n");
        let found = eventually(sample, || Ok(scrape(gateway)?.find(&line).map(drop)));
        found.with_context(|| scrape(gateway).unwrap_or_default())
    })
}

fn grants_late_entries_and_states_are_measured() -> Outcome {
    let host = Namespace::default();
    let gateway = start(&host, "--max-calls 7")?;
    gateway.put("/v1/calls/c", &json!({"group": "sip:g", "floor": {"t1_ms": 60_000}}))?;
    let join = |name, settings| Member::join(&gateway, &host, LOOPBACK, "c", name, settings);
    let (alice, bob) = (join("alice", json!({}))?, join("bob", json!({"queueing": true}))?);
    alice.take_floor()?;
    let mut carol = join("carol", json!({}))?;
    carol.change(&gateway, json!({"continuous_stream": true}))?;
    carol.press().and(carol.expect(Kind::Deny))?;
    bob.press().and(bob.expect(Kind::QueuePositionInfo))?;
    alice.release().and(bob.expect(Kind::Granted))?;
    // A grant that the client did not ask for has no access time.
    gateway.send("POST", "/v1/calls/c/floor/revoke", json!({"immediate": true}))?.ok()?;
    gateway.send("POST", "/v1/calls/c/floor/request", json!({"leg": "carol"}))?.ok()?;
    let far = host.bind((LOOPBACK, 0)).and_then(|media| Ok([media, host.bind((LOOPBACK, 0))?]))?;
    let upstream = json!({"media": far[0].local_addr()?, "floor": far[1].local_addr()?});
    gateway.put("/v1/calls/edge", &json!({"group": "sip:g", "upstream": upstream}))?;
    gateway.put("/v1/drain", &json!({}))?;
    let metrics = scrape(&gateway)?;
    let turns =
        metrics.lines().find_map(|own| own.strip_prefix("floorcast_arbiter_turn_seconds_count "));
    assert!(turns.context("no turns")?.parse::<u64>()? >= 3, "each grant took a turn");
    shows(
        &gateway,
        &[
            "access_time_seconds_count{grant=\"immediate\"} 1",
            "access_time_seconds_bucket{grant=\"immediate\",le=\"30\"} 1",
            "access_time_seconds_count{grant=\"queued\"} 1",
            "late_entry_seconds_count 1",
            "trunks{state=\"connecting\"} 1",
            "records{table=\"calls\"} 2",
            "table_capacity{table=\"port_sets\"} 4096",
            "max_calls 7",
            "draining 1",
        ],
    )
}

fn each_alert_fires_when_it_should_and_only_then() -> Outcome {
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/../ops/alerts.test.yml");
    let tested = std::fs::read_to_string(cases)?;
    for (_, alert) in ALERTS.lines().filter_map(|line| line.split_once("- alert: ")) {
        assert!(tested.contains(&format!("alertname: {alert}\n")), "{alert} has no test");
    }
    feed(Command::new("promtool").args(["test", "rules", cases]), "")
}

fn scrapes_are_clean_and_have_all_that_the_alerts_and_dashboard_name() -> Outcome {
    let mut lan = Lan::new(&["198.18.0.10"])?;
    let settings = Settings { listen: ([198, 18, 0, 2], 0).into(), ..Settings::default() };
    let bmsc = lan.hub.within(|| Bmsc::start(settings))?;
    lan.flags +=
        &format!(" --diameter-host gateway.core.example --diameter-bmsc {}", bmsc.address());
    (0..2).try_for_each(|_| lan.add_node())?;
    let call = lan.call_at(0)?;
    let members = ["alice", "bob"].map(|name| lan.join(0, &call, name, json!({})).unwrap());
    members[0].take_floor()?;
    let [holder, standby] = [0, 1].map(|index| &lan.nodes[index].gateway);
    shows(
        holder,
        &[
            "cluster_standing{standing=\"active\"} 1",
            "diameter_up{peer=\"bmsc\"} 1",
            "access_time_seconds_bucket{grant=\"immediate\",le=\"30\"} 1",
            "store_failing 0",
            "pinned 1",
        ],
    )?;
    shows(standby, &["cluster_standing{standing=\"standby\"} 1", "serving 0"])?;
    let exported = scrape(holder)?;
    for text in [&exported, &scrape(standby)?] {
        feed(Command::new("promtool").args(["check", "metrics"]), text)?;
    }

    let is_in_name = |own: char| own.is_ascii_alphanumeric() || own == '_';
    let words = [ALERTS, DASHBOARD].into_iter().flat_map(|text| text.split(|own| !is_in_name(own)));
    for name in words.filter(|word| word.starts_with("floorcast_")) {
        assert!(exported.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }
    // The dashboard's queries are parsed as rules.
    let dashboard: Value = serde_json::from_str(&DASHBOARD.replace("$__rate_interval", "5m"))?;
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).enumerate();
    let rules: Vec<_> =
        targets.map(|(n, own)| json!({"record": format!("q{n}"), "expr": own["expr"]})).collect();
    let file = json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string();
    feed(Command::new("promtool").args(["check", "rules", "/dev/stdin"]), &file)
}
