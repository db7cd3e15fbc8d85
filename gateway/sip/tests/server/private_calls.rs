//! TS 23.179, 10.7.2.

use floorcast_core::exchange::{Direction, Flags, Media};
use floorcast_sip::Dialog;
use floorcast_sip::body::Info;
use serde_json::json;

use crate::lab::*;

fn call(lab: &mut Lab, callee: &str, header: (&str, &str), media: &Media) -> Dialog {
    let list = format!(
        "<rl:resource-lists xmlns:rl='x'><rl:list><rl:entry uri='{}'/></rl:list></rl:resource-lists>",
        id(callee)
    );
    let list = floorcast_core::exchange::Payload {
        content_type: "application/resource-lists+xml".into(),
        bytes: list.into(),
    };
    let info = Info { session_type: Some("private".into()), ..Info::default() };
    let mut dialog = lab.approach("alice", "mcptt");
    lab.send(
        "alice",
        dialog.request("INVITE").with(header.0, header.1).containing([
            list,
            info.write(),
            sdp(media),
        ]),
    );
    dialog
}

const AUTO: (&str, &str) = ("Answer-Mode", "Auto");
const MANUAL: (&str, &str) = ("Answer-Mode", "Manual");

#[test]
fn an_automatic_call_has_floor_control_and_a_hang_time() {
    let mut lab = Lab::new();
    let mut alice =
        call(&mut lab, "bob", AUTO, &Media { implicit_request: true, ..media("alice") });
    let (_, invite) = lab.pick_up("bob");
    assert_eq!(
        (invite.header("Answer-Mode"), content(&invite).info.session_type.as_deref()),
        (Some("Auto"), Some("private"))
    );
    lab.accepted("alice", &mut alice);
    assert_eq!(lab.plane().gates.len(), 1);
    lab.release("alice");
    lab.wait(30_000);
    _ = (lab.expect("alice", "BYE"), lab.expect("bob", "BYE"));
    lab.is_empty();
}

#[test]
fn a_manual_call_rings_and_passes_on_how_it_ended() {
    for (status, expected) in
        [(Some(603), (480, Some(110))), (Some(486), (486, None)), (None, (480, None))]
    {
        let mut lab = Lab::new();
        call(&mut lab, "bob", MANUAL, &media("alice"));
        let invite = lab.expect("bob", "INVITE");
        assert_eq!(invite.header("Answer-Mode"), Some("Manual"));
        lab.respond(&invite, 180);
        assert_eq!(lab.take("alice").unwrap().status(), 180);
        if status.is_none() {
            lab.wait(30_000);
            assert_eq!(lab.cancelled.len(), 1);
        }
        lab.respond(&invite, status.unwrap_or(487));
        assert_eq!(verdict(&lab.take("alice").unwrap()), expected);
        lab.is_empty();
    }
}

#[test]
fn without_floor_control_both_talk_for_as_long_as_they_like() {
    for has_offered_floor in [false, true] {
        let mut lab = Lab::new();
        let duplex = |user| Media { floor: None, ..media(user) };
        let mut alice = call(
            &mut lab,
            "bob",
            AUTO,
            &if has_offered_floor { media("alice") } else { duplex("alice") },
        );
        let invite = lab.expect("bob", "INVITE");
        let mut bob = lab.accept("bob", &invite, &duplex("bob"));
        assert_eq!(content(&lab.accepted("alice", &mut alice)).sdp.unwrap().media.floor, None);
        lab.wait(600_000);
        assert_eq!(lab.plane().gates.len(), 2);

        lab.reinvite(
            "bob",
            &mut bob,
            Flags::default(),
            &Media { direction: Direction::Inactive, ..duplex("bob") },
        );
        assert_eq!(lab.plane().gates.len(), 1);
        lab.reinvite("bob", &mut bob, Flags::default(), &duplex("bob"));
        assert_eq!(lab.plane().gates.len(), 2);
        lab.hang_up("bob", &mut bob);
        lab.expect("alice", "BYE");
        lab.is_empty();
    }
}

#[test]
fn each_right_that_is_lacking_is_named() {
    let cases = [
        ("alice", json!({"deny": ["private_call"]}), "bob", AUTO, (403, 107)),
        ("alice", json!({"deny": ["automatic_answer"]}), "bob", AUTO, (403, 125)),
        ("alice", json!({"deny": ["manual_answer"]}), "bob", MANUAL, (403, 126)),
        ("alice", json!({}), "bob", ("Priv-Answer-Mode", "Auto"), (403, 143)),
        ("alice", json!({"private_call_list": [id("carol")]}), "bob", AUTO, (403, 144)),
        ("bob", json!({"deny": ["receive_private_call"]}), "bob", AUTO, (403, 127)),
        ("bob", json!({}), "nobody", AUTO, (404, 145)),
    ];
    for (user, settings, callee, header, (status, warning)) in cases {
        let mut lab = Lab::new();
        lab.put_user(user, settings);
        call(&mut lab, callee, header, &media("alice"));
        assert_eq!(verdict(&lab.take("alice").unwrap()), (status, Some(warning)));
        lab.is_empty();
    }
}

#[test]
fn a_private_call_is_upgraded_to_an_emergency_and_back() {
    let mut lab = Lab::new();
    let mut alice = call(&mut lab, "bob", AUTO, &media("alice"));
    lab.pick_up("bob");
    lab.accepted("alice", &mut alice);
    for is_on in [true, false] {
        let flags = Flags { emergency: Some(is_on), ..Flags::default() };
        assert_eq!(lab.reinvite("alice", &mut alice, flags, &media("alice")).status(), 200);
        assert_eq!(content(&lab.pick_up("bob").1).info.flags.emergency, Some(is_on));
    }
}
