//! Trunks that die and come back.

use serde_json::{Value, json};

use crate::net::Net;

fn pair(upstream: Value) -> Net {
    Net::tree(&[0], json!({}), upstream, &["0a", "0b", "1c", "1d"])
}

#[test]
fn the_talker_of_a_dead_trunk_loses_the_floor_and_the_trunk_comes_back() {
    for cuts in [&[(0, 1), (1, 0)][..], &[(0, 1)], &[(1, 0)]] {
        let mut net = pair(json!({}));
        net.press("1c", 0);
        net.press("0a", 0);
        net.forget();
        net.cuts.extend(cuts);
        net.wait(4000);
        assert_eq!((net.state(1), net.speak("1c")), (json!("down"), String::new()));
        assert!(net.heard("1c").starts_with("Revoke 6"));
        assert_eq!(net.speak("0a"), "0b");
        net.press("1d", 9);
        assert!(net.heard("1d").ends_with("Deny 6"));

        net.cuts.clear();
        net.wait(1000);
        assert_eq!([net.heard("1d"), net.speak("0a")], ["Taken sip:0a", "0b 1c 1d"]);
        let states = net.events.iter().filter(|(site, own)| *site == 1 && own["event"] == "trunk");
        assert_eq!(states.map(|(_, event)| &event["state"]).collect::<Vec<_>>(), ["down", "up"]);
    }
}

#[test]
fn a_short_cut_costs_no_burst() {
    let mut net = pair(json!({}));
    net.press("1c", 0);
    net.cut(0, 1);
    net.wait(1500);
    net.cuts.clear();
    net.wait(4000);
    assert_eq!([net.heard("1c"), net.speak("1c")], ["Granted 30s", "0a 0b 1d"]);
}

fn cut_off_with_a_talker() -> Net {
    let mut net = pair(json!({"local_fallback": true}));
    net.cut(0, 1);
    net.wait(4000);
    net.press("1c", 0);
    net.press("1d", 0);
    assert_eq!((net.state(1), net.speak("1c")), (json!("local"), "1d".into()));
    assert_eq!(net.view(0)["trunk_legs"][0]["state"], "down");
    net
}

#[test]
fn a_cut_off_sites_talker_gives_way_to_the_primarys() {
    let mut net = cut_off_with_a_talker();
    net.press("0a", 0);
    net.cuts.clear();
    net.wait(1000);
    assert_eq!([net.speak("1c"), net.speak("0a")], ["", "0b 1c 1d"]);
    assert_eq!(net.listed(0, "queue"), "sip:1d");
}

#[test]
fn a_cut_off_sites_talker_goes_on_if_the_floor_is_free() {
    let mut net = cut_off_with_a_talker();
    net.cuts.clear();
    net.wait(1000);
    assert_eq!([net.speak("1c"), net.listed(0, "queue")], ["0a 0b 1d", "sip:1d"]);
    assert!(!net.heard("1c").contains("Revoke"));
}

#[test]
fn of_two_sites_that_return_together_one_keeps_its_talker() {
    let mut net =
        Net::tree(&[0, 0], json!({}), json!({"local_fallback": true}), &["1a", "1b", "2c", "2d"]);
    [1, 2].into_iter().for_each(|site| net.cut(0, site));
    net.wait(4000);
    net.press("1a", 0);
    net.press("2c", 0);
    net.cuts.clear();
    net.wait(1000);
    assert_eq!([net.speak("1a"), net.speak("2c")], ["1b 2c 2d", ""]);
}

#[test]
fn removing_a_trunk_or_its_call_leaves_nothing() {
    let mut net = pair(json!({}));
    ["1c", "1d", "0a"].into_iter().for_each(|user| net.press(user, 0));
    net.sites[0].remove_leg("c", "site1", net.now).unwrap();
    assert_eq!([net.listed(0, "talkers"), net.listed(0, "queue")], ["sip:0a", ""]);
    net.wait(10_000);
    net.sites[1].remove_call("c").unwrap();
    assert_eq!((net.sites[1].leg_count(), net.sites[1].next_deadline()), (0, None));
}
