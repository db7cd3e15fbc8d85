//! Partner systems (TS 23.179, 10.9.1.4), chains, and who may be a trunk.

use floorcast_core::Error;
use floorcast_wire::beat::Beat;
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::net::{Net, ip};

#[test]
fn a_partner_that_forwards_shares_the_primarys_queue() {
    let mut net = Net::tree(&[0], json!({}), json!({}), &["0a", "0b", "1c", "1d"]);
    ["0a", "1c", "0b", "1d"].into_iter().for_each(|user| net.press(user, 0));
    assert_eq!(net.listed(0, "queue"), "sip:1c sip:0b sip:1d");
    assert_eq!(net.heard("1d"), "Taken sip:0a, QueuePositionInfo 3");
    net.release("1c");
    assert_eq!(net.heard("1d"), "QueuePositionInfo 2");
    net.release("0a");
    net.release("0b");
    assert_eq!(net.speak("1d"), "0a 0b 1c");
}

#[test]
fn a_partner_that_filters_sends_only_its_best_request() {
    let users = ["0a", "1b", "1c", "1d"];
    let mut net = Net::tree(&[0], json!({"t3_ms": 0}), json!({"requests": "filter"}), &users);
    net.join("1e", json!({}));
    net.press("1b", 1);
    net.forget();
    net.press("1c", 1);
    net.press("1e", 0);
    assert_eq!([net.heard("1c"), net.heard("1e")], ["QueuePositionInfo 1", "Deny 1"]);
    assert!(net.sent(1, 0, Kind::Request).is_empty());
    net.press("1d", 2);
    assert_eq!([net.listed(0, "talkers"), net.listed(0, "queue")], ["sip:1d", ""]);
    net.release("1d");
    assert_eq!(net.speak("1c"), "0a 1b 1d 1e");
}

#[test]
fn withheld_identities_stay_with_the_partner() {
    let withheld = json!({"withhold_identities": true});
    let mut net = Net::tree(&[0], json!({}), withheld, &["0a", "1b", "1c"]);
    net.press("1b", 0);
    net.press("1c", 0);
    assert_eq!(net.heard("0a"), "Taken sip:site1");
    assert_eq!(net.heard("1c"), "Taken sip:1b, QueuePositionInfo 1");
    net.release("1b");
    assert_eq!(net.speak("1c"), "0a 1b");
    let at_primary: Vec<_> = net.events.iter().filter(|(site, _)| *site == 0).collect();
    assert!(!format!("{:?} {at_primary:?} {}", net.carried, net.view(0)).contains("sip:1"));
}

#[test]
fn a_chain_of_three_shares_one_floor() {
    let mut net = Net::tree(&[0, 1], json!({"t3_ms": 0}), json!({}), &["0a", "1b", "2c", "2d"]);
    net.press("2c", 0);
    assert_eq!(net.sent(1, 0, Kind::Request)[0].track_info().unwrap().references.len(), 2);
    assert_eq!([net.heard("0a"), net.heard("1b"), net.heard("2d")], ["Taken sip:2c"; 3]);
    assert_eq!(net.speak("2c"), "0a 1b 2d");
    net.press("2d", 0);
    net.press("1b", 5);
    assert_eq!(net.heard("2c"), "Granted 30s, Revoke 4, Taken sip:1b");
    assert_eq!([net.speak("2c"), net.speak("1b")], ["", "0a 2c 2d"]);
    net.release("1b");
    assert_eq!(net.speak("2d"), "0a 1b 2c");
}

#[test]
fn several_talkers_share_a_trunk() {
    let mut net =
        Net::tree(&[0, 0], json!({"max_talkers": 3}), json!({}), &["0a", "1b", "1c", "2d"]);
    ["1b", "0a", "1c"].into_iter().for_each(|user| net.press(user, 0));
    assert_eq!([net.speak("1b"), net.speak("1c")], ["0a 1c 2d", "0a 1b 2d"]);
    net.release("1b");
    net.wait(2000);
    assert_eq!([net.speak("1b"), net.speak("1c")], ["", "0a 1b 2d"]);
    assert_eq!([0, 1, 2].map(|site| net.listed(site, "talkers")), ["sip:0a sip:1c"; 3]);
}

#[test]
fn a_dual_floor_spans_a_trunk() {
    for (first, second) in [("0a", "1b"), ("1b", "0a"), ("1b", "1c")] {
        let mut net = Net::tree(&[0], json!({"override": "dual"}), json!({}), &["0a", "1b", "1c"]);
        net.press(first, 0);
        net.press(second, 5);
        net.wait(1000);
        assert!(net.speak(first).contains(second) && net.speak(second).contains(first));
        net.release(second);
        net.wait(1000);
        assert_eq!([0, 1].map(|site| net.listed(site, "talkers")), [&*format!("sip:{first}"); 2]);
    }
}

#[test]
fn a_loop_is_refused_until_it_is_broken() {
    for parents in [&[0][..], &[0, 1]] {
        let mut net = Net::tree(parents, json!({}), json!({}), &["0a", "1b"]);
        net.link(0, parents.len(), &json!({"local_fallback": true}), &json!({}));
        net.wait(3000);
        assert!((0..=parents.len()).all(|site| net.state(site) == "looped"));
        net.forget();
        net.press("1b", 0);
        assert_eq!([net.heard("1b"), net.speak("1b")], ["Deny 6", ""]);
        net.put_call(0, json!({"upstream": null})).unwrap();
        net.wait(3000);
        net.press("1b", 0);
        assert_eq!(net.speak("1b"), "0a");
    }
}

#[test]
fn a_trunk_is_held_to_its_legs_priority() {
    let mut net = Net::new(2, json!({}));
    net.link(1, 0, &json!({}), &json!({"priority": 2}));
    ["0a", "1b"].into_iter().for_each(|user| net.join(user, json!({"priority": 9})));
    net.press("0a", 2);
    net.press("1b", 9);
    assert_eq!(net.speak("0a"), "1b");
    assert!(net.heard("1b").ends_with("Deny 1"));
}

#[test]
fn only_a_peer_becomes_a_trunk() {
    let mut net = Net::new(2, json!({}));
    net.sites[0].restrict_trunks(|host| host == ip(1));
    net.link(1, 0, &json!({}), &json!({}));
    net.join("0a", json!({}));
    net.post("0a", Beat::default().encode(1));
    net.wait(100);
    assert_eq!(net.view(0)["trunk_legs"], json!([{"leg": "site1", "state": "up"}]));

    let stranger = json!({"media": "203.0.113.1:2", "floor": "203.0.113.1:4"});
    let refused = net.put_call(0, json!({"upstream": stranger}));
    assert!(matches!(refused, Err(Error::Invalid { field: "upstream.media", .. })));
    let stranger = json!({"media": "203.0.113.1:2", "floor": "203.0.113.1:4", "trunk": "on"});
    assert!(matches!(net.put_leg(0, "x", stranger), Err(Error::Invalid { field: "media", .. })));
}

#[test]
fn a_server_that_knows_no_trunks_still_leaves_one_talker() {
    let mut net = Net::new(2, json!({}));
    net.link(1, 0, &json!({}), &json!({"trunk": "off"}));
    ["0a", "1b", "1c"].into_iter().for_each(|user| net.join(user, json!({})));
    net.wait(10_000);
    net.press("1b", 0);
    assert_eq!((net.state(1), net.speak("1b")), (json!("up"), "0a 1c".into()));
    net.press("1c", 0);
    assert_eq!([net.speak("1b"), net.speak("1c")], ["0a 1c", ""]);
}

#[test]
fn one_members_flood_does_not_fill_the_trunk() {
    let mut net = Net::tree(&[0], json!({"queue_depth": 0}), json!({}), &["0a", "1b"]);
    net.press("0a", 0);
    for _ in 0..200 {
        net.post("1b", net.request("1b", 0).encode());
        net.wait(10);
    }
    assert!((1..=30).contains(&net.sent(1, 0, Kind::Request).len()));
}

#[test]
fn a_chain_works_for_eight_trunks_and_no_more() {
    let parents: Vec<usize> = (0..9).collect();
    let mut net = Net::tree(&parents, json!({}), json!({}), &["0a", "8b", "9c"]);
    net.wait(6000);
    assert_eq!([net.state(8), net.state(9)], ["up", "looped"]);
    net.forget();
    net.press("9c", 0);
    assert_eq!(net.heard("9c"), "Deny 6");
    net.press("8b", 0);
    net.wait(300);
    assert_eq!(net.speak("8b"), "0a");
}
