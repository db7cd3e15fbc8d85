//! TS 23.179, 10.6.2.3 and 10.6.2.5.

use floorcast_core::Limits;
use floorcast_core::exchange::{Format, Media};
use floorcast_sip::body::Info;
use floorcast_sip::{Dialog, Input, Message};
use floorcast_wire::floor::{Indicator, Kind};
use serde_json::json;

use crate::lab::*;

fn eager(user: &str) -> Media {
    Media { implicit_request: true, granted: true, ..media(user) }
}

fn reason(bye: &Message) -> &str {
    bye.header("Reason").unwrap()
}

/// Alice has called `team`, to which she, Bob and Carol are affiliated.
fn team_is_called(lab: &mut Lab) -> Dialog {
    lab.affiliate(&["alice", "bob", "carol"], "team");
    lab.dial("alice", to("team"), &eager("alice"))
}

#[test]
fn members_join_a_chat_one_by_one_and_it_ends_with_the_last() {
    let mut lab = Lab::new();
    let (mut alice, mut bob) = (lab.join("alice", "chat"), lab.join("bob", "chat"));
    lab.press("alice", Indicator::NORMAL);
    assert_eq!(lab.heard("bob").unwrap().granted_party(), Some("sip:alice@test"));
    lab.release("alice");
    lab.hang_up("alice", &mut alice);
    lab.wait(600_000);
    lab.is_quiet();
    lab.hang_up("bob", &mut bob);
    lab.is_empty();
}

#[test]
fn the_answer_never_gives_more_priority_than_the_group_or_the_offer() {
    let mut lab = Lab::new();
    lab.put_group("chat", json!({"members": [{"user": id("alice"), "priority": 7}]}));
    for (asked, given) in [(200, 7), (3, 3)] {
        let offer = Media { priority: Some(asked), queueing: true, ..media("alice") };
        let mut dialog = lab.dial("alice", to("chat"), &offer);
        let answer = content(&lab.accepted("alice", &mut dialog)).sdp.unwrap().media;
        assert_eq!((answer.priority, answer.queueing), (Some(given), true));
        assert_eq!(lab.leg("alice").unwrap().1.priority.get(), u32::from(given));
        lab.hang_up("alice", &mut dialog);
    }
}

#[test]
fn each_refusal_has_the_standards_status_and_warning() {
    let mut lab = Lab::new();
    let typed = |group, kind: &str| Info { session_type: Some(kind.into()), ..to(group) };
    assert_eq!(lab.refusal("eve", to("chat")), (403, Some(116)));
    assert_eq!(lab.refusal("mallory", to("chat")), (404, Some(141)));
    assert_eq!(lab.refusal("alice", to("nothing")), (404, Some(113)));
    assert_eq!(lab.refusal("alice", to("team")), (403, Some(120)));
    assert_eq!(lab.refusal("alice", typed("team", "chat")), (404, Some(117)));
    assert_eq!(lab.refusal("alice", typed("chat", "prearranged")), (404, Some(118)));
    lab.put_group("off", json!({"enabled": false}));
    assert_eq!(lab.refusal("alice", to("off")), (403, Some(115)));
    lab.put_group(
        "team",
        json!({"model": "prearranged", "members": [{"user": id("dave"), "receive_only": true}]}),
    );
    lab.affiliate(&["dave"], "team");
    assert_eq!(lab.refusal("dave", to("team")), (403, Some(119)));
    lab.is_empty();

    lab.put_group("chat", json!({"max_participants": 2}));
    lab.put_group("other", json!({}));
    lab.put_user("alice", json!({"max_calls": 1}));
    lab.put_user("bob", json!({"max_affiliations": 1}));
    _ = (lab.join("alice", "chat"), lab.join("bob", "chat"));
    assert_eq!(lab.refusal("carol", to("chat")), (486, Some(122)));
    assert_eq!(lab.refusal("alice", to("other")), (486, Some(103)));
    assert_eq!(lab.refusal("bob", to("other")), (486, Some(102)));
}

#[test]
fn a_call_keeps_to_one_codec_under_each_clients_own_number() {
    let mut lab = Lab::new();
    lab.put_group("chat", json!({"codecs": ["amr-wb"]}));
    let offering = |user, formats| Media { formats, ..media(user) };
    lab.dial("alice", to("chat"), &offering("alice", vec![Format::new(0, "PCMU", 8000)]));
    assert_eq!(lab.take("alice").unwrap().status(), 488);
    lab.join("alice", "chat");

    let aligned =
        Format { parameters: "octet-align=1".into(), ..Format::new(97, "AMR-WB", 16_000) };
    lab.dial("bob", to("chat"), &offering("bob", vec![aligned.clone()]));
    assert_eq!(lab.take("bob").unwrap().status(), 488);
    let plain = Format::new(104, "AMR-WB", 16_000);
    let mut bob = lab.dial("bob", to("chat"), &offering("bob", vec![aligned, plain.clone()]));
    assert_eq!(content(&lab.accepted("bob", &mut bob)).sdp.unwrap().media.formats, [plain]);
    assert_eq!(lab.leg("bob").unwrap().1.payload_types.speech.unwrap().get(), 104);
}

#[test]
fn a_prearranged_call_invites_the_affiliated_and_grants_at_the_first_answer() {
    let mut lab = Lab::new();
    let mut alice = team_is_called(&mut lab);
    assert_eq!((lab.take("alice"), lab.take("dave")), (None, None));
    let (mut bob, invite) = lab.pick_up("bob");
    let info = content(&invite).info;
    assert_eq!((info.calling_user, info.calling_group), (Some(id("alice")), Some(id("team"))));
    assert_eq!(
        (info.request_uri, info.session_type.as_deref()),
        (Some(id("bob")), Some("prearranged"))
    );
    let answer = content(&lab.accepted("alice", &mut alice)).sdp.unwrap().media;
    assert!(answer.implicit_request && answer.granted);
    assert_eq!(lab.heard("alice").unwrap().kind, Kind::Granted);
    let (mut carol, _) = lab.pick_up("carol");
    assert_eq!(lab.heard("carol").unwrap().granted_party(), Some("sip:alice@test"));

    lab.hang_up("bob", &mut bob);
    lab.is_quiet();
    lab.hang_up("carol", &mut carol);
    assert!(reason(&lab.expect("alice", "BYE")).contains("no other participant"));
    lab.is_empty();
}

#[test]
fn a_call_fails_when_too_few_can_answer() {
    let mut lab = Lab::new();
    lab.put_group("team", json!({"model": "prearranged", "min_answers": 2}));
    team_is_called(&mut lab);
    lab.pick_up("bob");
    lab.press("bob", Indicator::NORMAL);
    assert!(lab.plane().gates.is_empty() && lab.take("alice").is_none());
    let invite = lab.expect("carol", "INVITE");
    lab.respond(&invite, 486);
    assert_eq!(lab.take("alice").unwrap().status(), 480);
    lab.expect("bob", "BYE");
    lab.is_empty();
}

#[test]
fn a_required_member_is_waited_for_even_if_not_affiliated() {
    for (policy, answers, expected) in [
        ("proceed", true, (200, None)),
        ("proceed", false, (200, Some(111))),
        ("abandon", false, (480, Some(112))),
    ] {
        let mut lab = Lab::new();
        let members =
            json!([id("alice"), id("bob"), id("carol"), {"user": id("dave"), "required": true}]);
        lab.put_group(
            "team",
            json!({"model": "prearranged", "members": members, "without_required": policy}),
        );
        team_is_called(&mut lab);
        lab.pick_up("bob");
        lab.wait(2900);
        assert_eq!(lab.take("alice"), None);
        if answers {
            lab.pick_up("dave");
        }
        lab.wait(100);
        assert_eq!(verdict(&lab.take("alice").unwrap()), expected);
    }
}

#[test]
fn a_cancelled_call_cancels_its_invitations_and_ends_one_that_crossed() {
    let mut lab = Lab::new();
    team_is_called(&mut lab);
    lab.input(Input::Cancelled(lab.transaction));
    assert_eq!((lab.take("alice").unwrap().status(), lab.cancelled.len()), (487, 2));
    lab.pick_up("bob");
    lab.expect("bob", "BYE");
    let invite = lab.expect("carol", "INVITE");
    lab.respond(&invite, 487);
    lab.wait(60_000);
    lab.is_empty();
}

#[test]
fn late_entry_is_for_the_newly_affiliated_and_the_returned_but_not_for_one_who_declined() {
    let mut lab = Lab::new();
    lab.affiliate(&["dave"], "team");
    let mut alice = team_is_called(&mut lab);
    let (carol, dave) = (lab.expect("carol", "INVITE"), lab.expect("dave", "INVITE"));
    lab.pick_up("bob");
    lab.accepted("alice", &mut alice);
    lab.respond(&carol, 603);
    lab.respond(&dave, 408);
    for user in ["carol", "dave"] {
        let register = lab.approach(user, user).request("REGISTER");
        lab.ask(user, register);
    }
    lab.pick_up("dave");
    lab.is_quiet();
    lab.publish("carol", &[]);
    lab.affiliate(&["carol"], "team");
    lab.pick_up("carol");
    assert_eq!(lab.heard("carol").unwrap().kind, Kind::Taken);
}

#[test]
fn a_client_rejoins_by_the_session_identity_until_the_call_is_over() {
    let mut lab = Lab::new();
    let mut alice = team_is_called(&mut lab);
    let identity = lab.pick_up("bob").1.address("Contact").unwrap().id().unwrap();
    lab.accepted("alice", &mut alice);
    let rejoin = |lab: &mut Lab| {
        let request = lab.approach("bob", identity.user()).request("INVITE");
        lab.ask("bob", request.containing([sdp(&media("bob"))])).status()
    };
    assert_eq!(rejoin(&mut lab), 200);
    assert!(reason(&lab.expect("bob", "BYE")).contains("joined again"));
    assert_eq!(lab.size("group:team"), Some(2));
    lab.wait(60_000);
    assert_eq!(rejoin(&mut lab), 404);
}

#[test]
fn hang_time_runs_from_the_last_burst_and_the_maximum_from_the_start() {
    for (bursts, lasts, why) in [(1, 2000, "hang time"), (4, 500, "maximum duration")] {
        let mut lab = Lab::new();
        lab.put_group("chat", json!({"hang_time_ms": 2000, "max_duration_ms": 6600}));
        _ = (lab.join("alice", "chat"), lab.join("bob", "chat"));
        for _ in 0..bursts {
            lab.wait(1500);
            lab.press("alice", Indicator::NORMAL);
            lab.release("alice");
        }
        lab.wait(lasts - 100);
        lab.is_quiet();
        lab.wait(200);
        assert!(reason(&lab.expect("bob", "BYE")).contains(why));
        lab.is_empty();
    }
}

#[test]
fn only_the_caller_talks_in_a_broadcast_and_it_ends_with_the_burst() {
    let mut lab = Lab::new();
    lab.affiliate(&["bob"], "chat");
    let mut alice = lab.dial("alice", Info { broadcast: true, ..to("chat") }, &eager("alice"));
    assert!(content(&lab.pick_up("bob").1).info.broadcast);
    lab.accepted("alice", &mut alice);
    lab.release("alice");
    lab.press("bob", Indicator::NORMAL);
    assert_eq!(lab.heard("bob").unwrap().kind, Kind::Deny);
    lab.wait(400);
    lab.expect("bob", "BYE");
    lab.is_empty();
}

#[test]
fn a_broadcast_into_a_running_call_takes_the_floor_and_leaves_the_call_running() {
    let mut lab = Lab::new();
    _ = (lab.join("bob", "chat"), lab.join("carol", "chat"));
    lab.press("bob", Indicator::NORMAL);
    let mut alice = lab.dial("alice", Info { broadcast: true, ..to("chat") }, &eager("alice"));
    lab.accepted("alice", &mut alice);
    assert_eq!(lab.talkers("group:chat"), ["alice"]);
    lab.release("alice");
    lab.wait(400);
    lab.press("bob", Indicator::NORMAL);
    assert_eq!(lab.talkers("group:chat"), ["bob"]);
    lab.is_quiet();
}

#[test]
fn a_phone_listens_and_talks_as_the_group_allows() {
    for (phones, status, talkers) in [("refuse", 403, 0), ("listen", 200, 0), ("talk", 200, 1)] {
        let mut lab = Lab::new();
        lab.put_group("chat", json!({"phones": phones, "talk_key": "#", "aliases": [id("700")]}));
        lab.join("alice", "chat");
        let mut bob = lab.approach("bob", "700");
        let response = lab.ask(
            "bob",
            bob.request("INVITE").containing([sdp(&Media { floor: None, ..media("bob") })]),
        );
        assert_eq!(response.status(), status);
        bob.confirm(&response, &[]);
        let mut key = |lab: &mut Lab, key: &str| {
            let mut info = bob.request("INFO").with("Content-Type", "application/dtmf-relay");
            info.body = format!("Signal={key}\r\nDuration=100\r\n").into();
            lab.ask("bob", info);
            lab.talkers("group:chat").len()
        };
        assert_eq!([key(&mut lab, "5"), key(&mut lab, "#"), key(&mut lab, "11")], [0, talkers, 0]);
    }
}

#[test]
fn what_the_operator_removes_is_hung_up() {
    let mut lab = Lab::new();
    USERS[..4].iter().for_each(|user| _ = lab.join(user, "chat"));
    let leg = lab.exchange.board().legs("group:chat", "").unwrap().next().unwrap().name;
    lab.exchange.board().remove_leg("group:chat", leg.as_str(), lab.now).unwrap();
    lab.put_user("bob", json!({"enabled": false}));
    lab.put_group("chat", json!({"members": [id("dave")]}));
    USERS[..3].iter().for_each(|user| _ = lab.expect(user, "BYE"));
    lab.is_quiet();
    lab.exchange.board().remove_call("group:chat").unwrap();
    lab.flush();
    lab.expect("dave", "BYE");
    lab.is_empty();
}

#[test]
fn the_last_legs_are_kept_for_emergencies() {
    let mut lab = Lab::with_limits(Limits { max_calls: 100, max_legs: 20 });
    for number in 0..19 {
        lab.put_group(&format!("g{number}"), json!({}));
        lab.join("alice", &format!("g{number}"));
    }
    assert_eq!(lab.refusal("bob", to("chat")), (503, None));
    assert_eq!(lab.refusal("bob", Info { flags: EMERGENCY, ..to("chat") }), (200, None));
}
