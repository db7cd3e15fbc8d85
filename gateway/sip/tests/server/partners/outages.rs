//! Links that fail, and servers that restart.

use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use super::net::*;
use crate::lab::*;

fn chatting(upward: Value) -> Net {
    let mut net = Net::chain(2, upward);
    ["alice", "carol", "eve"].into_iter().for_each(|user| _ = net.join(user, "chat"));
    net.wait(1000);
    net
}

#[test]
fn a_short_cut_keeps_the_session() {
    let mut net = chatting(json!({}));
    net.is_cut = true;
    net.wait(5000);
    assert_eq!(net.press("carol"), Some(Kind::Deny));
    net.is_cut = false;
    net.wait(5000);
    net.talk("carol", &["alice"]);
    assert_eq!((net.began(1, "INVITE"), net.began(0, "INVITE")), (1, 0));
    let count = net.sip.len();
    net.wait(30_000);
    assert_eq!(net.sip.len(), count, "the probes go on");
}

#[test]
fn a_dead_session_is_made_again_with_back_off() {
    for (local_fallback, meanwhile) in [(false, Kind::Deny), (true, Kind::Granted)] {
        let mut net = chatting(json!({"local_fallback": local_fallback}));
        net.join("bob", "chat");
        net.is_dead = true;
        net.wait(40_000);
        assert!((5..=8).contains(&net.began(1, "INVITE")), "{}", net.began(1, "INVITE"));
        assert_eq!(
            [net.press("alice"), net.press("carol")],
            [Some(Kind::Granted), Some(meanwhile)]
        );
        net.is_dead = false;
        net.wait(21_000);
        assert_eq!(net[0].talkers("group:chat"), ["alice"]);
        assert_eq!(net[1].talkers("group:chat"), ["upstream"]);
        net.release("alice");
        net.talk("eve", &["alice", "carol"]);
        net[1].is_quiet();
    }
}

#[test]
fn a_call_starts_without_its_home_only_with_fallback() {
    let mut net = Net::pair();
    net.is_dead = true;
    assert_eq!(net.refusal("carol", to("chat")), (480, None));
    net.is_empty();

    let mut net = Net::chain(2, json!({"local_fallback": true}));
    net.is_cut = true;
    let mut hers = net.dial("carol", to("chat"));
    net.wait(3000);
    net[1].accepted("carol", &mut hers);
    net.join("eve", "chat");
    net.talk("carol", &["eve"]);
    net.is_cut = false;
    net.join("alice", "chat");
    net.talk("carol", &["alice", "eve"]);
}

#[test]
fn a_trunk_outlives_a_restart_at_either_end() {
    for site in [0, 1] {
        let mut net = chatting(json!({}));
        net[site] = net[site].restarted();
        net.wait(1000);
        for user in ["alice", "carol", "eve"] {
            // This plane gives a leg other ports after a restart.
            if let Some(offer) = net.of(user).take(user) {
                net.of(user).accept(user, &offer, &media(user));
            }
        }
        net.talk("carol", &["alice", "eve"]);
        assert_eq!(net.began(1, "INVITE"), 1);
    }
}

#[test]
fn a_home_that_has_lost_its_state_is_called_and_told_again() {
    let mut net = chatting(json!({}));
    net.affiliate(&["eve"], "chat");
    net[1].publish("carol", &["chat", "team"]);
    net.settle();
    let now = net[0].now;
    net[0] = Net::lab(0, 2, &json!({}));
    net[0].now = now;
    net.wait(6000);
    net.join("alice", "chat");
    net.talk("carol", &["alice"]);
    net.wait(60_000);
    assert_eq!(net[0].exchange.affiliated(&"team".parse().unwrap()).len(), 1);
}

#[test]
fn a_home_invites_again_a_partner_that_it_could_not_reach() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "bob", "carol"], "team");
    net.is_dead = true;
    net.dial("alice", to("team"));
    net.pick_up("bob");
    net.wait(2000);
    net.is_dead = false;
    net.wait(3000);
    net.pick_up("carol");
    net.talk("carol", &["alice", "bob"]);
}
