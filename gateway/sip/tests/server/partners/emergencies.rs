//! A group's level is the same in every system.

use floorcast_core::exchange::Flags;
use floorcast_core::floor::Level;
use floorcast_sip::body::Info;
use floorcast_wire::floor::{Indicator, Kind};
use serde_json::json;

use super::net::*;
use crate::lab::*;

const CANCEL: Flags = Flags { emergency: Some(false), imminent_peril: None, alert: None };

fn levels(net: &Net, count: usize) -> Vec<Level> {
    (0..count).map(|site| net[site].exchange.condition(&"chat".parse().unwrap()).0).collect()
}

#[test]
fn an_upgrade_crosses_a_chain_and_overrides_and_is_cancelled() {
    let mut net = Net::chain(3, json!({}));
    net.join("alice", "chat");
    let mut his = net.join("dave", "chat");
    assert_eq!(net.press("alice"), Some(Kind::Granted));
    net[2].reinvite("dave", &mut his, EMERGENCY, &media("dave"));
    net.settle();
    assert_eq!(levels(&net, 3), [Level::Emergency; 3]);
    assert_eq!(content(&net.pick_up("alice").1).info.flags.emergency, Some(true));
    net.press_at("dave", Indicator::EMERGENCY);
    net[0].release("alice");
    net.settle();
    assert!(net.floor.iter().any(|(from, own)| *from == 0 && own.kind == Kind::Granted));
    assert_eq!(net[2].talkers("group:chat"), ["dave"]);
    net[2].reinvite("dave", &mut his, CANCEL, &media("dave"));
    net.settle();
    assert_eq!(levels(&net, 3), [Level::Normal; 3]);
}

#[test]
fn an_emergency_at_the_home_brings_in_a_partners_members() {
    let mut net = Net::pair();
    net.affiliate(&["carol"], "chat");
    net.dial("alice", Info { flags: EMERGENCY, ..to("chat") });
    let (mut hers, invite) = net.pick_up("carol");
    assert_eq!(content(&invite).info.flags.emergency, Some(true));

    // The home does not let this partner cancel what another raised.
    net[1].put_user("carol", json!({"dispatcher": true}));
    net[1].reinvite("carol", &mut hers, CANCEL, &media("carol"));
    net.settle();
    assert_eq!(levels(&net, 2), [Level::Emergency; 2]);
}

#[test]
fn a_partner_that_joins_learns_of_an_emergency() {
    let mut net = Net::pair();
    net.dial("alice", Info { flags: EMERGENCY, ..to("chat") });
    net.join("carol", "chat");
    assert_eq!(levels(&net, 2), [Level::Emergency; 2]);
}

#[test]
fn a_cancellation_crosses_after_the_call_in_either_direction() {
    for site in [0, 1] {
        let mut net = Net::pair();
        let mut hers = net.dial("carol", Info { flags: EMERGENCY, ..to("chat") });
        net[1].accepted("carol", &mut hers);
        net[1].hang_up("carol", &mut hers);
        net.is_empty();
        assert_eq!(levels(&net, 2), [Level::Emergency; 2]);
        net[site].exchange.cancel_condition(&"chat".parse().unwrap(), None, None);
        net.settle();
        assert_eq!(levels(&net, 2), [Level::Normal; 2], "from site {site}");
    }
}
