//! The OpenAPI document, against an independent validator and against real answers.

use std::process::Command;

use floorcast_rig::{Member, Namespace};
use serde_json::{Value, json};

use crate::bed::{LOOPBACK, start};
use crate::monitoring::feed;
use crate::{Outcome, tests};

tests! {
    the_document_is_valid_and_real_exchanges_match_it [OpenApiValidator],
}

/// Where `cargo xtask` installs the validator.
pub fn python() -> String {
    format!(
        "{}/.cache/floorcast/openapi/bin/python",
        std::env::home_dir().unwrap_or_default().display()
    )
}

/// Every name is `x`, and every MCPTT ID `sip:x@test`.
fn fill(route: &str) -> String {
    let route = route
        .replace("clients/{id}", "clients/sip:x@test")
        .replace("members/{user}", "members/sip:x@test");
    route.split(['{', '}']).step_by(2).collect::<Vec<_>>().join("x")
}

fn the_document_is_valid_and_real_exchanges_match_it() -> Outcome {
    let (dir, host) = (tempfile::tempdir()?, Namespace::default());
    let flags = format!(
        "--sip-listen 127.0.0.1:0 --state-dir {0}/state --pin-dir {0}/pins",
        dir.path().display()
    );
    let gateway = start(&host, &flags)?;
    let (document, mut exchanges) = (gateway.get("/openapi.json")?, Vec::new());
    let events = gateway.with_api(|api| api.events("/v1/events?call=x"))?;
    let mut ask = |method: &str, route: &str, request: Value| {
        let body = if request.is_null() { String::new() } else { request.to_string() };
        let reply = gateway.send(method, &fill(route), body)?;
        exchanges.push(json!({
            "method": method, "route": route, "request": request, "status": reply.status, "answer": reply.body,
        }));
        anyhow::Ok(reply)
    };

    ask("PUT", "/v1/calls/{call}", json!({"group": "sip:g@test", "floor": {"t1_ms": 60_000}}))?
        .ok()?;
    let [leg, _other] = [
        ("x", json!({"queueing": true, "floor_profile": "release_13", "ssrc": u32::MAX})),
        ("y", json!({"implicit_request": true})),
    ]
    .map(|(name, settings)| Member::join(&gateway, &host, LOOPBACK, "x", name, settings).unwrap());
    let bmsc = host.bind((LOOPBACK, 0))?;
    let tunnel = bmsc.local_addr()?;
    #[rustfmt::skip]
    let changes = [
        ("PUT", "/v1/calls/{call}/legs/{leg}", leg.spec.clone()),
        ("POST", "/v1/calls/{call}/floor/cancel", json!({})),
        ("POST", "/v1/calls/{call}/floor/revoke", json!({"cause": 6, "immediate": true})),
        ("POST", "/v1/calls/{call}/floor/request", json!({"leg": "x"})),
        ("PUT", "/v1/calls/{call}/bearers/{bearer}", json!({"tmgi": "000001", "multicast": "239.1.0.1", "media_port": 5000, "bmsc": tunnel})),
        ("PUT", "/v1/users/{user}", json!({"id": "sip:x@test", "password": "secret", "allow": ["revoke"]})),
        ("PUT", "/v1/groups/{group}", json!({"id": "sip:g@test", "members": ["sip:y@test", {"user": "sip:z@test"}]})),
        ("PUT", "/v1/groups/{group}/members/{user}", json!({"priority": 3})),
        ("PATCH", "/v1/users/{user}", json!({"alias": "X", "allow": null})),
        ("PATCH", "/v1/groups/{group}", json!({"floor": {"t2_ms": 9000}})),
        ("PATCH", "/v1/groups/{group}/members/{user}", json!({"required": true})),
        ("POST", "/v1/import", json!({"groups": [{"name": "y", "id": "sip:h@test", "record": true}]})),
        ("POST", "/v1/import", json!({"groups": [{"name": "y", "id": "sip:h@test"}]})),
        ("PUT", "/v1/users/{user}/affiliations/{group}", Value::Null),
        ("POST", "/v1/import", json!({"users": [{"id": "sip:y@test"}]})),
        ("PUT", "/v1/mbms/bearers/{bearer}", json!({"areas": [7], "multicast": "239.1.0.2", "tmgi": "000002", "bmsc": tunnel})),
        ("PUT", "/v1/mbms/clients/{id}/location", json!({"area": 7})),
        ("PUT", "/v1/mbms/clients/{id}/reporting", json!({"period_s": 60})),
        ("PUT", "/v1/mbms/clients/{id}/listening/{bearer}", Value::Null),
        ("POST", "/v1/mbms/clients/{id}/location/request", Value::Null),
        ("PUT", "/v1/drain", Value::Null),
        ("DELETE", "/v1/drain", Value::Null),
    ];
    for (method, route, request) in changes {
        ask(method, route, request)?.ok().map_err(|error| error.context(route))?;
    }
    // The schema must refuse what the gateway does.
    for wrong in
        [json!({}), json!({"group": "sip:g", "dscp": 64}), json!({"group": "sip:g", "colour": 1})]
    {
        assert_eq!(ask("PUT", "/v1/calls/{call}", wrong)?.status, 422);
    }
    // A route that is added is tried too, if only for its refusal. A path goes before its parent.
    let paths = document["paths"].as_object().unwrap();
    let endless = ["/v1/events", "/v1/calls/{call}/capture"];
    for method in ["get", "delete"] {
        for (route, _) in paths
            .iter()
            .rev()
            .filter(|(route, own)| own[method].is_object() && !endless.contains(&route.as_str()))
        {
            let reply = ask(&method.to_uppercase(), route, Value::Null)?;
            assert!(
                reply.status != 405 && reply.body["detail"] != "there is no such route",
                "{route}"
            );
            let is_list = reply.body.get("next").is_some();
            let parameters = paths[route][method]["parameters"].to_string();
            assert_eq!(is_list, parameters.contains("\"after\"") && reply.status == 200, "{route}");
        }
    }
    for answer in events.take_while(|event| event["event"] != "call_ended") {
        exchanges.push(json!({"method": "GET", "route": "/v1/events", "request": null, "status": 200, "answer": answer}));
    }

    let call = &document["components"]["schemas"]["Input.CallSpec"];
    assert_eq!(
        (&call["required"], &call["properties"]["dscp"]["default"]),
        (&json!(["group"]), &json!(46))
    );
    let input = json!([document, exchanges]).to_string();
    feed(Command::new(python()).args(["-c", include_str!("openapi.py")]), &input)
}
