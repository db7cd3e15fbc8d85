//! Dead trunks, restarts, and messages that cross.

use floorcast_sip::Tokens;
use serde_json::json;

use crate::net::{G, H, Net, V, W, from, name};

#[test]
fn a_dead_trunk_loses_the_floor_and_comes_back() {
    let mut net = Net::new(json!({}));
    net.press("101", 0);
    net.wait(20_000);
    assert_eq!(net.speak("101"), "102 201 301");
    net.cut.insert(V);
    net.wait(6100);
    assert_eq!([net.talkers(G), net.heard("101")], ["", "Granted, Revoke 6, Idle"]);
    net.press("101", 0);
    assert_eq!(net.heard("101"), "Deny 6");
    net.press("201", 0);
    net.wait(3000);
    net.cut.clear();
    net.wait(35_000);
    assert_eq!([net.heard("101"), net.speak("201")], ["Taken tel:201", "101 102 301"]);
}

#[test]
fn a_cut_off_core_arbitrates_by_option_and_then_gives_way() {
    let mut net = Net::new(json!({}));
    net.put_group(V, json!({"call": "c", "controller": "g", "local_fallback": true}));
    net.cut.insert(V);
    net.press("101", 0);
    net.press("201", 0);
    assert_eq!(net.speak("101"), "102");
    net.cut.clear();
    net.wait(2100);
    assert_eq!([net.speak("101"), net.speak("201")], ["", "101 102 301"]);
}

#[test]
fn a_dead_home_core_is_passed_by() {
    let mut net = Net::apart(json!({}));
    net.cut.insert(H);
    net.add_core("v", json!({"user": "101"}));
    net.wait(35_000);
    net.press("301", 0);
    assert_eq!(net.speak("301"), "101 102");
}

#[test]
fn every_role_restarts_in_mid_burst() {
    let mut net = Net::new(json!({}));
    net.join("201", W, json!({"queueing": true}));
    net.press("101", 0);
    net.press("201", 0);
    net.forget();
    for core in [G, H, V, W] {
        net.restart(core);
        net.wait(7000);
        assert_eq!(net.speak("101"), "102 201 301");
    }
    assert_eq!(net.signalled("INVITE BYE"), "");
    net.release("101");
    net.wait(1000);
    assert_eq!(net.speak("201"), "101 102 301");
}

#[test]
fn a_request_that_a_restart_interrupts_is_made_again() {
    let mut net = Net::new(json!({}));
    net.begin_press("101", 0);
    net.flying.clear();
    net.restart(V);
    assert_eq!(net.speak("101"), "102 201 301");
}

#[test]
fn trunks_follow_their_calls() {
    let mut net = Net::new(json!({}));
    for core in [G, V] {
        net.cores[core].board.remove_call("c").unwrap();
        net.settle();
        assert_eq!(net.group(V)["trunks"], json!([]));
        net.cores[core]
            .board
            .put_call(&name("c"), from(json!({"group": "tel:900"})), net.now)
            .unwrap();
        net.wait(2100);
        assert_eq!(net.group(V)["trunks"][0]["state"], "up");
    }
}

/// Users press and release at random while their messages overtake each other.
#[test]
fn the_cores_agree_in_whatever_order_messages_come() {
    const USERS: [&str; 4] = ["101", "102", "201", "301"];
    for seed in 0..10_u8 {
        let (mut net, mut dice) = (Net::new(json!({})), Tokens::new(&[seed]));
        let mut roll = |sides: usize| dice.number() as usize % sides;
        net.join("101", V, json!({"queueing": true}));
        net.join("201", W, json!({"queueing": true}));
        for _ in 0..150 {
            match roll(8) {
                0 => net.begin_press(USERS[roll(4)], roll(3) as u8),
                1 => net.begin_release(USERS[roll(4)]),
                _ => {
                    let next = net.flying.remove(roll(net.flying.len().clamp(1, 3)));
                    next.into_iter().for_each(|next| net.deliver(next));
                }
            }
        }
        net.wait(5000);
        let talker = net.talkers(G);
        assert_eq!([net.talkers(V), net.talkers(W)], [&*talker; 2], "seed {seed}");
        for user in USERS {
            assert_eq!(
                net.speak(user).len(),
                if talker.ends_with(user) { 11 } else { 0 },
                "seed {seed}"
            );
        }
        USERS.into_iter().for_each(|user| net.release(user));
        net.wait(1000);
        assert_eq!([G, V, W].map(|core| net.talkers(core)), [""; 3], "seed {seed}");
    }
}
