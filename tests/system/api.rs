//! The HTTP API, on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;

use floorcast_client::Api;
use floorcast_rig::{Gateway, Member, Namespace};
use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use crate::bed::{LOOPBACK, burst, relay, run, start};
use crate::{Outcome, tests};

tests! {
    a_body_that_a_route_has_no_use_for_does_not_cost_the_connection,
    calls_and_legs_are_put_read_listed_and_deleted,
    a_page_of_legs_is_whole_however_many_slices_it_takes,
    a_wrong_body_names_its_field_and_changes_nothing,
    limits_are_named_when_they_refuse,
    members_are_changed_one_at_a_time_and_lists_are_paged,
    a_dispatcher_grants_revokes_and_cancels_and_sees_it_happen,
    a_token_is_needed_if_there_is_one_and_browsers_are_kept_out_if_not,
}

fn gateway_with_a_call(flags: &str) -> anyhow::Result<Gateway> {
    let gateway = start(&Namespace::default(), flags)?;
    gateway.put("/v1/calls/c", &json!({"group": "sip:group@test"}))?;
    Ok(gateway)
}

fn a_page_of_legs_is_whole_however_many_slices_it_takes() -> Outcome {
    let gateway = gateway_with_a_call("")?;
    let names = Vec::from_iter((100..250).map(|number| number.to_string()));
    for name in &names {
        let leg =
            json!({"user": format!("sip:{name}@test"), "media": format!("127.0.0.1:4{name}0")});
        gateway.put(&format!("/v1/calls/c/legs/{name}"), &leg)?;
    }
    for (limit, next) in
        [(64, json!("163")), (130, json!("229")), (150, Value::Null), (1000, Value::Null)]
    {
        let page = gateway.get(&format!("/v1/calls/c/legs?limit={limit}"))?;
        let shown =
            page["legs"].as_array().unwrap().iter().map(|leg| leg["name"].as_str().unwrap());
        assert!(shown.eq(names.iter().take(limit)) && page["next"] == next, "{limit}");
    }
    Ok(())
}

fn join(gateway: &Gateway, name: &str, settings: Value) -> anyhow::Result<Member> {
    Member::join(gateway, &Namespace::default(), LOOPBACK, "c", name, settings)
}

/// Sends a request as it is written, and returns the whole answer.
pub fn raw(gateway: &Gateway, request_line: &str, headers: &str) -> anyhow::Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(gateway.address)?, String::new());
    write!(stream, "{request_line} HTTP/1.1\r\nConnection: close\r\n{headers}\r\n\r\n")?;
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}

fn calls_and_legs_are_put_read_listed_and_deleted() -> Outcome {
    let gateway = gateway_with_a_call("")?;
    let status = gateway.get("/v1/status")?;
    assert_eq!((&status["dataplane"], &status["calls"]), (&json!("socket"), &json!(1)));
    let (alice, bob) = (join(&gateway, "alice", json!({}))?, join(&gateway, "bob", json!({}))?);
    alice.take_floor()?;

    let before = gateway.get(&alice.path)?;
    let again = gateway.send("PUT", &alice.path, &alice.spec)?;
    assert_eq!((again.status, &again.body), (200, &before));
    assert_eq!(
        gateway.put(&alice.path, &before["client"])?,
        before,
        "what is shown can be put back"
    );
    let call =
        gateway.send("PUT", "/v1/calls/c", json!({"group": "sip:other@test", "dscp": 10}))?;
    assert_eq!(
        (call.status, &call.body["talkers"][0]["leg"], &call.body["leg_count"]),
        (200, &json!("alice"), &json!(2))
    );
    relay(&alice, [&bob], &burst(1, 0..5))?;

    assert_eq!(
        gateway.send("PUT", "/v1/calls/fire%20%C3%A9", json!({"group": "sip:g"}))?.status,
        201
    );
    let page = gateway.get("/v1/calls?limit=1")?;
    assert_eq!((&page["calls"][0]["name"], &page["next"]), (&json!("c"), &json!("c")));
    let page = gateway.get("/v1/calls?limit=1&after=c")?;
    assert_eq!((&page["calls"][0]["name"], &page["next"]), (&json!("fire é"), &Value::Null));
    assert_eq!(gateway.get("/v1/calls/c/legs")?["legs"][0], before);

    gateway.delete(&alice.path)?;
    bob.expect(Kind::Taken).and(bob.expect(Kind::Idle))?;
    gateway.delete("/v1/calls/c")?;
    for (method, path) in [("GET", &*bob.path), ("DELETE", "/v1/calls/c"), ("GET", "/v2")] {
        assert_eq!(gateway.send(method, path, "")?.body["status"], 404);
    }
    assert!(
        raw(&gateway, "POST /v1/status", "Host: localhost")?.contains("application/problem+json")
    );
    Ok(())
}

fn a_wrong_body_names_its_field_and_changes_nothing() -> Outcome {
    let gateway = gateway_with_a_call("")?;
    let alice = join(&gateway, "alice", json!({}))?;
    let everything = || anyhow::Ok([gateway.get("/v1/calls")?, gateway.get("/v1/calls/c/legs")?]);
    let before = everything()?;
    let leg = |field: &str, value: Value| {
        let mut leg = alice.spec.clone();
        leg[field] = value;
        (alice.path.as_str(), leg.to_string())
    };
    let call = |text: &str| ("/v1/calls/c", text.to_owned());
    for ((path, body), status, complaint) in [
        (call(""), 422, "missing field `group`"),
        (call("[]"), 400, "JSON object"),
        (call("{\n\"group\": }"), 400, "line 2"),
        (call(r#"{"group": "sip:g"} x"#), 400, "trailing"),
        (call(r#"{"group": "fire"}"#), 422, "group: expected a URI"),
        (call(r#"{"group": "sip:g", "colour": 1}"#), 422, "colour: unknown field"),
        (call(r#"{"group": "sip:g", "floor": {"t1_ms": 0}}"#), 422, "floor.t1_ms: invalid value"),
        (
            call(r#"{"group": "sip:g", "floor": {"override": "dual", "max_talkers": 2}}"#),
            422,
            "floor.override",
        ),
        (call(r#"{"group": "sip:g", "floor": [true]}"#), 422, "floor: invalid type"),
        (
            call(r#"{"group": "sip:g", "floor": {"override": "cut_in", "pre_emption": "never"}}"#),
            422,
            "floor.pre_emption",
        ),
        (call(&" ".repeat(70_000)), 413, "65536"),
        (
            leg("priority", json!(256)),
            422,
            "priority: invalid value: integer `256`, expected a whole number from 0 to 255",
        ),
        (leg("media", json!("127.0.0.1")), 422, "media: invalid socket address"),
        (leg("media", json!("[::1]:5004")), 422, "media: the gateway has no IPv6"),
        (leg("latch", json!("yes")), 422, "latch: unknown variant"),
        (leg("via", json!("127.0.0.9")), 422, "via:"),
        (leg("payload_types", json!({"speech": 72})), 422, "payload_types:"),
        (leg("user", json!(format!("sip:{}", "x".repeat(252)))), 422, "user: a URI may have 255"),
        (leg("user", json!("sip:mallory@test")), 409, "user:"),
        (("/v1/calls/a%0Ab", r#"{"group": "sip:g"}"#.into()), 400, "expected a name"),
        (("/v1/calls/none/legs/x", alice.spec.to_string()), 404, "no call named `none`"),
    ] {
        let reply = gateway.send("PUT", path, &body)?;
        assert_eq!(reply.status, status, "{reply:?}");
        assert!(reply.body["detail"].as_str().unwrap().contains(complaint), "{reply:?}");
    }
    assert_eq!(everything()?, before);
    Ok(())
}

fn members_are_changed_one_at_a_time_and_lists_are_paged() -> Outcome {
    let gateway = start(&Namespace::default(), "")?;
    gateway.put("/v1/groups/g", &json!({"id": "sip:g@test", "hang_time_ms": 7}))?;
    let send = |method, id: &str, body: Value| {
        gateway.send(method, &format!("/v1/groups/g/members/sip:{id}"), body)
    };
    std::thread::scope(|scope| {
        for id in ["e@test", "b@test", "d@test", "a@test", "c@test"] {
            scope.spawn(move || assert_eq!(send("PUT", id, json!({})).unwrap().status, 201));
        }
    });
    assert_eq!(send("PUT", "b@test", json!({"priority": 9}))?.status, 200);
    assert_eq!(send("PUT", "b@test", json!({"priority": 256}))?.body["field"], "priority");
    assert_eq!(send("PUT", "b@test", json!({"user": "sip:x@test"}))?.body["field"], "user");
    assert_eq!(send("GET", "b@TEST", json!({}))?.body["priority"], 9);
    for status in [204, 404] {
        assert_eq!(send("DELETE", "c@TEST", json!({}))?.status, status);
    }
    assert_eq!(gateway.get("/v1/groups/g")?["hang_time_ms"], 7);

    let page = gateway.get("/v1/groups/g/members?limit=2")?;
    assert_eq!([&page["members"][0]["user"], &page["next"]], ["sip:a@test", "sip:b@test"]);
    let page = gateway.get("/v1/groups/g/members?limit=2&after=sip:b@test")?;
    assert!(page["members"][1]["user"] == "sip:e@test" && page["next"].is_null(), "{page}");
    for (name, number) in [("north", 1), ("south", 2)] {
        let (multicast, tmgi) = (format!("239.1.0.{number}"), format!("00000{number}"));
        let plan = json!({"areas": [7], "multicast": multicast, "tmgi": tmgi, "start_at": 9});
        gateway.put(&format!("/v1/mbms/bearers/{name}"), &plan)?;
    }
    assert_eq!(gateway.get("/v1/mbms/bearers?limit=1")?["next"], "north");
    assert_eq!(gateway.get("/v1/mbms/bearers?after=north")?["bearers"][0]["name"], "south");
    Ok(())
}

fn limits_are_named_when_they_refuse() -> Outcome {
    let gateway = gateway_with_a_call("--max-calls 1 --max-legs 3 --media-ports 15000-15007")?;
    let limit = |path: &str, body: Value| {
        let reply = gateway.send("PUT", &format!("/v1/calls/{path}"), body)?;
        anyhow::Ok((reply.status, reply.body["limit"].as_str().unwrap_or_default().to_owned()))
    };
    let leg = |port: u16| json!({"user": "sip:u", "media": format!("127.0.0.1:{port}")});
    assert_eq!(limit("d", json!({"group": "sip:g"}))?, (409, "max_calls".into()));
    // One address needs a set of ports for each of its legs.
    assert_eq!([limit("c/legs/1", leg(9))?.0, limit("c/legs/2", leg(9))?.0], [201, 201]);
    assert_eq!(limit("c/legs/3", leg(9))?, (409, "media_ports".into()));
    assert_eq!(limit("c/legs/3", leg(10))?.0, 201);
    assert_eq!(limit("c/legs/4", leg(11))?, (409, "max_legs".into()));
    assert_eq!(limit("c/legs/3", leg(9))?, (409, "media_ports".into()));
    assert_eq!(gateway.get("/v1/calls/c/legs/3")?["sends_media_to"], "127.0.0.1:10");
    assert_eq!(limit("c/legs/3", leg(15_001))?.0, 422, "a port of the gateway's own");
    gateway.delete("/v1/calls/c/legs/1")?;
    assert_eq!(limit("c/legs/4", leg(9))?.0, 201);
    Ok(())
}

fn a_dispatcher_grants_revokes_and_cancels_and_sees_it_happen() -> Outcome {
    let gateway = gateway_with_a_call("")?;
    let events = gateway.with_api(|api| api.events("/v1/events?call=c"))?;
    gateway.put("/v1/calls/elsewhere", &json!({"group": "sip:g"}))?;
    let alice = join(&gateway, "alice", json!({"implicit_request": true, "priority": 4}))?;
    let (bob, carol) =
        (join(&gateway, "bob", json!({"queueing": true}))?, join(&gateway, "carol", json!({}))?);
    assert_eq!(alice.expect(Kind::Granted)?.priority(), Some(4));
    let post = |action: &str, body: Value| {
        gateway.send("POST", &format!("/v1/calls/c/floor/{action}"), body)
    };

    assert_eq!(post("request", json!({"leg": "bob"}))?.ok()?["queue"][0]["user"], "sip:bob@test");
    assert_eq!(
        post("request", json!({"leg": "carol"}))?.body["detail"],
        "denied with cause 1: another client has the floor"
    );
    carol.expect(Kind::Deny)?;
    assert_eq!(post("revoke", json!({"leg": "bob"}))?.status, 409);
    assert_eq!(post("cancel", json!({}))?.ok()?["queue"], json!([]));
    bob.expect(Kind::QueuePositionInfo).and(bob.expect(Kind::QueuedRequests))?;
    assert_eq!(post("revoke", json!({"cause": 6, "immediate": true}))?.ok()?["talkers"], json!([]));
    assert_eq!(alice.expect(Kind::Revoke)?.cause(), Some(6));
    gateway.delete(&carol.path)?;
    gateway.delete("/v1/calls/c")?;

    let gist = |event: Value| {
        let words =
            ["event", "leg", "reason"].into_iter().filter_map(|field| event[field].as_str());
        words.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        events.map(gist).take_while(|event| event != "call_ended").collect::<Vec<_>>(),
        [
            "joined alice",
            "queued alice",
            "joined bob",
            "granted alice",
            "joined carol",
            "queued bob",
            "denied carol another client has the floor",
            "dequeued bob cancelled",
            "revoked alice no resources",
            "released alice revoked",
            "idle",
            "left carol",
        ]
    );
    Ok(())
}

fn a_token_is_needed_if_there_is_one_and_browsers_are_kept_out_if_not() -> Outcome {
    let open = gateway_with_a_call("")?;
    for (headers, status) in [
        ("Host: localhost:1", "200"),
        ("Host: [::1]:1\r\nOrigin: http://[::1]:1", "200"),
        ("Host: rebound.example", "403"),
        ("Host: 127.0.0.1\r\nOrigin: http://elsewhere.example", "403"),
    ] {
        assert_eq!(
            &raw(&open, "POST /v1/calls/c/floor/revoke", headers)?[9..12],
            status,
            "{headers}"
        );
    }

    let (file, host, token) =
        (tempfile::NamedTempFile::new()?, Namespace::default(), "a-token-of-some-length");
    std::fs::write(&file, format!("{token}\r\n"))?;
    let guarded =
        Gateway::start(run(&host, "--api-token-file").arg(file.path()), &host, Some(token))?;
    guarded.get("/v1/status")?;
    for wrong in [None, Some(token.to_uppercase())] {
        let stranger = Api::new(&guarded.address.to_string(), wrong);
        assert_eq!(
            [
                stranger.send("GET", "/metrics", "")?.status,
                stranger.send("GET", "/readyz", "")?.status
            ],
            [401, 200]
        );
    }
    Ok(())
}

fn a_body_that_a_route_has_no_use_for_does_not_cost_the_connection() -> Outcome {
    let gateway = start(&Namespace::default(), "")?;
    let mut stream = TcpStream::connect(gateway.address)?;
    stream.set_read_timeout(Some(floorcast_rig::PATIENCE))?;
    for (line, framing, body) in [
        ("PUT /v1/drain", "Content-Length: 2", "{}"),
        ("DELETE /v1/drain", "Transfer-Encoding: chunked", "2\r\n{}\r\n0\r\n\r\n"),
        ("GET /readyz", "Content-Length: 2", "{}"),
    ] {
        write!(stream, "{line} HTTP/1.1\r\nHost: localhost\r\n{framing}\r\n\r\n")?;
        // So that the route has its answer before the body comes.
        std::thread::sleep(std::time::Duration::from_millis(100));
        stream.write_all(body.as_bytes())?;
    }
    // A refusal waits for no body, and says that it is the last answer.
    write!(stream, "PUT /none HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n")?;
    let mut answers = String::new();
    stream.read_to_string(&mut answers)?;
    let (served, refused) = answers.split_once("HTTP/1.1 404").unwrap();
    assert_eq!(served.matches("HTTP/1.1 20").count(), 3, "{answers}");
    assert!(!served.contains("connection: close") && refused.contains("connection: close"));
    Ok(())
}
