//! TS 23.179, 10.4.4.

use floorcast_core::directory::Batch;
use floorcast_core::exchange::Payload;
use floorcast_sip::Message;
use floorcast_sip::body::Regroup;
use floorcast_wire::floor::{Indicator, Kind};
use serde_json::json;

use crate::lab::*;

/// Alice and Bob are in the call of `north`, and Carol and Dave in that of `south`.
fn two_calls() -> Lab {
    let mut lab = Lab::new();
    lab.put_user("eve", json!({"dispatcher": true}));
    lab.put_group(
        "north",
        json!({"members": [id("alice"), id("bob")], "priority": 9, "security_level": 3}),
    );
    lab.put_group(
        "south",
        json!({"members": [id("carol"), id("dave")], "priority": 2, "security_level": 1}),
    );
    USERS
        .iter()
        .zip(["north", "north", "south", "south"])
        .for_each(|(user, group)| _ = lab.join(user, group));
    lab
}

fn regroup(lab: &mut Lab, user: &str, name: &str, parts: &[&str]) -> u16 {
    let regroup = Regroup {
        group: id(name),
        parts: parts.iter().map(|part| id(part)).collect(),
        pattern: None,
    };
    let request = lab.approach(user, "mcptt").request("MESSAGE");
    lab.ask(user, request.containing([regroup.write()])).status()
}

#[test]
fn running_calls_merge_and_split_and_the_talker_goes_on() {
    let mut lab = two_calls();
    lab.press("alice", Indicator::NORMAL);
    assert_eq!(
        (
            regroup(&mut lab, "bob", "both", &["north", "south"]),
            regroup(&mut lab, "eve", "both", &["north", "south"])
        ),
        (403, 200)
    );
    assert_eq!(
        ["both", "north", "south"].map(|group| lab.size(&format!("group:{group}"))),
        [Some(4), None, None]
    );
    assert_eq!(lab.talkers("group:both"), ["alice"]);
    assert_eq!(lab.heard("dave").unwrap().granted_party(), Some("sip:alice@test"));
    assert_eq!(lab.exchange.directory().grades(&"both".parse().unwrap()), (9, 1));
    let told_alice: Vec<Kind> = lab
        .datagrams("alice")
        .iter()
        .map(|own| floorcast_wire::floor::messages(own).next().unwrap().unwrap().kind)
        .collect();
    assert!(
        told_alice
            .iter()
            .skip_while(|&&kind| kind != Kind::Granted)
            .all(|&kind| kind == Kind::Granted),
        "{told_alice:?}"
    );
    for user in &USERS[..4] {
        let told = content(&lab.expect(user, "MESSAGE")).regroup.unwrap();
        assert_eq!((told.parts.len(), told.pattern), (2, Some(id("north"))));
    }

    assert_eq!(regroup(&mut lab, "eve", "both", &[]), 200);
    assert_eq!(
        ["both", "north", "south"].map(|group| lab.size(&format!("group:{group}"))),
        [None, Some(2), Some(2)]
    );
    assert_eq!(
        (lab.talkers("group:north"), lab.heard("dave").unwrap().kind),
        (vec!["alice".to_owned()], Kind::Idle)
    );
    for user in &USERS[..4] {
        assert!(content(&lab.expect(user, "MESSAGE")).regroup.unwrap().parts.is_empty());
    }
    lab.is_quiet();
}

#[test]
fn two_talkers_become_one() {
    let mut lab = two_calls();
    ["alice", "carol"].iter().for_each(|user| lab.press(user, Indicator::NORMAL));
    regroup(&mut lab, "eve", "both", &["north", "south"]);
    assert_eq!((lab.talkers("group:both").len(), lab.plane().gates.len()), (1, 1));
}

#[test]
fn a_call_to_a_regrouped_group_reaches_the_others() {
    let mut lab = Lab::new();
    lab.put_group("other", json!({"members": [id("eve")]}));
    lab.affiliate(&["alice"], "team");
    lab.affiliate(&["eve"], "other");
    lab.put_group(
        "both",
        json!({"model": "prearranged", "regroups": [id("team"), id("other")], "members": []}),
    );
    lab.sent.clear();
    lab.dial("alice", to("team"), &media("alice"));
    assert_eq!(content(&lab.pick_up("eve").1).info.calling_group, Some(id("both")));
    assert_eq!(lab.take("alice").unwrap().status(), 200);
}

#[test]
fn a_group_is_in_one_temporary_group_at_most_and_cannot_be_removed_from_under_it() {
    let mut lab = two_calls();
    regroup(&mut lab, "eve", "both", &["north", "south"]);
    for parts in [["both", "chat"], ["north", "chat"], ["chat", "nothing"]] {
        assert_eq!(regroup(&mut lab, "eve", "more", &parts), 403);
    }
    assert_eq!(regroup(&mut lab, "eve", "north", &[]), 403);
    let fault = lab
        .exchange
        .provision(Batch { groups: vec![("north".parse().unwrap(), None)], ..Batch::default() });
    assert_eq!(fault.unwrap_err().error.to_string(), "it is regrouped into `both`");
}

const NAMESPACE: &str = "xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\"";
const PATTERN: &str = "<preconfigured-group>sip:south@test</preconfigured-group>";
const URI: &str = "<mcptt-regroup-uri>sip:both@test</mcptt-regroup-uri>";
const GROUPS: &str = "<groups-for-regroup><group>sip:north@test</group>\
                      <group>sip:south@test</group></groups-for-regroup>";
const CREATE: &str = "<regroup-action>create</regroup-action>";

/// TS 24.379, F.7.2.
fn standard(uri: &str, lists: &str) -> String {
    format!(
        "<mcpttregroup {NAMESPACE}><mcpttregroup-Params><preconfig-group-id>{PATTERN}\
         </preconfig-group-id>{uri}{lists}{CREATE}</mcpttregroup-Params></mcpttregroup>"
    )
}

fn asking(lab: &mut Lab, xml: String) -> Message {
    let content_type = "application/vnd.3gpp.mcptt-regroup+xml".into();
    let request = lab.approach("eve", "mcptt").request("MESSAGE");
    request.containing([Payload { content_type, bytes: xml.into() }])
}

#[test]
fn the_standards_document_is_written_and_the_former_one_is_still_read() {
    let parts = vec![id("north"), id("south")];
    let regroup = Regroup { group: id("both"), parts, pattern: Some(id("south")) };
    let wrapped = standard(&format!("<mcptt-regroup-uri>{URI}</mcptt-regroup-uri>"), GROUPS);
    let written = String::from_utf8(regroup.write().bytes).unwrap();
    assert_eq!(written.lines().nth(1), Some(&*wrapped));

    let former =
        format!("<mcptt-regroup {NAMESPACE}>{CREATE}{URI}{PATTERN}{GROUPS}</mcptt-regroup>");
    let no_users = standard(URI, &format!("{GROUPS}<users-for-regroup/>"));
    for xml in [wrapped, no_users, former] {
        let mut lab = two_calls();
        let request = asking(&mut lab, xml);
        assert_eq!(content(&request).regroup.as_ref(), Some(&regroup));
        assert_eq!(lab.ask("eve", request).status(), 200);
        assert_eq!(lab.size("group:both"), Some(4));
    }
}

#[test]
fn a_regrouping_of_users_is_refused_with_the_reason() {
    let users = "<users-for-regroup><user>sip:alice@test</user></users-for-regroup>";
    for lists in [users.to_owned(), format!("{GROUPS}{users}")] {
        let mut lab = two_calls();
        let request = asking(&mut lab, standard(URI, &lists));
        let refusal = lab.ask("eve", request);
        assert_eq!(refusal.status(), 400);
        assert!(refusal.header("Warning").unwrap().contains("only groups can be regrouped"));
        assert_eq!(lab.size("group:both"), None);
    }
}
