//! Who raised each alarm, and how it ended.

use floorcast_core::directory::Batch;
use floorcast_core::exchange::Flags;
use floorcast_sip::body::Info;
use serde_json::json;

use crate::emergencies::{OVER, PERIL, signal};
use crate::lab::*;

fn watched() -> Lab {
    let mut lab = Lab::new();
    lab.put_user("carol", json!({"dispatcher": true}));
    lab.exchange.take_alarm_changes();
    lab
}

/// Each change as `KIND ACTION RAISED_BY [CANCELLED_BY]`.
fn logged(lab: &mut Lab) -> Vec<String> {
    let brief = |change| {
        let change = json!(change);
        let words = ["kind", "action", "raised_by", "cancelled_by"].map(|key| change[key].as_str());
        let words: Vec<_> = words.into_iter().flatten().collect();
        words.join(" ").replace("sip:", "").replace("@test", "")
    };
    lab.exchange.take_alarm_changes().into_iter().map(brief).collect()
}

fn alert(is_on: bool) -> Info {
    Info { flags: Flags { alert: Some(is_on), ..Flags::default() }, ..to("chat") }
}

#[test]
fn a_condition_names_everyone_who_raised_it_and_who_cancelled_it() {
    let mut lab = watched();
    let mut alice = lab.join("alice", "chat");
    lab.reinvite("alice", &mut alice, PERIL, &media("alice"));
    lab.reinvite("alice", &mut alice, EMERGENCY, &media("alice"));
    lab.reinvite("alice", &mut alice, EMERGENCY, &media("alice"));
    lab.dial("bob", Info { flags: EMERGENCY, ..to("chat") }, &media("bob"));
    assert_eq!(signal(&mut lab, "dave", Info { flags: OVER, ..to("chat") }, None).0, 403);
    assert_eq!(signal(&mut lab, "carol", Info { flags: OVER, ..to("chat") }, None).0, 200);
    let expected = [
        "imminent_peril raised alice",
        "imminent_peril superseded alice",
        "emergency raised alice",
        "emergency repeated bob",
        "emergency cancelled alice carol",
    ];
    assert_eq!(logged(&mut lab), expected);
}

#[test]
fn a_timeout_and_the_operator_are_not_taken_for_the_user() {
    let mut lab = watched();
    lab.put_group("chat", json!({"emergency_timeout_ms": 1000}));
    let mut alice = lab.join("alice", "chat");
    lab.reinvite("alice", &mut alice, EMERGENCY, &media("alice"));
    lab.exchange.cancel_condition(&"chat".parse().unwrap(), None, None);
    assert_eq!(logged(&mut lab), ["emergency raised alice", "emergency cancelled alice operator"]);

    lab.dial("bob", Info { flags: EMERGENCY, ..to("chat") }, &media("bob"));
    let raised = lab.exchange.take_alarm_changes().remove(0);
    lab.wait(5000);
    let ended = lab.exchange.take_alarm_changes().remove(0);
    assert_eq!((<&str>::from(ended.action), ended.cancelled_by), ("expired", None));
    assert_eq!((ended.raised_by.as_str(), ended.call.as_str()), ("sip:bob@test", "group:chat"));
    assert_eq!(ended.time.0 - raised.time.0, 1000);
}

#[test]
fn an_alert_is_logged_with_no_call_however_it_ends() {
    let mut lab = watched();
    for user in ["alice", "alice", "bob", "dave", "carol"] {
        assert_eq!(signal(&mut lab, user, alert(true), None).0, 200);
        lab.sent.clear();
    }
    signal(&mut lab, "carol", Info { originated_by: Some(id("alice")), ..alert(false) }, None);
    lab.sent.clear();
    signal(&mut lab, "bob", alert(false), None);
    let chat = "chat".parse().unwrap();
    lab.exchange.cancel_alert(&"dave".parse().unwrap(), &chat);
    lab.exchange.provision(Batch { groups: vec![(chat, None)], ..Batch::default() }).unwrap();
    lab.flush();
    let expected = [
        "alert raised alice",
        "alert repeated alice",
        "alert raised bob",
        "alert raised dave",
        "alert raised carol",
        "alert cancelled alice carol",
        "alert cancelled bob bob",
        "alert cancelled dave operator",
        "alert removed carol",
    ];
    assert_eq!(logged(&mut lab), expected);
}

#[test]
fn a_private_emergency_that_nobody_answers_is_logged() {
    let mut lab = watched();
    let request = Info { flags: EMERGENCY, session_type: Some("private".into()), ..to("bob") };
    lab.dial("alice", request, &media("alice"));
    let invite = lab.expect("bob", "INVITE");
    lab.respond(&invite, 603);
    assert_eq!(logged(&mut lab), ["emergency raised alice", "emergency call_ended alice"]);
}
