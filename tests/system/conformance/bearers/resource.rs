//! The bearer resource of the API.

use floorcast_rig::Network;
use serde_json::{Value, json};

use crate::bed::{Bed, Plane};
use crate::{Outcome, tests};

tests! {
    on TC {
        bearers_are_checked_listed_limited_and_leave_no_records,
    }
}

fn bearer(changes: Value) -> Value {
    let mut spec = json!({"tmgi": "0000A1", "multicast": "239.0.0.1", "media_port": 5000});
    spec.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    spec
}

fn bearers_are_checked_listed_limited_and_leave_no_records(plane: Plane) -> Outcome {
    let flags = "--media-address 198.18.0.1 --allow-destination 198.18.0.0/16 \
                 --allow-destination 239.0.0.0/24";
    let bed = Bed::on(Network::new()?, plane, flags)?;
    let put = |path: &str, changes| {
        bed.gateway.send("PUT", &format!("/v1/calls/{path}"), bearer(changes))
    };
    let first = json!({"control_port": 5004});
    assert_eq!(put("c/bearers/b", first.clone())?.status, 201);
    assert_eq!(put("c/bearers/b", first)?.status, 200);
    assert_eq!(put("absent/bearers/b", json!({}))?.status, 404);
    let view = bed.gateway.get("/v1/calls/c/bearers/b")?;
    let shown = ["tmgi", "t15_ms", "t16_ms", "t17_ms", "c17", "path"].map(|field| &view[field]);
    assert_eq!(json!(shown), json!(["0000a1", 30_000, 500, 200, 3, "fast"]));

    bed.call("d", json!({"end_to_end_srtp": true}))?;
    for (field, changes) in [
        ("tmgi", json!({"tmgi": "00000001"})),
        ("multicast", json!({"multicast": "198.18.0.2"})),
        ("multicast", json!({"multicast": "224.0.0.5"})),
        ("multicast", json!({"multicast": "239.9.9.9", "media_port": 1})),
        ("multicast", json!({"multicast": "ff3e::1", "media_port": 1})),
        ("media_port", json!({"media_port": 0})),
        ("media_port", json!({"tmgi": "000002"})),
        ("media_port", json!({"multicast": "239.0.0.2", "tmgi": "0000a199f907"})),
        ("floor_port", json!({"media_port": 1, "floor_port": 5004})),
        ("control_port", json!({"media_port": 1, "control_port": 1})),
        ("control_port", json!({"media_port": 1, "control_port": 5000})),
        ("bmsc", json!({"media_port": 1, "bmsc": "198.19.0.1:6000"})),
        ("bmsc", json!({"media_port": 1, "bmsc": "239.0.0.1:6000"})),
        ("bmsc", json!({"media_port": 1, "bmsc": "[2001:db8::2]:6000"})),
        ("via", json!({"media_port": 1, "via": "198.18.0.9"})),
        ("source", json!({"media_port": 1, "source": "198.18.0.9"})),
        ("payload_types", json!({"media_port": 1, "payload_types": {"speech": 97}})),
        ("t16_ms", json!({"t16_ms": 0})),
    ] {
        let reply = put("d/bearers/b", changes.clone())?;
        let problem = reply.body;
        assert_eq!((reply.status, &problem["field"]), (422, &json!(field)), "{changes}: {problem}");
    }
    let tunnelled = json!({
        "multicast": "ff3e::1", "media_port": 1, "control_port": 5004, "bmsc": "198.18.0.2:6000",
    });
    let view = bed.gateway.put("/v1/calls/d/bearers/b", &bearer(tunnelled))?;
    assert_eq!(view["sends_from"], "2002:c612:1::1");

    for port in 1..64 {
        assert_eq!(
            put(&format!("c/bearers/x{port:02}"), json!({"media_port": 100 + port}))?.status,
            201
        );
    }
    let refusal = put("c/bearers/y", json!({"media_port": 99}))?;
    assert_eq!((refusal.status, &refusal.body["limit"]), (409, &json!("bearers_per_call")));
    let page = bed.gateway.get("/v1/calls/c/bearers?after=b&limit=2")?;
    assert_eq!([&page["bearers"][0]["name"], &page["next"]], ["x01", "x02"]);
    // More replacements than may linger.
    for port in 1000..1200 {
        assert_eq!(put("c/bearers/b", json!({"media_port": port}))?.status, 200);
    }

    bed.gateway.delete("/v1/calls/d/bearers/b")?;
    assert_eq!(bed.gateway.send("GET", "/v1/calls/d/bearers/b", "")?.status, 404);
    bed.gateway.delete("/v1/calls/c")?;
    floorcast_rig::eventually("the bearers' records are freed", || {
        let metrics = bed.gateway.send("GET", "/metrics", "")?.body;
        let metrics = metrics.as_str().unwrap();
        let is_empty = |table| metrics.contains(&format!("records{{table=\"{table}\"}} 0\n"));
        Ok(["legs", "rows", "destinations", "port_sets"].into_iter().all(is_empty).then_some(()))
    })
}
