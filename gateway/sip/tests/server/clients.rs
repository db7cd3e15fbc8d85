//! What MCPTT clients publish of themselves, and what they need to be told (TS 24.379).

use floorcast_core::exchange::{Flags, Media, Payload};
use floorcast_core::spec::FloorProfile;
use floorcast_sip::Message;
use floorcast_sip::Transport::Udp;
use floorcast_sip::body::presence::Presence;
use floorcast_sip::body::{Info, Regroup};
use serde_json::json;

use crate::device::{Device, unregistered};
use crate::lab::*;

fn part(content_type: &str, text: &str) -> Payload {
    Payload { content_type: content_type.into(), bytes: text.into() }
}

fn from_client(client: &str) -> Info {
    Info { client_id: Some(client.into()), ..Info::default() }
}

fn settings(lab: &mut Lab, client: &str, mode: &str, expires: u32) -> Message {
    let document = format!(
        "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='{client}'>\
         <am-settings><answer-mode>{mode}</answer-mode></am-settings></entity></poc-settings>"
    );
    let request = lab.approach("bob", "mcptt").request("PUBLISH").with("Event", "poc-settings");
    let parts = [from_client(client).write(), part("application/poc-settings+xml", &document)];
    request.with("Expires", expires).containing(parts)
}

fn publish_settings(lab: &mut Lab, client: &str, mode: &str, expires: u32) -> Message {
    let request = settings(lab, client, mode, expires);
    lab.ask("bob", request)
}

fn affiliate(lab: &mut Lab, client: &str, groups: &[&str]) {
    let groups = groups.iter().map(|group| id(group)).collect();
    let body =
        Presence { groups, client: Some(client.into()), p_id: None }.write(&id("bob"), false);
    let request = lab.approach("bob", "mcptt").request("PUBLISH").with("Event", "presence");
    let accepted = lab.ask("bob", request.containing([body]));
    assert_eq!(accepted.number("Expires"), Some(u32::MAX));
}

fn subscribe(lab: &mut Lab, parts: Vec<Payload>) -> Message {
    let request = lab.approach("bob", "mcptt").request("SUBSCRIBE").with("Event", "presence");
    lab.ask("bob", request.with("Expires", u32::MAX).containing(parts))
}

fn tuples(lab: &mut Lab) -> Vec<String> {
    let body = String::from_utf8(lab.expect("bob", "NOTIFY").body).unwrap();
    body.split("<tuple id=\"").skip(1).map(|rest| rest.split('"').next().unwrap().into()).collect()
}

fn groups(lab: &Lab) -> Vec<String> {
    lab.exchange.affiliations_of(&"bob".parse().unwrap()).map(ToString::to_string).collect()
}

#[test]
fn subscriptions_and_settings_are_granted_two_million_seconds_at_most() {
    let mut lab = Lab::new();
    for (asked, granted) in [(u32::MAX, 2_000_000), (2_000_001, 2_000_000), (600, 600)] {
        assert_eq!(
            publish_settings(&mut lab, "c", "automatic", asked).number("Expires"),
            Some(granted)
        );
    }
    assert_eq!(subscribe(&mut lab, Vec::new()).number("Expires"), Some(2_000_000));
    assert_eq!(
        lab.expect("bob", "NOTIFY").header("Subscription-State"),
        Some("active;expires=2000000")
    );
}

#[test]
fn a_notification_has_the_tuple_of_the_client_however_that_was_learnt() {
    let mut lab = Lab::new();
    subscribe(&mut lab, vec![to("bob").write()]);
    assert_eq!(tuples(&mut lab), ["any"]);
    publish_settings(&mut lab, "urn:one", "automatic", 600);
    assert_eq!(tuples(&mut lab), ["urn:one"]);

    let mut lab = Lab::new();
    affiliate(&mut lab, "urn:two", &["team"]);
    let mut lab = lab.restarted();
    subscribe(&mut lab, Vec::new());
    assert_eq!(tuples(&mut lab), ["urn:two"]);
    lab.join("bob", "chat");
    assert_eq!(tuples(&mut lab), ["urn:two"]);

    let filter = "<filter-set><filter id='f'><what><include>\
                  //pidf:presence/pidf:tuple[@id=&quot;urn:three&quot;]</include></what></filter></filter-set>";
    subscribe(&mut lab, vec![part("application/simple-filter+xml", filter)]);
    assert_eq!(tuples(&mut lab), ["urn:three"]);
}

#[test]
fn a_subscriber_that_cannot_be_told_apart_gets_a_tuple_for_each_client() {
    let mut lab = unregistered();
    ["urn:one", "urn:two"].iter().for_each(|client| affiliate(&mut lab, client, &["team"]));
    subscribe(&mut lab, Vec::new());
    assert_eq!(tuples(&mut lab), ["urn:one", "urn:two"]);
}

#[test]
fn each_device_is_invited_in_the_answer_mode_that_it_has_published() {
    let mut lab = unregistered();
    lab.put_user("alice", json!({"dispatcher": true}));
    let devices = [7000, 7100].map(|port| Device::registered(&mut lab, "bob", port, Udp));
    for (device, (client, mode)) in devices.iter().zip([("one", "manual"), ("two", "automatic")]) {
        let request = settings(&mut lab, client, mode, 600);
        assert_eq!(device.ask(&mut lab, request).status(), 200);
    }
    lab.affiliate(&["alice", "bob"], "team");
    let modes = |mut lab: Lab, target, header| {
        let request = lab.approach("alice", target).request("INVITE").with(header, "Auto");
        lab.send("alice", request.containing([sdp(&media("alice"))]));
        devices
            .each_ref()
            .map(|own| own.expect(&mut lab, "INVITE").header(header).unwrap().to_owned())
    };
    assert_eq!(modes(lab.restarted(), "team", "Answer-Mode"), ["Manual", "Auto"]);
    assert_eq!(modes(lab.restarted(), "bob", "Answer-Mode"), ["Manual", "Auto"]);
    assert_eq!(modes(lab.restarted(), "bob", "Priv-Answer-Mode"), ["Auto", "Auto"]);
    lab.wait(600_000);
    assert_eq!(modes(lab, "team", "Answer-Mode"), ["Auto", "Auto"]);
}

#[test]
fn settings_that_cannot_be_read_change_nothing() {
    let mut lab = Lab::new();
    assert_eq!(publish_settings(&mut lab, "c", "sometimes", 600).status(), 400);
    assert!(!lab.records.contains_key("clients/bob"));
}

#[test]
fn logging_off_ends_the_affiliations_of_that_client_alone() {
    let mut lab = unregistered();
    lab.put_group("other", json!({}));
    lab.put_user("bob", json!({"affiliations": [id("other")]}));
    let tags = ["one", "two", "three"].map(|client| {
        publish_settings(&mut lab, client, "automatic", 600).header("SIP-ETag").unwrap().to_owned()
    });
    affiliate(&mut lab, "one", &["team"]);
    affiliate(&mut lab, "two", &["chat", "team"]);
    publish_settings(&mut lab, "three", "automatic", 0);
    assert_eq!(groups(&lab), ["chat", "team"]);
    let request = lab.approach("bob", "mcptt").request("PUBLISH").with("Event", "poc-settings");
    lab.ask("bob", request.with("SIP-If-Match", &tags[1]).with("Expires", 0));
    assert_eq!(groups(&lab), ["team"]);
    publish_settings(&mut lab, "one", "automatic", 600);
    let late = settings(&mut lab, "one", "automatic", 0).with("SIP-If-Match", &tags[0]);
    assert_eq!(lab.ask("bob", late).status(), 412);
    assert_eq!(groups(&lab), ["other", "team"]);
    publish_settings(&mut lab, "one", "automatic", 0);
    assert!(groups(&lab).is_empty() && !lab.records.contains_key("clients/bob"));
}

#[test]
fn the_sender_of_an_alert_or_its_cancellation_gets_a_receipt_after_the_200() {
    let mut lab = unregistered();
    let [sender, _] = [7000, 7100].map(|port| Device::registered(&mut lab, "bob", port, Udp));
    for is_on in [true, false] {
        let flags = Flags { alert: Some(is_on), ..Flags::default() };
        let info = Info { flags, request_uri: Some(id("chat")), ..from_client("urn:one") };
        let request = lab.approach("bob", "mcptt").request("MESSAGE").containing([info.write()]);
        sender.send(&mut lab, request);
        assert_eq!(sender.take(&mut lab).unwrap().status(), 200);
        let receipt = sender.expect(&mut lab, "MESSAGE");
        assert!(String::from_utf8_lossy(&receipt.body).contains(
            "<alert-ind-rcvd type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></alert-ind-rcvd>"
        ));
        let told = content(&receipt).info;
        assert_eq!((told.flags, told.client_id.as_deref()), (flags, Some("urn:one")));
        lab.is_quiet();
    }
}

#[test]
fn invitations_and_answers_have_the_headers_that_a_client_looks_for() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    let mut alice = lab.dial("alice", to("team"), &media("alice"));
    let (_, invite) = lab.pick_up("bob");
    let features = [
        "*;+g.3gpp.mcptt;require;explicit",
        "*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit",
    ];
    assert_eq!(invite.lines("Accept-Contact").collect::<Vec<_>>(), features);
    assert_eq!(content(&invite).info.called_party, Some(id("bob")));
    let accepted = lab.accepted("alice", &mut alice);
    assert_eq!(accepted.header("P-Asserted-Identity"), Some("<sip:mcptt@test>"));
    assert_eq!(verdict(&accepted), (200, None));
    let mut bob = lab.dial("bob", to("team"), &media("bob"));
    assert_eq!(verdict(&lab.accepted("bob", &mut bob)), (200, Some(123)));
}

#[test]
fn private_calls_and_regroupings_have_warnings_of_their_own() {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"max_calls": 1}));
    lab.put_user("eve", json!({"dispatcher": true}));
    lab.join("alice", "chat");
    assert_eq!(lab.refusal("alice", to("bob")), (486, Some(124)));
    for (user, group, parts, warning) in [
        ("bob", "new", vec![id("chat")], 160),
        ("bob", "new", vec![], 161),
        ("eve", "team", vec![id("chat")], 165),
    ] {
        let body = Regroup { group: id(group), parts, pattern: None }.write();
        let request = lab.approach(user, "mcptt").request("MESSAGE").containing([body]);
        assert_eq!(verdict(&lab.ask(user, request)), (403, Some(warning)));
    }
}

#[test]
fn the_release_13_profile_is_the_directorys_choice_or_else_follows_what_the_client_shows() {
    use FloorProfile::{Auto, Current, Release13};
    let info = |inner: &str| {
        let text = format!("<mcpttinfo><mcptt-Params>{inner}</mcptt-Params></mcpttinfo>");
        part("application/vnd.3gpp.mcptt-info+xml", &text)
    };
    for (set, software, inner, expected) in [
        ("auto", "Other", "", Auto),
        ("auto", "Other", "<mcptt-client-id>urn:uuid:1</mcptt-client-id>", Auto),
        ("auto", "MCOP CLIENT MCPTT1.0 /v 2", "", Release13),
        ("auto", "Other", "<mcptt-client-id><mcpttString/></mcptt-client-id>", Release13),
        ("release_13", "Other", "", Release13),
        ("current", "MCOP CLIENT MCPTT1.0 /v 2", "", Current),
    ] {
        let mut lab = Lab::new();
        lab.put_user("bob", json!({"floor_profile": set}));
        let request = lab.approach("bob", "chat").request("INVITE").with("User-Agent", software);
        lab.ask("bob", request.containing([sdp(&media("bob")), info(inner)]));
        assert_eq!(lab.leg("bob").unwrap().1.floor_profile, expected, "{software} {inner}");
    }
}

#[test]
fn what_a_client_has_shown_is_remembered_for_its_invitations() {
    let mut lab = Lab::new();
    lab.put_user("bob", json!({"priority": 200}));
    affiliate(&mut lab, "sip:bob@test", &["team"]);
    let mut lab = lab.restarted();
    lab.dial("alice", to("bob"), &Media { priority: Some(1), ..media("alice") });
    assert_eq!(content(&lab.pick_up("bob").1).sdp.unwrap().media.priority, Some(9));
    assert_eq!(lab.leg("bob").unwrap().1.floor_profile, FloorProfile::Release13);
}
