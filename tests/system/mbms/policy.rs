//! Bearers that start and stop with their audience, and the calls on them.

use floorcast_diameter::mb2::Request;
use floorcast_rig::{Namespace, Network};
use serde_json::json;

use super::site::{BEARER, Site, client, shows, talk_through, until};
use crate::bed::{Plane, burst, relay, start};
use crate::{Outcome, tests};

tests! {
    on HOST_PLANES {
        a_listener_moved_there_and_back_in_mid_burst_misses_nothing,
    }
    on TC {
        a_bearer_follows_its_audience_with_hysteresis,
        calls_share_a_bearer_and_an_emergency_raises_it,
        wrong_settings_are_refused_by_name,
    }
}

fn a_listener_moved_there_and_back_in_mid_burst_misses_nothing(plane: Plane) -> Outcome {
    let site = Site::new(plane, "")?;
    let gateway = &site.bed.gateway;
    site.declare(json!({"overlap_ms": 600_000}))?;
    let (alice, mut bob) = site.bed.alice_talks_to_bob()?;
    let air = site.tune_in(|| site.listen("bob"))?;
    relay(&alice, [&bob], &burst(2, 1000..1003))?;

    // Carol keeps the call on the bearer.
    let _carol = site.bed.join("carol")?;
    site.listen("carol")?;
    site.declare(json!({"overlap_ms": 20}))?;
    let (listening, mut moves) = (client("bob") + "/listening/north", 0);
    gateway.delete(&listening)?;
    talk_through((&alice, &bob, &air), true, |_| {
        match (moves % 2, gateway.get(&bob.path)?["delivery"] == "bearer") {
            (0, false) => site.listen("bob")?,
            (1, true) => {
                gateway.delete(&listening)?;
                assert_eq!(gateway.get(&bob.path)?["delivery"], "unicast");
            }
            _ => return Ok(false),
        }
        moves += 1;
        Ok(moves == 7)
    })?;

    site.shows(&bob.path, "/delivery", "bearer")?;
    bob.change(gateway, json!({"priority": 3}))?;
    assert_eq!(gateway.get(&bob.path)?["delivery"], "bearer");
    site.broadcasts(&alice, &bob, &air)?;
    site.locate("bob", 8)?;
    relay(&alice, [&bob], &burst(2, 0..3))
}

fn a_bearer_follows_its_audience_with_hysteresis(plane: Plane) -> Outcome {
    let site = Site::new(plane, "")?;
    let (gateway, bmsc) = (&site.bed.gateway, &site.bmsc);
    let policy =
        |linger| json!({"start_at": 3, "stop_below": 2, "linger_ms": linger, "cells": ["c1"]});
    site.declare(policy(0))?;
    let crowd = site.bed.crowd(4)?;
    let stays = |audience: usize, state: &str| {
        site.shows(BEARER, "/audience", audience)?;
        assert_eq!(gateway.get(BEARER)?["state"], state);
        anyhow::Ok(())
    };
    site.locate("listener0", 7)?;
    site.locate("listener1", 7)?;
    site.locate("listener3", 8)?;
    site.locate("absent", 7)?;
    stays(2, "idle")?;
    gateway.put(&(client("listener2") + "/location"), &json!({"cell": "c1"}))?;
    site.shows(BEARER, "/state", "on_air")?;
    let tmgi = hex::encode(bmsc.bearers()[0].id.tmgi);
    assert_eq!(bmsc.bearers()[0].areas, [7]);
    assert_eq!(gateway.get(&client("listener2"))?["announcements"]["north"]["tmgi"], tmgi);
    assert_eq!(gateway.get(&client("listener3"))?["announcements"], json!({}));

    gateway.delete(&crowd[2].path)?;
    stays(2, "on_air")?;
    site.declare(policy(600_000))?;
    site.locate("listener1", 8)?;
    stays(1, "on_air")?;
    site.declare(policy(30))?;
    until("the TMGI is given back", || Ok(bmsc.tmgis().is_empty()))?;
    site.locate("listener1", 7)?;
    stays(2, "idle")?;
    let mut asked = bmsc.requests();
    asked.retain(|request| *request != Request::Heartbeat);
    use Request::{Allocate, Deallocate, Start, Stop};
    assert!(
        matches!(asked[..], [Allocate { .. }, Start { .. }, Stop(_), Deallocate(_)]),
        "{asked:?}"
    );
    Ok(())
}

fn calls_share_a_bearer_and_an_emergency_raises_it(plane: Plane) -> Outcome {
    let site = Site::new(plane, "")?;
    let (bed, bmsc) = (&site.bed, &site.bmsc);
    site.declare(json!({"max_calls": 2, "groups": ["sip:group@test"]}))?;
    site.listen("bob")?;
    let mut legs = Vec::new();
    for (call, group) in [("other", "other"), ("c", "group"), ("d", "group"), ("e", "group")] {
        bed.call(call, json!({"group": format!("sip:{group}@test")}))?;
        legs.push(bed.join_at(Network::CLIENT, call, "bob", json!({}))?);
    }
    site.shows(BEARER, "/calls", json!(["c", "d"]))?;
    assert_eq!(bed.gateway.get(&legs[3].path)?["delivery"], "unicast");
    bed.gateway.delete("/v1/calls/d")?;
    site.shows(&legs[3].path, "/delivery", "bearer")?;

    for (level, priority) in [("emergency", 2), ("normal", 8)] {
        bed.call("c", json!({"floor": {"level": level}}))?;
        until("the priority follows the call", || Ok(bmsc.bearers()[0].qos.priority == priority))?;
    }
    site.declare(json!({"areas": [7, 9]}))?;
    until("the area has grown", || Ok(bmsc.bearers()[0].areas == [7, 9]))?;
    site.shows(&legs[0].path, "/delivery", "bearer")?;
    bed.gateway.delete(BEARER)?;
    assert_eq!(bed.gateway.get(&legs[0].path)?["delivery"], "unicast");
    until("the TMGI is given back", || Ok(bmsc.tmgis().is_empty()))
}

fn wrong_settings_are_refused_by_name(_: Plane) -> Outcome {
    let (host, file) = (Namespace::default(), tempfile::NamedTempFile::new()?);
    let config = format!("--config {}", file.path().display());
    let table = "[mbms_bearers.fixed]\nareas = [1]\nmulticast = '239.0.0.9'\n";
    std::fs::write(&file, table)?;
    for (flags, complaint) in [
        (&*config, "line 1: mbms_bearers.fixed.tmgi: it is needed"),
        ("--diameter-bmsc 127.0.0.1:1", "diameter_host"),
        ("--diameter-pcrf nowhere", "expected a host and a port"),
        ("--diameter-vrf a-name-that-is-too-long", "expected the name of a VRF"),
    ] {
        let error = start(&host, flags).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
    std::fs::write(&file, format!("{table}tmgi = '000009'"))?;
    let gateway = start(&host, &config)?;
    shows(&gateway, "/v1/mbms/bearers/fixed", "/state", "on_air")?;
    for (field, value) in [
        ("areas", json!([])),
        ("multicast", json!("10.0.0.1")),
        ("multicast", json!("239.0.0.9")),
        ("tmgi", json!("000009")),
        ("stop_below", json!(1)),
        ("port", json!(65_535)),
        ("codec", json!("AMR WB")),
        ("emergency_priority", json!(9)),
    ] {
        let mut plan = json!({"areas": [7], "multicast": "239.0.0.1", "tmgi": "000001"});
        plan[field] = value;
        let error = gateway.put(BEARER, &plan).unwrap_err().to_string();
        assert!(error.contains(&format!("{field}: ")), "{error}");
    }
    assert!(gateway.put(&(client("bob") + "/location"), &json!({})).is_err());
    assert!(gateway.put(&(client("bob") + "/listening/north"), &json!({})).is_err());
    assert_eq!(gateway.get("/v1/mbms/clients")?["clients"], json!([]));
    Ok(())
}
