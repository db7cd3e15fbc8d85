//! A server that is one post of a cluster, or is draining.

use std::net::IpAddr;

use floorcast_core::Homes;
use floorcast_core::ledger::Change;
use floorcast_sip::body::Info;
use serde_json::json;

use crate::lab::*;

const OTHER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));

/// Makes the lab one of two posts. Returns a group that it controls, and one that it does not.
fn share(lab: &mut Lab) -> (String, String) {
    let own = listener().address.ip();
    lab.exchange.rules().homes = Homes { posts: [own, OTHER].into(), own: Some(own) };
    let names = || (0..20).map(|number| format!("g{number}"));
    let [here, there] = [None, Some(OTHER)].map(|post| {
        names().find(|name| lab.exchange.post_of_group(&name.parse().unwrap()) == post).unwrap()
    });
    [&here, &there].into_iter().for_each(|group| lab.put_group(group, json!({})));
    (here, there)
}

#[test]
fn a_call_to_another_posts_group_is_redirected() {
    let mut lab = Lab::new();
    let (here, there) = share(&mut lab);
    lab.join("alice", &here);
    lab.dial("bob", to(&there), &media("bob"));
    let answer = lab.take("bob").unwrap();
    assert_eq!(
        (answer.status(), answer.header("Contact")),
        (302, Some("<sip:mcptt@192.0.2.2:5060>"))
    );
}

#[test]
fn a_group_that_is_regrouped_to_another_post_has_no_call_left_here() {
    let mut lab = Lab::new();
    let (here, there) = share(&mut lab);
    ["alice", "bob"].iter().for_each(|user| _ = lab.join(user, &here));
    lab.put_group("both", json!({"members": [], "regroups": [id(&there), id(&here)]}));
    assert_eq!(lab.exchange.board().call_count(), 0);
    ["alice", "bob"].iter().for_each(|user| _ = lab.expect(user, "BYE"));
    lab.sent.clear();
    assert_eq!(lab.refusal("alice", to(&here)).0, 302);
}

#[test]
fn another_posts_records_make_the_same_directory_and_affiliations() {
    let (mut theirs, mut ours) = (Lab::new(), Lab::new());
    theirs.put_user("eve", json!({"password": "a-password"}));
    theirs.put_group("new", json!({}));
    theirs.put_group("both", json!({"members": [], "regroups": [id("new"), id("chat")]}));
    theirs.join("alice", "new");
    let log_on = theirs.approach("alice", "mcptt").request("PUBLISH").with("Event", "poc-settings");
    theirs.ask("alice", log_on);
    assert!(theirs.records.contains_key("clients/alice"));
    let records = |lab: &Lab, starts: &[&str]| -> Vec<Change> {
        let chosen =
            lab.records.iter().filter(|(key, _)| starts.iter().any(|own| key.starts_with(own)));
        chosen.map(|(key, value)| (key.clone(), Some(value.clone()))).collect()
    };
    assert_eq!(ours.exchange.absorb(&records(&theirs, &["group/both"])), Ok(false));
    let shared = ["user/", "group/", "member/", "affiliation/", "clients/"];
    assert_eq!(ours.exchange.absorb(&records(&theirs, &shared)), Ok(true));
    ours.flush();
    assert_eq!(records(&ours, &shared), records(&theirs, &shared));
    assert!(ours.exchange.affiliated(&"new".parse().unwrap()).contains("alice"));
}

#[test]
fn a_draining_server_takes_only_joins_and_emergencies() {
    let mut lab = Lab::new();
    lab.put_group("other", json!({}));
    lab.join("alice", "chat");
    lab.exchange.set_draining(true);
    lab.join("bob", "chat");
    assert_eq!(lab.refusal("carol", to("other")).0, 503);
    let mut dialog = lab.dial("carol", Info { flags: EMERGENCY, ..to("other") }, &media("carol"));
    lab.accepted("carol", &mut dialog);
}
