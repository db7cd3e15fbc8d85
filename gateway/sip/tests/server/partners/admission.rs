//! Who may open a trunk, and where it may lead.

use floorcast_core::directory::Batch;
use floorcast_sip::body::Info;
use serde_json::json;

use super::net::*;
use crate::lab::*;

#[test]
fn only_a_configured_partner_at_its_own_address_is_served() {
    let mut net = Net::pair();
    // The lab's clients are at a trusted address.
    assert_eq!(net[0].refusal("site1", to("chat")), (403, None));
    let users = vec![("site1".parse().unwrap(), None)];
    net[0].provision(Batch { users, ..Batch::default() });
    assert_eq!(net.refusal("carol", to("chat")), (403, None));
    net.is_empty();
}

#[test]
fn the_homes_refusal_reaches_the_caller_even_with_fallback() {
    let mut net = Net::chain(3, json!({"local_fallback": true}));
    net[0].put_group("chat", json!({"members": [id("alice")]}));
    assert_eq!(net.refusal("dave", to("chat")), (403, Some(116)));
    net.is_empty();
}

#[test]
fn a_partner_that_is_not_the_home_cannot_take_a_group_over() {
    let mut net = Net::pair();
    net.affiliate(&["alice", "carol"], "team");
    net.is_cut = true;
    net[1].put_group("team", json!({"model": "prearranged"}));
    let publications = std::mem::take(&mut net[1].sent);
    assert_eq!(publications.len(), 1);
    net.is_cut = false;
    assert_eq!(net.refusal("alice", to("team")), (480, None));
    assert!(net.sip.iter().any(|(from, own)| *from == 1 && own.status() == 403));
    net.is_empty();
}

#[test]
fn a_loop_of_homes_is_refused() {
    for count in [2, 3] {
        let mut net = Net::chain(count, json!({}));
        let home = put_partner(&mut net[0], count - 1, json!({}));
        net[0].put_group("chat", json!({"home": home, "members": [id("alice"), id("site1")]}));
        put_partner(&mut net[count - 1], 0, json!({}));
        let above = id(&format!("site{}", count - 2));
        net[count - 1].put_group("chat", json!({"home": above, "members": [id("site0")]}));
        assert_eq!(net.refusal("alice", to("chat")), (482, None));
        net.is_empty();
    }
}

#[test]
fn a_private_call_that_goes_round_is_refused() {
    let mut net = Net::chain(3, json!({}));
    put_partner(&mut net[2], 0, json!({"domains": ["test"]}));
    put_partner(&mut net[0], 2, json!({}));
    let info = Info { session_type: Some("private".into()), ..to("nobody") };
    assert_eq!(net.refusal("alice", info), (482, None));
    net.is_empty();
}

#[test]
fn a_partner_that_is_disabled_loses_its_trunks_at_either_end() {
    for site in [0, 1] {
        let mut net = Net::pair();
        ["alice", "carol"].into_iter().for_each(|user| _ = net.join(user, "chat"));
        let profile = json!({"enabled": false, "partner": {"address": server(1 - site)}});
        net[site].put_user(&format!("site{}", 1 - site), profile);
        net.wait(1000);
        net[1].expect("carol", "BYE");
        net[1].is_empty();
        assert_eq!(net[0].size("group:chat"), Some(1));
    }
}

#[test]
fn a_partner_needs_the_address_of_one_host() {
    let user = json!({"id": id("far"), "partner": {"address": "0.0.0.0:5060"}});
    let users = vec![("far".parse().unwrap(), Some(serde_json::from_value(user).unwrap()))];
    let fault = Lab::new().exchange.provision(Batch { users, ..Batch::default() }).unwrap_err();
    assert!(fault.error.to_string().contains("partner.address"), "{fault:?}");
}
