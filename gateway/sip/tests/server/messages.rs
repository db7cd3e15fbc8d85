//! Short data.

use floorcast_core::exchange::Payload;
use serde_json::json;

use crate::lab::*;

fn part(content_type: &str, bytes: &[u8]) -> Payload {
    Payload { content_type: content_type.into(), bytes: bytes.into() }
}

fn send(lab: &mut Lab, target: &str, parts: Vec<Payload>) {
    let request = lab.approach("alice", target).request("MESSAGE");
    lab.send("alice", request.containing(parts));
}

fn result(lab: &mut Lab) -> (u16, String) {
    let response = lab.take("alice").unwrap();
    (response.status(), response.header("Delivery-Result").unwrap_or_default().into())
}

#[test]
fn text_to_one_user_is_answered_as_the_recipient_answers() {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"alias": "A \"1\" <sip:dispatch@test>"}));
    for (status, expected) in [
        (200, (200, "delivered=1;failed=0;pending=0")),
        (408, (480, "delivered=0;failed=1;pending=0")),
    ] {
        send(&mut lab, "bob", vec![part("text/plain", b"on scene")]);
        let message = lab.expect("bob", "MESSAGE");
        assert_eq!(
            (&message.body[..], message.address("From").unwrap().id()),
            (&b"on scene"[..], Some(id("alice")))
        );
        lab.is_quiet();
        lab.respond(&message, status);
        assert_eq!(result(&mut lab), (expected.0, expected.1.into()));
    }
}

#[test]
fn binary_data_reaches_a_groups_affiliated_members_whole_and_each_is_counted() {
    let mut lab = Lab::new();
    lab.affiliate(&USERS[..4], "team");
    let data = part("application/vnd.3gpp.mcdata-payload", b"\r\n--\x00\xff\r\n");
    send(&mut lab, "mcptt", vec![data.clone(), to("team").write()]);
    for (user, status) in [("bob", Some(200)), ("carol", Some(415)), ("dave", None)] {
        let message = lab.expect(user, "MESSAGE");
        assert_eq!(
            (content(&message).others, content(&message).info.calling_group),
            (vec![data.clone()], Some(id("team")))
        );
        status.inspect(|&status| lab.respond(&message, status));
    }
    lab.is_quiet();
    lab.wait(8000);
    assert_eq!(result(&mut lab), (200, "delivered=1;failed=1;pending=1".into()));
}

#[test]
fn it_is_refused_where_it_is_not_allowed() {
    let mut lab = Lab::new();
    lab.put_group("closed", json!({"members": [id("bob")]}));
    lab.put_group("team", json!({"short_data": false}));
    for (target, expected) in [
        ("closed", (403, Some(116))),
        ("team", (403, Some(100))),
        ("nobody", (404, Some(145))),
        ("chat", (480, None)),
    ] {
        send(&mut lab, target, vec![part("text/plain", b"hello")]);
        assert_eq!(verdict(&lab.take("alice").unwrap()), expected);
    }
}
