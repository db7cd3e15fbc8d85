//! What is refused.

use floorcast_btrunc::Peer;
use floorcast_sip::Message;
use serde_json::json;

use crate::net::{CORES, G, H, Net, V, W, from, name};

const STRANGER: usize = CORES.len();

/// The first such request in the log, in a new Call-ID if it begins a dialog.
fn copy(net: &Net, to: usize, verb: &str) -> Message {
    let is_meant = |own: &&(usize, usize, Message)| own.1 == to && own.2.has("Ptt-Extension", verb);
    let message = net.log.iter().find(is_meant).unwrap().2.clone();
    if message.tag("To").is_some() { message } else { changed(message, "Call-ID", "another") }
}

fn changed(mut message: Message, header: &str, value: &str) -> Message {
    message.headers.retain(|(name, _)| name != header);
    message.with(header, value)
}

fn status(net: &mut Net, source: usize, to: usize, request: &Message) -> u16 {
    net.deliver((source, to, request.clone()));
    let status = net.flying.pop_front().unwrap().2.status();
    net.settle();
    status
}

#[test]
fn only_the_controlling_peer_opens_a_trunk_or_speaks_in_it() {
    let mut net = Net::apart(json!({}));
    net.add_core("v", json!({}));
    net.press("301", 0);
    let (invite, info) = (copy(&net, V, "pttcall"), copy(&net, V, "pttinfo"));
    assert_eq!([STRANGER, W].map(|source| status(&mut net, source, V, &invite)), [403, 403]);
    assert_eq!([STRANGER, W].map(|source| status(&mut net, source, V, &info)), [403, 481]);
    assert_eq!(net.speak("301"), "101 102");
}

#[test]
fn bad_requests_change_nothing() {
    let mut net = Net::apart(json!({}));
    net.add_core("v", json!({}));
    net.press("101", 0);
    let (invite, request) = (copy(&net, V, "pttcall"), copy(&net, G, "pttrequest"));
    for (said, expected) in [
        ("", 400),
        ("pttrequest", 400),
        ("pttrequest;OnlineCallID=1;priority=256", 400),
        ("pttrequest;OnlineCallID=1", 481),
        ("pttcall;calltype=5;OnlineCallID=1", 400),
        ("pttaccept", 400),
    ] {
        assert_eq!(
            status(&mut net, H, G, &changed(request.clone(), "Ptt-Extension", said)),
            expected,
            "{said}"
        );
    }
    let other_codec = String::from_utf8_lossy(&invite.body).replace("AMR-WB", "opus").into_bytes();
    for body in [other_codec, b"v=".to_vec(), Vec::new()] {
        assert_eq!(status(&mut net, G, V, &Message { body, ..invite.clone() }), 488);
    }
    assert_eq!(status(&mut net, G, V, &changed(invite, "To", "<sip:901@x>")), 404);
    assert_eq!(status(&mut net, V, H, &changed(request, "From", "<sip:201@x>;tag=1")), 403);
    assert_eq!(net.speak("101"), "102 301");
}

#[test]
fn bad_settings_name_their_field() {
    let mut net = Net::new(json!({}));
    for (group, field) in [
        (json!({"controller": "x"}), "controller"),
        (json!({"cores": {"x": {}}}), "cores"),
        (json!({"controller": "h", "cores": {"v": {}}}), "cores"),
        (json!({"controller": "h", "call": "group:fire"}), "call"),
        (json!({"call": "c"}), "call"),
    ] {
        let error = net.desk(G).put_group(&name("901"), from(group)).unwrap_err();
        assert!(error.to_string().starts_with(field), "{error}");
    }
    for (sender, text, field) in [("101", 1, "sender"), ("301", 1001, "text")] {
        let content = from(json!({"sender": sender, "to": "201", "text": "x".repeat(text)}));
        assert!(net.desk(G).send_data(content).unwrap_err().to_string().starts_with(field));
    }
    assert!(net.cores[G].tcf.put_user(&name("1"), from(json!({"home": "x"}))).is_err());
    assert!(
        ["a", "a=host:5060", "a=192.0.2.1:5060/sctp", "a b=192.0.2.1:1"]
            .iter()
            .all(|own| own.parse::<Peer>().is_err())
    );
}
