//! Work for a large group is done a slice at a time, and comes to the same.

use floorcast_core::directory::Batch;
use floorcast_core::exchange::Ticket;
use serde_json::{Value, json};

use crate::lab::*;

const MEMBERS: usize = 80;

fn user(number: usize) -> String {
    format!("u{number}")
}

/// Half of the users are in the call of `north`, and half in that of `south`.
fn two_calls() -> Lab {
    let mut lab = Lab::new();
    (0..MEMBERS).for_each(|number| lab.put_user(&user(number), json!({})));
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

#[test]
fn a_call_invites_each_affiliated_member_once() {
    let mut lab = Lab::new();
    let members = Vec::from_iter((0..MEMBERS).map(|number| id(&user(number))));
    lab.put_group("all", json!({"model": "prearranged", "members": members}));
    for user in (0..MEMBERS).map(user) {
        lab.put_user(&user, json!({}));
        let register = lab.approach(&user, &user).request("REGISTER");
        assert_eq!(lab.ask(&user, register).status(), 200);
        let (user, all) = (user.parse().unwrap(), "all".parse().unwrap());
        lab.exchange.change_affiliation(&user, &all, true).unwrap();
    }
    lab.dial("u40", to("all"), &media("u40"));
    lab.wait(20);
    for number in 0..MEMBERS {
        assert_eq!(lab.exchange.sessions_of_user(&user(number).parse().unwrap()).len(), 1);
    }
}
