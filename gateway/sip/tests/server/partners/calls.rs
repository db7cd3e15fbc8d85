//! Group calls and affiliation.

use floorcast_core::exchange::{Format, Media};
use floorcast_sip::body::Info;
use floorcast_wire::floor::Kind;
use serde_json::json;

use super::net::*;
use crate::lab::*;

fn affiliated(net: &Net, site: usize, group: &str) -> Vec<String> {
    net[site].exchange.affiliated(&group.parse().unwrap()).iter().map(ToString::to_string).collect()
}

#[test]
fn a_partners_users_share_one_session_to_the_home() {
    let mut net = Net::pair();
    let mut dialogs = ["carol", "eve", "alice"].map(|user| (user, net.join(user, "chat")));
    assert_eq!((net.began(1, "INVITE"), net[0].size("group:chat")), (1, Some(2)));
    net.talk("carol", &["alice", "eve"]);
    net.talk("alice", &["carol", "eve"]);
    dialogs.iter_mut().for_each(|(user, dialog)| net.of(user).hang_up(user, dialog));
    net.is_empty();
}

#[test]
fn a_system_is_affiliated_at_the_home_while_any_of_its_users_is() {
    let mut net = Net::chain(3, json!({}));
    net.affiliate(&["dave", "carol"], "team");
    assert_eq!(affiliated(&net, 0, "team"), ["site1"]);
    assert_eq!(affiliated(&net, 1, "team"), ["carol", "site2"]);
    for (user, left) in [("carol", 1), ("dave", 0)] {
        net.of(user).publish(user, &[]);
        net.settle();
        assert_eq!(affiliated(&net, 0, "team").len(), left);
    }
}

#[test]
fn the_homes_call_reaches_down_a_chain_and_its_release_does_too() {
    let mut net = Net::chain(3, json!({}));
    net.affiliate(&["alice", "carol", "dave"], "team");
    let mut hers = net.dial("alice", to("team"));
    net[0].is_quiet();
    for user in ["dave", "carol"] {
        let info = content(&net.pick_up(user).1).info;
        assert_eq!((info.calling_user, info.calling_group), (Some(id("alice")), Some(id("team"))));
    }
    net[0].accepted("alice", &mut hers);
    net.talk("dave", &["alice", "carol"]);
    net.talk("alice", &["carol", "dave"]);
    net.wait(31_000);
    ["alice", "carol", "dave"].into_iter().for_each(|user| _ = net.of(user).expect(user, "BYE"));
    net.is_empty();
}

#[test]
fn a_call_from_the_end_of_a_chain_invites_at_the_home_and_gets_the_floor() {
    let mut net = Net::chain(3, json!({}));
    net.affiliate(&["alice", "dave"], "team");
    let mut his =
        net[2].dial("dave", to("team"), &Media { implicit_request: true, ..media("dave") });
    net.settle();
    assert_eq!(content(&net.pick_up("alice").1).info.calling_user, Some(id("dave")));
    net[2].accepted("dave", &mut his);
    assert_eq!(net.talker_for("alice"), Some(id("dave").to_string()));
}

#[test]
fn a_call_goes_ahead_with_nobody_at_the_home() {
    let mut net = Net::pair();
    net.affiliate(&["carol", "eve"], "team");
    net.join("carol", "team");
    net.pick_up("eve");
    net.talk("eve", &["carol"]);
}

#[test]
fn a_partner_enters_late() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "bob"], "team");
    net.dial("alice", to("team"));
    net.pick_up("bob");
    assert_eq!(net.press("bob"), Some(Kind::Granted));
    net.affiliate(&["carol"], "team");
    net.pick_up("carol");
    net.wait(1000);
    assert_eq!(net.talker_for("carol"), Some(id("bob").to_string()));
}

#[test]
fn calls_from_both_ends_at_once_leave_one_session() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "carol"], "team");
    let mut dialogs =
        ["alice", "carol"].map(|user| (user, net.of(user).dial(user, to("team"), &media(user))));
    net.settle();
    dialogs.iter_mut().for_each(|(user, dialog)| _ = net.of(user).accepted(user, dialog));
    assert_eq!([0, 1].map(|site| net[site].exchange.session_count()), [2, 2]);
    net.talk("carol", &["alice"]);
}

#[test]
fn a_caller_who_gives_up_leaves_nothing() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "carol"], "team");
    net[0].dial("alice", to("team"), &media("alice"));
    let transaction = net[0].transaction;
    net.settle();
    let invite = net[1].expect("carol", "INVITE");
    net[0].input(floorcast_sip::Input::Cancelled(transaction));
    net.settle();
    net[1].respond(&invite, 487);
    net.is_empty();
}

#[test]
fn requests_are_all_forwarded_or_filtered_first() {
    for (requests, forwarded) in [("forward", 2), ("filter", 1)] {
        let mut net = Net::chain(2, json!({"requests": requests}));
        ["alice", "carol", "eve"].into_iter().for_each(|user| _ = net.join(user, "chat"));
        assert_eq!([net.press("carol"), net.press("eve")], [Some(Kind::Granted), Some(Kind::Deny)]);
        let asked = net.floor.iter().filter(|(_, own)| own.kind == Kind::Request);
        let users: std::collections::BTreeSet<_> = asked.map(|(_, own)| own.user_id()).collect();
        assert_eq!(users.len(), forwarded, "{requests}");
    }
}

#[test]
fn withheld_identities_are_in_no_message_to_the_home() {
    let mut net = Net::chain(2, json!({"withhold_identities": true}));
    net.affiliate(&["alice", "carol"], "team");
    let mut hers = net.dial("carol", Info { flags: EMERGENCY, ..to("team") });
    assert_eq!(content(&net.pick_up("alice").1).info.calling_user, Some(id("site1")));
    net[1].accepted("carol", &mut hers);
    assert_eq!(net.press("carol"), Some(Kind::Granted));
    assert_eq!(net.talker_for("alice"), Some(id("site1").to_string()));
    net[1].hang_up("carol", &mut hers);
    net.settle();
    let sip = net.sip.iter().map(|(_, own)| own.encode().unwrap());
    for bytes in sip.chain(net.floor.iter().map(|(_, own)| own.encode())) {
        assert!(!String::from_utf8_lossy(&bytes).contains("carol"));
    }
}

#[test]
fn a_trunk_has_its_members_priority_and_its_own_payload_type() {
    let mut net = Net::pair();
    net[0]
        .put_group("chat", json!({"members": [id("alice"), {"user": id("site1"), "priority": 7}]}));
    net.join("alice", "chat");
    let formats = vec![Format::new(104, "AMR-WB", 16_000)];
    net[1].dial("carol", to("chat"), &Media { formats, ..media("carol") });
    net.settle();
    let trunk = net[0].leg("site1").unwrap().1;
    assert_eq!((trunk.priority.get(), trunk.payload_types.speech.unwrap().get()), (7, 104));
    assert_eq!(net[1].leg("chat").unwrap().1.payload_types, trunk.payload_types);
}

#[test]
fn only_a_partners_caller_talks_in_a_broadcast() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "carol"], "team");
    net.dial("carol", Info { broadcast: true, ..to("team") });
    assert!(content(&net.pick_up("alice").1).info.broadcast);
    assert_eq!(net.press("alice"), Some(Kind::Deny));
    net.talk("carol", &["alice"]);
    net.wait(500);
    net.is_empty();
}
