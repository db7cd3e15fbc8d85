//! Temporary groups that are made of groups of two systems (10.4.4.2 and 10.6.2.4.1).

use floorcast_core::directory::Batch;
use serde_json::json;

use super::net::*;
use crate::lab::*;

#[test]
fn a_group_is_merged_with_a_partners_and_split_again_while_both_have_calls() {
    let mut net = Net::pair();
    net[1].put_group("rail", json!({"members": [id("eve")]}));
    for (user, group) in [("alice", "chat"), ("carol", "chat"), ("eve", "rail")] {
        net.join(user, group);
    }
    net[1].put_group("both", json!({"regroups": [id("rail"), id("chat")], "members": []}));
    net.settle();
    net.talk("eve", &["alice", "carol"]);
    net.talk("alice", &["eve", "carol"]);

    net[1].provision(Batch { groups: vec![("both".parse().unwrap(), None)], ..Batch::default() });
    net.settle();
    net[1].datagrams("eve");
    net.talk("alice", &["carol"]);
    assert_eq!(net[1].heard("eve"), None);
    assert_eq!(net.began(1, "INVITE"), 1);
}

#[test]
fn a_partners_call_reaches_a_group_that_is_regrouped_with_its_own() {
    let mut net = Net::pair();
    net[1].put_group("rail", json!({"members": [id("eve")]}));
    net.affiliate(&["eve"], "rail");
    net[1].put_group("both", json!({"regroups": [id("rail"), id("team")], "members": []}));
    net[1].expect("eve", "MESSAGE");
    net.affiliate(&["alice"], "team");
    net.dial("alice", to("team"));
    assert_eq!(content(&net.pick_up("eve").1).info.calling_group, Some(id("both")));
    net.talk("eve", &["alice"]);
}

#[test]
fn a_home_that_regroups_invites_a_partner_to_each_group_that_it_knows() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "carol"], "team");
    net.affiliate(&["eve"], "chat");
    let both = json!({"regroups": [id("chat"), id("team")], "members": [], "model": "prearranged"});
    net[0].put_group("both", both);
    net.dial("alice", to("both"));
    for (user, group) in [("carol", "team"), ("eve", "chat")] {
        assert_eq!(content(&net.pick_up(user).1).info.calling_group, Some(id(group)));
    }
    net.talk("carol", &["alice", "eve"]);
}

#[test]
fn a_temporary_group_has_one_home_at_most() {
    let both = json!({"id": id("both"), "regroups": [id("chat"), id("team")]});
    let groups = vec![("both".parse().unwrap(), Some(serde_json::from_value(both).unwrap()))];
    let fault =
        Net::pair()[1].exchange.provision(Batch { groups, ..Batch::default() }).unwrap_err();
    assert!(fault.error.to_string().contains("one arbiter"), "{fault:?}");
}

#[test]
fn two_systems_regroup_their_own_groups_under_one_id() {
    let mut net = Net::pair();
    net[0].put_group("police", json!({"members": [id("alice")]}));
    net[0].put_group("both", json!({"regroups": [id("police")], "members": [id("site1")]}));
    net[1].put_group("rail", json!({"members": [id("eve")]}));
    net[1].put_group("both", json!({"regroups": [id("rail")], "members": [], "home": id("site0")}));
    net.join("eve", "rail");
    net.join("alice", "police");
    net.talk("eve", &["alice"]);
}
