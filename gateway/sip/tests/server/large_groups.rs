//! Work for a large group is done a slice at a time, and comes to the same.

use floorcast_core::directory::Batch;
use floorcast_core::exchange::{Attempt, Output, Target, Ticket};
use serde_json::{Value, json};

use crate::lab::*;

const MEMBERS: usize = 80;

fn user(number: usize) -> String {
    format!("u{number}")
}

fn register(lab: &mut Lab, user: &str) {
    lab.put_user(user, json!({}));
    let register = lab.approach(user, user).request("REGISTER");
    assert_eq!(lab.ask(user, register).status(), 200);
}

/// Half of the users are in the call of `north`, and half in that of `south`.
fn two_calls() -> Lab {
    let mut lab = Lab::new();
    (0..MEMBERS).for_each(|number| register(&mut lab, &user(number)));
    for (group, half) in [("north", 0..MEMBERS / 2), ("south", MEMBERS / 2..MEMBERS)] {
        let members = Vec::from_iter(half.clone().map(|number| id(&user(number))));
        lab.put_group(group, json!({"members": members}));
        half.for_each(|number| _ = lab.join(&user(number), group));
    }
    lab
}

fn swap_in(lab: &mut Lab, name: &str, group: Value) -> Ticket {
    let groups = vec![(name.parse().unwrap(), serde_json::from_value(group).unwrap())];
    let mut draft = lab.exchange.directory().draft();
    draft.apply(Batch { groups, ..Batch::default() }).unwrap();
    let (revision, changes) = draft.finish();
    lab.exchange.adopt(revision, changes).unwrap()
}

fn size(lab: &mut Lab, group: &str) -> usize {
    let now = lab.now;
    lab.exchange.board().call(&format!("group:{group}"), now).map_or(0, |call| call.leg_count)
}

fn both() -> Value {
    json!({"id": id("both"), "regroups": [id("north"), id("south")]})
}

#[test]
fn regrouping_moves_a_few_at_a_time_and_keeps_everybody_and_the_talker() {
    let mut lab = two_calls();
    let talker = format!("u0:{}", lab.exchange.sessions_of_user(&"u0".parse().unwrap())[0]);
    let (now, rank) = (lab.now, floorcast_core::floor::Rank::HIGHEST);
    lab.exchange.board().request("group:north", &talker, rank, now).unwrap();
    for (group, to, count) in [(both(), "both", MEMBERS), (Value::Null, "north", MEMBERS / 2)] {
        let (ticket, mut before) = (swap_in(&mut lab, "both", group), 0);
        while !lab.exchange.is_reconciled(ticket) {
            let after = size(&mut lab, to);
            assert!(after - before <= 32, "{before} to {after}");
            before = after;
            lab.wait(1);
        }
        assert_eq!((size(&mut lab, to), lab.exchange.session_count()), (count, MEMBERS));
        let now = lab.now;
        let call = lab.exchange.board().call(&format!("group:{to}"), now).unwrap();
        assert_eq!(call.floor.talkers[0].leg.as_str(), talker);
    }
    assert_eq!(size(&mut lab, "south"), MEMBERS / 2);
}

#[test]
fn a_restart_finishes_what_a_change_of_the_directory_had_begun() {
    let few = json!({"id": id("north"), "members": [id("u0"), id("u1")]});
    for (name, group, count) in [("both", both(), MEMBERS), ("north", few, 2)] {
        let mut lab = two_calls();
        let ticket = swap_in(&mut lab, name, group);
        lab.wait(0);
        assert!(!lab.exchange.is_reconciled(ticket) && size(&mut lab, name) != count);
        assert_eq!(size(&mut lab.restarted(), name), count);
    }
}

/// All are affiliated to the pre-arranged group `all`.
fn affiliated(min_answers: usize) -> Lab {
    let mut lab = Lab::new();
    let members = Vec::from_iter((0..MEMBERS).map(|number| id(&user(number))));
    lab.put_group(
        "all",
        json!({"model": "prearranged", "members": members, "min_answers": min_answers}),
    );
    for user in (0..MEMBERS).map(user) {
        register(&mut lab, &user);
        let (user, all) = (user.parse().unwrap(), "all".parse().unwrap());
        lab.exchange.change_affiliation(&user, &all, true).unwrap();
    }
    lab
}

#[test]
fn a_call_invites_each_affiliated_member_once() {
    let mut lab = affiliated(1);
    lab.dial("u40", to("all"), &media("u40"));
    lab.wait(20);
    for number in 0..MEMBERS {
        assert_eq!(lab.exchange.sessions_of_user(&user(number).parse().unwrap()).len(), 1);
    }
}

fn is_in_a_call(lab: &Lab, number: usize) -> bool {
    let sessions = lab.exchange.sessions_of_user(&user(number).parse().unwrap());
    matches!(sessions[..], [only] if lab.exchange.context(only).is_some())
}

/// The call of `north` has just reached its longest duration.
fn an_ending_call() -> Lab {
    let mut lab = two_calls();
    let members = Vec::from_iter((0..MEMBERS / 2).map(|number| id(&user(number))));
    lab.put_group("north", json!({"members": members, "max_duration_ms": 1000}));
    lab.sent.clear();
    while size(&mut lab, "north") == MEMBERS / 2 {
        lab.wait(1);
    }
    assert!(size(&mut lab, "north") >= 20, "they were not released a few at a time");
    lab
}

#[test]
fn a_large_call_is_released_a_few_at_a_time_and_across_a_restart() {
    let mut lab = an_ending_call();
    let mut restarted = lab.restarted();
    lab.wait(20);
    assert_eq!(lab.sent.iter().filter(|(_, own)| own.method() == "BYE").count(), MEMBERS / 2);
    for lab in [&mut lab, &mut restarted] {
        assert_eq!(lab.exchange.board().size_of("group:north"), None);
        assert_eq!(lab.exchange.session_count(), MEMBERS / 2);
    }
}

#[test]
fn an_operator_who_removes_a_large_call_stops_its_talker_at_once() {
    let (mut lab, north) = (two_calls(), "group:north".parse().unwrap());
    let talker = format!("u39:{}", lab.exchange.sessions_of_user(&"u39".parse().unwrap())[0]);
    let (now, rank) = (lab.now, floorcast_core::floor::Rank::HIGHEST);
    lab.exchange.board().request("group:north", &talker, rank, now).unwrap();
    lab.exchange.remove_call(&north).unwrap();
    let call = lab.exchange.board().call("group:north", now).unwrap();
    assert_eq!((call.leg_count, call.floor.talkers.len()), (MEMBERS / 2 - 1, 0));
    lab.wait(20);
    assert!(!lab.exchange.is_ending(&north) && lab.exchange.remove_call(&north).is_err());
    assert_eq!(lab.exchange.session_count(), MEMBERS / 2);
}

#[test]
fn an_emergency_call_does_not_wait_for_the_release_of_the_call_before_it() {
    let mut lab = an_ending_call();
    let attempt =
        Attempt { target: Target::Group(id("north"), None), flags: EMERGENCY, broadcast: false };
    let caller = lab.exchange.call(&"u39".parse().unwrap(), None, media("u39"), attempt).unwrap();
    let mut outputs = std::iter::from_fn(|| lab.exchange.poll_output());
    assert!(outputs.any(|own| matches!(own, Output::Answer { session, .. } if session == caller)));
    lab.wait(30);
    // Each has left the old call, and is invited to the new.
    assert!((0..MEMBERS / 2).all(|number| is_in_a_call(&lab, number)));
    assert_eq!(size(&mut lab, "north"), 1);
}

fn request_floor(lab: &mut Lab, user: &str) -> Result<(), floorcast_core::Error> {
    let leg = format!("{user}:{}", lab.exchange.sessions_of_user(&user.parse().unwrap())[0]);
    let (now, rank) = (lab.now, floorcast_core::floor::Rank::HIGHEST);
    lab.exchange.board().request("group:north", &leg, rank, now)
}

#[test]
fn those_left_in_an_ended_call_neither_talk_nor_have_a_part_in_the_next() {
    let mut lab = an_ending_call();
    assert!(request_floor(&mut lab, "u37").unwrap_err().to_string().contains("denied"));
    for user in ["u0", "u1"] {
        let target = Target::Group(id("north"), None);
        let attempt = Attempt { target, flags: Default::default(), broadcast: false };
        lab.exchange.call(&user.parse().unwrap(), None, media(user), attempt).unwrap();
    }
    // New media do not bring one back.
    let old = lab.exchange.sessions_of_user(&"u36".parse().unwrap())[0];
    let moved = floorcast_core::exchange::Media { ssrc: Some(7), ..media("u36") };
    lab.exchange.modify(old, Some(moved), Default::default()).unwrap();
    for user in ["u0", "u36", "u37"] {
        lab.datagrams(user);
    }
    request_floor(&mut lab, "u1").unwrap();
    assert_eq!(["u0", "u36", "u37"].map(|user| lab.heard(user).is_some()), [true, false, false]);
    assert!(request_floor(&mut lab, "u37").unwrap_err().to_string().contains("receive only"));
}

#[test]
fn a_large_change_reaches_talkers_first_then_listeners_and_idle_users_last() {
    let mut lab = two_calls();
    let batch = |enabled: bool| {
        let names = (0..5000).map(|number| format!("idle{number}")).chain((0..40).map(user));
        let entry = |name: String| {
            let user = serde_json::from_value(json!({"id": id(&name), "enabled": enabled}));
            (name.parse().unwrap(), Some(user.unwrap()))
        };
        Batch { users: names.map(entry).collect(), ..Batch::default() }
    };
    lab.provision(batch(true));
    request_floor(&mut lab, "u9").unwrap();
    let mut draft = lab.exchange.directory().draft();
    draft.apply(batch(false)).unwrap();
    let (revision, changes) = draft.finish();
    let ticket = lab.exchange.adopt(revision, changes).unwrap();
    assert!(lab.talkers("group:north").is_empty() && size(&mut lab, "north") > 20);
    lab.wait(15);
    assert_eq!((size(&mut lab, "north"), size(&mut lab, "south")), (0, MEMBERS / 2));
    assert!(!lab.exchange.is_reconciled(ticket));
}

#[test]
fn all_who_answered_before_a_call_started_are_seated() {
    let mut lab = affiliated(MEMBERS - 1);
    lab.dial("u40", to("all"), &media("u40"));
    lab.wait(20);
    let invitations = std::mem::take(&mut lab.sent)
        .into_iter()
        .filter(|(_, own)| own.method() == "INVITE" && own.status() == 0);
    for (_, invite) in invitations {
        assert_eq!(size(&mut lab, "all"), 0);
        lab.sent.clear();
        lab.input(floorcast_sip::Input::Response(
            invite
                .response(200)
                .tagged("theirs")
                .with("Contact", "<sip:192.0.2.9>")
                .containing([sdp(&media("u0"))]),
        ));
    }
    assert_eq!(size(&mut lab, "all"), MEMBERS);
}
