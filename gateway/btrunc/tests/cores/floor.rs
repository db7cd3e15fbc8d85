//! The flows of floor management and late entry.

use floorcast_core::floor::{Level, Rank};
use floorcast_wire::floor::RevokeCause;
use serde_json::json;

use crate::net::{G, Net, V, W, name};

const ASKED: &str = "v>h INVITE pttrequest, h>g INVITE pttrequest";

#[test]
fn a_request_is_granted() {
    let mut net = Net::new(json!({}));
    assert_eq!(net.speak("101"), "");
    net.press("101", 0);
    let granted = "g>h 200 pttaccept, h>v 200 pttaccept, v>h ACK, h>g ACK";
    assert_eq!(net.signalled("INVITE ACK"), format!("{ASKED}, {granted}"));
    let told = net.signalled("INFO");
    assert!(
        ["g>v INFO pttinfo;UDN=101", "g>w INFO pttinfo;UDN=101"]
            .iter()
            .all(|own| told.contains(own))
    );
    assert_eq!(net.heard("101"), "Granted");
    assert_eq!(["102", "201", "301"].map(|user| net.heard(user)), ["Taken tel:101"; 3]);
    assert_eq!(net.speak("101"), "102 201 301");
}

#[test]
fn a_request_is_refused() {
    let mut net = Net::new(json!({}));
    net.press("301", 0);
    net.forget();
    net.press("101", 0);
    let refused = "g>h 486 pttreject;cause=1, h>v 486 pttreject;cause=1";
    assert_eq!(net.signalled("INVITE"), format!("{ASKED}, {refused}"));
    assert_eq!(
        [net.heard("101"), net.speak("101"), net.speak("301")],
        ["Deny 1", "", "101 102 201"]
    );
    net.release("301");
    net.press("101", 0);
    assert_eq!(net.heard("101"), "Idle, Granted");
}

fn queued() -> Net {
    let mut net = Net::new(json!({}));
    net.join("101", V, json!({"queueing": true}));
    net.press("301", 0);
    net.forget();
    net.press("101", 0);
    assert_eq!(net.signalled("INVITE"), format!("{ASKED}, g>h 200 pttwaiting, h>v 200 pttwaiting"));
    assert_eq!([net.heard("101"), net.speak("101")], ["Position 1", ""]);
    net
}

#[test]
fn a_request_is_queued_and_then_granted() {
    let mut net = queued();
    net.release("301");
    assert_eq!(
        net.signalled("INVITE"),
        "g>h INVITE pttaccept, h>v INVITE pttaccept, v>h 200, h>g 200"
    );
    assert!(net.heard("101").ends_with("Granted"));
    assert_eq!(net.speak("101"), "102 201 301");
}

#[test]
fn the_user_releases() {
    let mut net = Net::new(json!({}));
    net.press("101", 0);
    net.forget();
    net.release("101");
    let released = "v>h INVITE pttreleasefloor, h>g INVITE pttreleasefloor, g>h 200, h>v 200";
    assert_eq!(net.signalled("INVITE"), released);
    assert_eq!(["101", "102", "201", "301"].map(|user| net.heard(user)), ["Idle"; 4]);
    net.wait(3000);
    assert_eq!(net.speak("101"), "");

    let dialog = |net: &Net| {
        net.log.iter().find(|own| own.2.method() == "INVITE").unwrap().2.tag("To").is_some()
    };
    net.press("101", 0);
    assert!(dialog(&net), "the next request is a re-INVITE");
    net.release("101");
    net.wait(31_000);
    assert_eq!(net.signalled("BYE"), "v>h BYE, h>g BYE, g>h 200, h>v 200");
}

#[test]
fn the_user_leaves_the_queue() {
    let mut net = queued();
    net.release("101");
    net.release("301");
    assert_eq!([net.talkers(G), net.talkers(V)], ["", ""]);
}

#[test]
fn the_network_releases_with_a_cause() {
    let mut net = Net::new(json!({}));
    net.press("101", 0);
    net.forget();
    net.cores[G].board.revoke("c", None, RevokeCause::BY_ANOTHER_CLIENT, true, net.now).unwrap();
    net.settle();
    let told =
        "g>h INVITE pttreleasefloor;cause=7, h>v INVITE pttreleasefloor;cause=7, v>h 200, h>g 200";
    assert_eq!(net.signalled("INVITE"), told);
    assert_eq!(
        [net.heard("101"), net.heard("201"), net.speak("101")],
        ["Revoke 7, Idle", "Idle", ""]
    );
}

#[test]
fn the_network_cancels_a_queued_request() {
    let mut net = queued();
    net.cores[G].board.cancel("c", None, net.now).unwrap();
    net.settle();
    assert!(net.signalled("INVITE").starts_with("g>h INVITE pttreleasefloor;cause=255"));
    assert_eq!(net.heard("101"), "Position 254");
}

#[test]
fn the_network_releases_a_silent_talker() {
    let mut net = Net::new(json!({"t1_ms": 500}));
    net.press("101", 0);
    net.wait(600);
    assert_eq!(net.heard("101"), "Granted, Revoke 255, Idle");
}

#[test]
fn a_user_pre_empts_across_three_cores() {
    let mut net = Net::new(json!({}));
    net.press("201", 1);
    net.forget();
    net.press("101", 5);
    let released = "g>w INVITE pttreleasefloor;cause=4, w>g 200";
    assert_eq!(
        net.signalled("INVITE"),
        format!("{ASKED}, {released}, g>h 200 pttaccept, h>v 200 pttaccept")
    );
    assert_eq!([net.heard("201"), net.heard("101")], ["Revoke 4, Taken tel:101", "Granted"]);
    assert_eq!([net.speak("201"), net.speak("101")], ["", "102 201 301"]);
}

#[test]
fn a_user_pre_empts_another_of_the_same_core() {
    let mut net = Net::new(json!({}));
    net.press("102", 1);
    net.press("101", 5);
    assert_eq!(net.heard("102"), "Granted, Revoke 4, Taken tel:101");
    assert_eq!([net.speak("102"), net.speak("101")], ["", "102 201 301"]);
}

#[test]
fn a_cores_part_bounds_its_users() {
    let mut net = Net::new(json!({}));
    net.add_core("v", json!({}));
    net.join("101", V, json!({"level": "emergency"}));
    net.join("201", W, json!({"level": "emergency"}));
    net.press("301", 1);
    for (user, core, talker) in [("101", V, "tel:301"), ("201", W, "tel:201")] {
        net.cores[core].board.request("c", user, Rank::HIGHEST, net.now).unwrap();
        net.wait(4000);
        assert_eq!(net.talkers(G), talker);
    }
    assert_eq!(
        net.cores[V].board.call("c", net.now).unwrap().floor.talkers[0].rank.level,
        Level::Emergency
    );
}

#[test]
fn floor_status_names_an_mcptt_user_by_number() {
    let mut net = Net::new(json!({}));
    net.join("302", G, json!({"user": "sip:alice@example.org"}));
    net.cores[G]
        .tcf
        .put_user(&name("777"), crate::net::from(json!({"id": "sip:alice@example.org"})))
        .unwrap();
    net.press("302", 0);
    assert!(net.signalled("INFO").contains("g>v INFO pttinfo;UDN=777"));
    net.release("302");
    assert_eq!(net.heard("101"), "Taken tel:777, Idle");
}

#[test]
fn a_core_enters_late() {
    let mut net = Net::apart(json!({}));
    net.add_core("w", json!({}));
    net.press("201", 0);
    net.forget();
    net.add_core("v", json!({"user": "101"}));
    let invited = "g>h INVITE pttcall;UDN=101, h>v INVITE pttcall;UDN=101, v>h 200, h>g 200, g>h ACK, h>v ACK";
    assert_eq!(net.signalled("INVITE ACK"), invited);
    assert_eq!(
        net.signalled("INFO"),
        "g>h INFO pttinfo;UDN=201, h>v INFO pttinfo;UDN=201, v>h 200, h>g 200"
    );
    assert_eq!([net.heard("101"), net.speak("201")], ["Taken tel:201", "101 102 301"]);

    net.desk(G).set_core(&name("900"), &name("v"), None).unwrap();
    net.settle();
    assert_eq!(net.signalled("BYE"), "g>h BYE, h>v BYE, v>h 200, h>g 200");
    assert_eq!([net.heard("101"), net.speak("201")], ["Idle", "301"]);
}
