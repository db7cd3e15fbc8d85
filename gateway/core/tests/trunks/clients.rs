//! What clients need of the floor, when its arbiter is at another site.

use floorcast_core::floor::Rank;
use floorcast_wire::floor::{Field, Indicator, Kind, Message};
use serde_json::json;

use crate::net::Net;

fn named(net: &mut Net, user: &str) -> Vec<u32> {
    net.messages(user).iter().filter_map(Message::audio_ssrc).collect()
}

/// Site 0 relays for an adapter, which stands in for another make of server.
fn below_a_stranger() -> Net {
    let mut net = Net::new(1, json!({}));
    let upstream = json!({"media": "203.0.113.1:4000", "adapter": true});
    net.put_call(0, json!({"upstream": upstream})).unwrap();
    net.sites[0].set_trunk_state("c", None, true, net.now).unwrap();
    ["0a", "0b"].iter().for_each(|user| net.join(user, json!({})));
    net.wait(100);
    net.forget();
    net
}

fn from_above(net: &mut Net, message: &Message) {
    net.sites[0].handle_trunk_message("c", None, message, net.now).unwrap();
    net.wait(100);
}

/// Presses, and has the stranger answer.
fn answered(net: &mut Net, answer: Message) -> Message {
    net.press("0a", 0);
    let request = std::iter::from_fn(|| net.sites[0].poll_trunk_message()).last().unwrap();
    from_above(net, &answer.with(request.message.track_info().cloned().map(Field::TrackInfo)));
    net.messages("0a").remove(0)
}

#[test]
fn a_strangers_denial_is_passed_on_with_a_phrase_and_no_needless_indicator() {
    let mut net = below_a_stranger();
    for (given, passed) in [("", "Busy"), ("please wait", "Please wait"), ("\tx", "Busy")] {
        let deny = Message::new(Kind::Deny, 1)
            .with(Field::RejectCause(1, given.into()))
            .with(Field::Indicator(Indicator::NORMAL | Indicator::QUEUEING));
        assert_eq!(answered(&mut net, deny).fields, [Field::RejectCause(1, passed.into())]);
    }
}

#[test]
fn an_ssrc_is_named_where_a_stranger_names_none() {
    let mut net = below_a_stranger();
    from_above(&mut net, &Message::new(Kind::Taken, 1));
    net.shows_ssrc(0, net.sites[0].call("c", net.now).unwrap().trunk.unwrap().media, 77);
    net.join("0c", json!({}));
    net.wait(100);
    let told = net.messages("0b");
    assert!(matches!(told[0].fields[..], [Field::MayRequest(true), Field::Ssrc(_)]), "{told:?}");
    assert_eq!((told[1].audio_ssrc(), named(&mut net, "0c")), (Some(77), vec![77]));

    from_above(&mut net, &Message::new(Kind::Idle, 1));
    net.forget();
    let own = net.request("0a", 0).ssrc;
    assert_eq!(answered(&mut net, Message::new(Kind::Granted, 1)).audio_ssrc(), Some(own));
    assert_eq!(named(&mut net, "0b"), [own]);
}

#[test]
fn a_voices_true_ssrc_reaches_every_site() {
    let users = ["0a", "1a", "2a", "2b", "3a"];
    let mut net = Net::tree(&[0, 1, 0], json!({}), json!({}), &users);
    let ours = net.sites[2].voice_ssrc("c", "2a").unwrap();
    net.sites[2].request("c", "2a", Rank::default(), net.now).unwrap();
    net.wait(200);
    net.shows_ssrc(2, net.sites[2].leg("c", "2a").unwrap().media, 77);
    net.wait(3000);
    for listener in ["0a", "1a", "2b", "3a"] {
        assert_eq!(named(&mut net, listener), [ours, 77], "{listener}");
    }
    assert_eq!(named(&mut net, "2a").first(), Some(&ours));
}

#[test]
fn one_who_overrides_from_another_site_gets_no_floor_taken_first() {
    let mut net = Net::tree(&[0], json!({}), json!({}), &["0a", "1b"]);
    net.join("1a", json!({"priority": 9}));
    net.press("0a", 0);
    net.forget();
    net.press("1a", 9);
    net.shows_ssrc(0, net.sites[0].leg("c", "0a").unwrap().media, 77);
    net.sites[1].remind("c", "1a", net.now).unwrap();
    net.release("0a");
    assert_eq!(net.heard("1b"), "Taken sip:0a, Taken sip:1a");
    let heard = net.heard("1a");
    assert!(heard.starts_with("Granted") && !heard.contains("Taken"), "{heard}");
}

#[test]
fn an_old_clients_ack_stops_the_arbiters_repeats_and_marks_only_its_own_leg() {
    let mut net = Net::tree(&[0], json!({"acknowledge": true}), json!({}), &["0a", "1a"]);
    net.press("1a", 0);
    net.forget();
    net.send("1a", Message::new(Kind::Ack, 1).with(Field::MessageType(17)));
    net.wait(3000);
    assert_eq!(net.heard("1a"), "");
    let profile = |site: usize, leg| json!(net.sites[site].floor_profile("c", leg));
    assert_eq!([profile(1, "1a"), profile(0, "site1")], ["release_13", "current"]);
}
