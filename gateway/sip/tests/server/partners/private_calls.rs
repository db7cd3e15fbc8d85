//! Private calls across systems (10.7.2.3).

use floorcast_core::exchange::Media;
use floorcast_sip::body::Info;
use serde_json::json;

use super::net::*;
use crate::lab::*;

fn private(callee: &str) -> Info {
    Info { session_type: Some("private".into()), ..to(callee) }
}

#[test]
fn a_private_call_crosses_a_chain_with_one_floor() {
    let mut net = Net::chain(3, json!({}));
    let mut hers = net.dial("alice", Info { flags: EMERGENCY, ..private("dave") });
    let (mut his, invite) = net.pick_up("dave");
    let info = content(&invite).info;
    assert_eq!((info.calling_user, info.flags.emergency), (Some(id("alice")), Some(true)));
    net[0].accepted("alice", &mut hers);
    net.talk("alice", &["dave"]);
    net.talk("dave", &["alice"]);
    net[2].hang_up("dave", &mut his);
    net.settle();
    net[0].expect("alice", "BYE");
    net.is_empty();
}

#[test]
fn a_callee_without_floor_control_opens_both_ways_in_both_systems() {
    let mut net = Net::pair();
    let mut hers = net.dial("alice", private("carol"));
    let invite = net[1].expect("carol", "INVITE");
    net[1].accept("carol", &invite, &Media { floor: None, ..media("carol") });
    net.settle();
    assert_eq!(content(&net[0].accepted("alice", &mut hers)).sdp.unwrap().media.floor, None);
    for site in [0, 1] {
        assert_eq!((net[site].plane().legs.len(), net[site].plane().gates.len()), (2, 2));
    }
}

#[test]
fn ringing_and_refusals_come_back() {
    let mut net = Net::pair();
    assert_eq!(net.refusal("alice", private("nobody")), (404, Some(145)));
    assert_eq!(net.refusal("alice", private("site1")), (404, Some(145)));
    net.dial("alice", private("carol"));
    let invite = net[1].expect("carol", "INVITE");
    for (status, told) in [(180, (180, None)), (603, (480, Some(110)))] {
        net[1].respond(&invite, status);
        net.settle();
        assert_eq!(verdict(&net[0].take("alice").unwrap()), told);
    }
    net[1].put_user("site0", json!({"deny": ["private_call"], "partner": {"address": server(0)}}));
    assert_eq!(net.refusal("alice", private("carol")), (403, Some(107)));
    net.is_empty();
}
