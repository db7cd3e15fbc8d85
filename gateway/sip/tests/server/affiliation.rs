//! TS 23.179, 10.3.

use floorcast_sip::Dialog;
use serde_json::json;

use crate::lab::*;

fn groups(lab: &Lab, user: &str) -> Vec<String> {
    lab.exchange.affiliations_of(&user.parse().unwrap()).map(ToString::to_string).collect()
}

fn subscribe(lab: &mut Lab, user: &str, subject: &str) -> (Dialog, u16) {
    let mut dialog = lab.approach(user, "mcptt");
    let request = dialog.request("SUBSCRIBE").with("Event", "presence").with("Expires", 600);
    let response = lab.ask(user, request.containing([to(subject).write()]));
    dialog.confirm(&response, &[]);
    (dialog, response.status())
}

#[track_caller]
fn is_told(lab: &mut Lab, user: &str, state: &str, groups: &[&str]) {
    let notify = lab.expect(user, "NOTIFY");
    assert!(notify.header("Subscription-State").unwrap().starts_with(state), "{notify:?}");
    assert_eq!(
        content(&notify).presence.unwrap().groups,
        groups.iter().map(|own| id(own)).collect::<Vec<_>>()
    );
}

#[test]
fn each_publication_is_the_whole_set_and_subscribers_follow() {
    let mut lab = Lab::new();
    let (mut dialog, _) = subscribe(&mut lab, "alice", "alice");
    is_told(&mut lab, "alice", "active", &[]);
    lab.publish("alice", &["chat", "team"]);
    is_told(&mut lab, "alice", "active", &["chat", "team"]);
    lab.publish("alice", &["team"]);
    is_told(&mut lab, "alice", "active", &["team"]);
    lab.join("alice", "chat");
    is_told(&mut lab, "alice", "active", &["chat", "team"]);
    assert_eq!(
        lab.ask("alice", dialog.request("SUBSCRIBE").with("Event", "presence").with("Expires", 0))
            .status(),
        200
    );
    is_told(&mut lab, "alice", "terminated", &["chat", "team"]);
    lab.is_quiet();
}

#[test]
fn publications_and_subscriptions_expire_unless_refreshed() {
    let mut lab = Lab::new();
    let request = lab.publication("alice", "alice", &["chat"]).with("Expires", 60);
    let tag = lab.ask("alice", request).header("SIP-ETag").unwrap().to_owned();
    lab.wait(50_000);
    let refresh = lab.approach("alice", "mcptt").request("PUBLISH").with("Event", "presence");
    assert_eq!(
        lab.ask("alice", refresh.with("SIP-If-Match", tag).with("Expires", 60)).status(),
        200
    );
    lab.wait(50_000);
    subscribe(&mut lab, "alice", "alice");
    is_told(&mut lab, "alice", "active", &["chat"]);
    lab.wait(600_000);
    is_told(&mut lab, "alice", "active", &[]);
    is_told(&mut lab, "alice", "terminated", &[]);
    lab.is_empty();
}

#[test]
fn the_limit_changes_nothing_and_a_wrong_group_costs_only_itself() {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"max_affiliations": 1}));
    assert_eq!(lab.publish("eve", &["chat"]), (403, Some(116)));
    assert_eq!(lab.publish("alice", &["chat", "nothing"]), (200, Some(113)));
    assert_eq!(lab.publish("alice", &["chat", "team"]), (486, Some(102)));
    assert_eq!(groups(&lab, "alice"), ["chat"]);
}

#[test]
fn configured_groups_hold_from_the_start_and_return_at_log_on() {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"affiliations": [id("team"), id("later")]}));
    assert_eq!(groups(&lab, "alice"), ["team"]);
    lab.put_group("later", json!({}));
    assert_eq!(groups(&lab, "alice"), ["later", "team"]);
    lab.publish("alice", &["chat"]);
    assert_eq!(groups(&lab.restarted(), "alice"), ["chat"]);
    let log_on = lab.approach("alice", "mcptt").request("PUBLISH").with("Event", "poc-settings");
    assert_eq!(lab.ask("alice", log_on).status(), 200);
    assert_eq!(groups(&lab, "alice"), ["chat", "later", "team"]);
}

#[test]
fn only_a_dispatcher_sees_and_changes_others_and_deaffiliating_leaves_the_call() {
    let mut lab = Lab::new();
    lab.put_user("carol", json!({"dispatcher": true}));
    lab.join("alice", "chat");
    assert_eq!(
        (subscribe(&mut lab, "bob", "alice").1, subscribe(&mut lab, "carol", "alice").1),
        (403, 200)
    );
    is_told(&mut lab, "carol", "active", &["chat"]);
    for (user, status) in [("bob", 403), ("carol", 200)] {
        let request = lab.publication(user, "alice", &["team"]);
        assert_eq!(lab.ask(user, request).status(), status);
    }
    is_told(&mut lab, "carol", "active", &["team"]);
    assert!(lab.expect("alice", "BYE").header("Reason").unwrap().contains("120"));
    assert_eq!(lab.size("group:chat"), None);
}
