//! The media function apart from the server (AU 2014415981). Site 0 is the server, which has no
//! client of its own, and sites 1 and 2 are media functions.

use floorcast_wire::floor::{self, Kind, Message, RevokeCause};
use serde_json::{Value, json};

use crate::net::{Net, gist};

fn split(policy: Value) -> Net {
    Net::tree(&[0, 0], policy, json!({}), &["1a", "1b", "2c"])
}

#[test]
fn embodiment_1_the_media_function_relays_a_request_and_its_grant() {
    let mut net = split(json!({"t2_ms": 45_000}));
    assert_eq!(net.speak("1a"), "");
    net.press("1a", 3);
    let [request] = net.sent(1, 0, Kind::Request)[..] else { panic!("{:?}", net.carried) };
    assert_eq!((request.user_id(), request.priority()), (Some("sip:1a"), Some(3)));
    let [granted] = net.sent(0, 1, Kind::Granted)[..] else { panic!("{:?}", net.carried) };
    assert_eq!((granted.user_id(), granted.track_info()), (Some("sip:1a"), request.track_info()));
    let [granted] = &net.messages("1a")[..] else { panic!() };
    assert_eq!((gist(granted), granted.track_info()), ("Granted 45s".into(), None));
    assert_eq!(net.speak("1a"), "1b 2c");
}

#[test]
fn embodiment_2_the_server_alone_decides_by_priority_right_and_queue() {
    let mut net = split(json!({"t3_ms": 0}));
    net.put_call(1, json!({"floor": {"pre_emption": "never", "queue_depth": 0}})).unwrap();
    net.press("1a", 1);
    net.press("2c", 1);
    net.press("1b", 2);
    assert_eq!(net.heard("1a"), "Granted 30s, Revoke 4, Taken sip:1b");
    assert_eq!(
        (net.listed(0, "talkers"), net.listed(0, "queue")),
        ("sip:1b".into(), "sip:2c".into())
    );
    net.release("1b");
    assert_eq!(net.speak("2c"), "1a 1b");

    let trunk = json!(net.sites[0].leg("c", "site1").unwrap().client);
    let ends = json!({"media": trunk["media"], "floor": trunk["floor"], "receive_only": true});
    net.put_leg(0, "site1", ends).unwrap();
    net.forget();
    net.press("1a", 9);
    assert_eq!(net.heard("1a"), "Deny 5");
}

#[test]
fn embodiment_3_a_grant_is_told_to_the_other_members_everywhere() {
    let mut net = split(json!({}));
    net.press("1a", 0);
    assert_eq!([net.heard("1b"), net.heard("2c")], ["Taken sip:1a"; 2]);
    for (site, leg) in [(0, "site1"), (1, "1a"), (2, "upstream")] {
        assert_eq!(net.listed(site, "talkers"), "sip:1a");
        let granted = |(own, event): &(usize, Value)| {
            (*own, &event["event"], &event["leg"], &event["user"])
                == (site, &json!("granted"), &json!(leg), &json!("sip:1a"))
        };
        assert!(net.events.iter().any(granted), "{:?}", net.events);
    }
    net.join("2d", json!({}));
    net.wait(2000);
    assert_eq!([net.heard("2d"), net.heard("2c")], ["Taken sip:1a", ""]);
}

#[test]
fn embodiment_4_the_talker_releases_and_the_server_acknowledges() {
    let mut net = split(json!({}));
    net.press("1a", 0);
    net.forget();
    net.send("1a", Message::new(Kind::Release, 0).wanting_ack(true));
    assert_eq!(net.sent(1, 0, Kind::Release)[0].user_id(), Some("sip:1a"));
    assert_eq!(net.sent(0, 1, Kind::Ack).len(), 1);
    assert_eq!([net.heard("1a"), net.heard("1b"), net.heard("2c")], ["Ack, Idle", "Idle", "Idle"]);
    net.wait(200);
    assert_eq!(net.speak("1a"), "");
}

#[test]
fn embodiment_5_the_server_takes_the_floor_away() {
    let mut net = split(json!({"t3_ms": 500}));
    net.press("1a", 0);
    net.forget();
    net.sites[0].revoke("c", Some("site1"), RevokeCause::NO_RESOURCES, true, net.now).unwrap();
    net.wait(200);
    assert_eq!(net.sent(0, 1, Kind::Revoke)[0].user_id(), Some("sip:1a"));
    assert_eq!([net.heard("1a"), net.speak("1a")], ["Revoke 6", "1b 2c"]);
    net.wait(500);
    assert_eq!([net.heard("1a"), net.heard("2c"), net.speak("1a")], ["Idle", "Idle", ""]);
}

#[test]
fn embodiment_6_the_talker_is_told_the_time_that_is_left() {
    let mut net = split(json!({"t2_ms": 90_000, "warning_ms": 60_000}));
    net.press("1a", 0);
    net.speak("1a");
    net.wait(30_100);
    assert_eq!(net.heard("1a"), "Granted 90s, Granted 60s");
    net.wait(59_000);
    assert_eq!(net.speak("1a"), "1b 2c");
    net.wait(1000);
    assert_eq!(net.heard("1a"), "Revoke 2");
}

#[test]
fn embodiment_7_a_denial_comes_with_its_cause() {
    let mut net = split(json!({"queue_depth": 1}));
    net.join("2d", json!({}));
    net.press("1a", 0);
    net.press("1b", 0);
    net.forget();
    net.press("2c", 0);
    net.press("2d", 0);
    assert_eq!([net.heard("2c"), net.heard("2d")], ["Deny 7", "Deny 1"]);
    assert_eq!(net.sent(0, 2, Kind::Deny)[1].user_id(), Some("sip:2d"));
    assert_eq!([net.speak("2d"), net.listed(2, "queue")], ["", ""]);
}

/// What a site's bearer carries of a burst by `1a`.
fn multicast_at(site: usize) -> Vec<String> {
    let mut net = split(json!({}));
    let bearer = json!({"tmgi": "00000199f907", "multicast": "232.0.0.1", "media_port": 5000, "floor_port": 5002});
    let (name, bearer) = ("cell".parse().unwrap(), serde_json::from_value(bearer).unwrap());
    net.sites[site].put_bearer("c", &name, bearer, net.now).unwrap();
    net.press("1a", 0);
    net.release("1a");
    let carried = net.sites[site].plane().multicast.take().unwrap();
    carried.iter().flat_map(|own| floor::messages(own)).flatten().map(|own| gist(&own)).collect()
}

#[test]
fn embodiment_8_the_server_sends_the_multicast_notices() {
    assert_eq!(multicast_at(0), ["Taken sip:1a", "Idle"]);
}

#[test]
fn embodiment_9_the_media_function_sends_the_multicast_notices() {
    assert_eq!([multicast_at(1), multicast_at(2)], [["Taken sip:1a", "Idle"]; 2]);
}
