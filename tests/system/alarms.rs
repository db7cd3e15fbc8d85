//! Emergencies and alerts, in the log, the call log and the metrics.

use std::fs;
use std::path::Path;

use anyhow::Result;
use floorcast_rig::sip::{calling, id};
use floorcast_rig::{Gateway, Member, Namespace, eventually};
use floorcast_wire::floor::{Field, Indicator, Kind, Message};
use serde_json::{Value, json};

use crate::bed::{LOOPBACK, start};
use crate::monitoring::shows;
use crate::sip::site::Site;
use crate::{Outcome, tests};

tests! {
    an_emergency_in_which_nobody_speaks_is_in_both_logs,
    urgent_floor_requests_and_calls_of_the_api_are_too,
}

/// Awaits alarm lines that say `KIND ACTION RAISED_BY [CANCELLED_BY]`, in both logs.
fn are_logged(gateway: &Gateway, call_log: &Path, expected: &[String]) -> Result<Vec<Value>> {
    let (lines, log) = eventually("both logs have all", || {
        let text = fs::read_to_string(call_log).unwrap_or_default();
        let lines = text.lines().flat_map(serde_json::from_str::<Value>);
        let lines: Vec<_> = lines.filter(|line| line["type"] == "alarm").collect();
        let log = gateway.log();
        let count = lines.len().min(log.matches(" alarm ").count());
        Ok((count >= expected.len() && log.ends_with('\n')).then_some((lines, log)))
    })?;
    let said = |line: &Value| {
        let words = ["kind", "action", "raised_by", "cancelled_by"].map(|key| line[key].as_str());
        words.into_iter().flatten().collect::<Vec<_>>().join(" ")
    };
    assert_eq!(lines.iter().map(said).collect::<Vec<_>>(), expected);
    for (line, text) in lines.iter().zip(log.lines().filter(|own| own.contains(" alarm "))) {
        for (key, value) in line.as_object().unwrap().iter().filter(|(key, _)| *key != "type") {
            assert!(text.contains(&format!(" {key}={value}")), "{key} in {text}");
        }
    }
    Ok(lines)
}

fn an_emergency_in_which_nobody_speaks_is_in_both_logs() -> Outcome {
    let dir = tempfile::tempdir()?;
    let call_log = dir.path().join("calls.jsonl");
    let site = Site::local(&format!("--call-log {}", call_log.display()))?;
    let gateway = &site.gateway;
    shows(gateway, &["alarms_total{kind=\"alert\"} 0"])?;
    let mut info = calling("patrol");
    (info.flags.emergency, info.flags.alert) = (Some(true), Some(true));
    let mut member = Member::unconnected(&site.clients, site.ip, "alice")?;
    let mut phone = site.phone("alice")?;
    let call = phone.call(&mut member, &info)?;
    phone.hang_up(call)?;
    shows(gateway, &["active_alarms{kind=\"emergency\"} 1", "active_alarms{kind=\"alert\"} 1"])?;
    gateway.delete("/v1/groups/patrol/condition")?;
    gateway.delete("/v1/groups/patrol/alerts/alice")?;

    let alice = id("alice");
    let expected = [
        format!("alert raised {alice}"),
        format!("emergency raised {alice}"),
        format!("emergency cancelled {alice} operator"),
        format!("alert cancelled {alice} operator"),
    ];
    let now = std::time::UNIX_EPOCH.elapsed()?.as_millis() as u64;
    for line in are_logged(gateway, &call_log, &expected)? {
        assert!(line["group"] == json!(id("patrol")) && line["call"] == "group:patrol", "{line}");
        assert!(line["time_ms"].as_u64().unwrap().abs_diff(now) < 600_000, "{line}");
    }
    shows(gateway, &["active_alarms{kind=\"emergency\"} 0", "alarms_total{kind=\"emergency\"} 1"])
}

fn urgent_floor_requests_and_calls_of_the_api_are_too() -> Outcome {
    let (dir, host) = (tempfile::tempdir()?, Namespace::default());
    let call_log = dir.path().join("calls.jsonl");
    let gateway = start(&host, &format!("--call-log {}", call_log.display()))?;
    let call = |level| json!({"group": "sip:g", "floor": {"level": level, "t1_ms": 600_000}});
    gateway.put("/v1/calls/c", &call("normal"))?;
    let join = |name, settings| Member::join(&gateway, &host, LOOPBACK, "c", name, settings);
    let urgent = Message::new(Kind::Request, 1).with(Field::Indicator(Indicator::EMERGENCY));
    let alice = join("alice", json!({"user": "sip:alice", "level": "emergency"}))?;
    alice.send(&urgent).and(alice.expect(Kind::Deny))?;
    // Bob may not ask at that level, so his request is an ordinary one.
    let bob = join("bob", json!({}))?;
    bob.send(&urgent).and(bob.expect(Kind::Granted))?;
    bob.release().and(bob.expect(Kind::Idle))?;
    alice.send(&urgent).and(alice.expect_past(&[Kind::Taken, Kind::Idle], Kind::Granted))?;
    for level in ["imminent_peril", "imminent_peril", "normal", "emergency"] {
        gateway.put("/v1/calls/c", &call(level))?;
    }
    gateway.delete("/v1/calls/c")?;
    let expected = [
        "emergency floor_denied sip:alice",
        "emergency floor_granted sip:alice",
        "imminent_peril raised operator",
        "imminent_peril cancelled operator operator",
        "emergency raised operator",
        "emergency call_ended operator",
    ];
    are_logged(&gateway, &call_log, &expected.map(String::from)).map(drop)
}
