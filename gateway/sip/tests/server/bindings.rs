//! RFC 3261, 10.3, and calls to a user with several devices.

use floorcast_core::exchange::Payload;
use floorcast_sip::Transport::Udp;
use floorcast_sip::{Input, Message};
use serde_json::json;

use crate::device::{Device, unregistered};
use crate::lab::*;

fn contacts(response: &Message) -> Vec<&str> {
    response.list("Contact").collect()
}

fn two_devices(lab: &mut Lab) -> [Device; 2] {
    [7000, 7100].map(|port| Device::registered(lab, "bob", port, Udp))
}

#[test]
fn a_contact_is_replaced_in_one_request_in_either_order_and_on_one_line() {
    let (old, new) = ("<sip:bob@192.0.2.9:7000>;expires=0", "<sip:bob@192.0.2.9:7100>;expires=600");
    for lines in [&[old, new][..], &[new, old], &[&format!("{old}, {new}")]] {
        let mut lab = unregistered();
        let mut device = Device::registered(&mut lab, "bob", 7000, Udp);
        device.port = 7100;
        assert_eq!(contacts(&device.register(&mut lab, lines)), [new]);
        lab.dial("alice", to("bob"), &media("alice"));
        assert_eq!(device.expect(&mut lab, "INVITE").uri(), "sip:bob@192.0.2.9:7100");
        lab.is_quiet();
    }
}

#[test]
fn each_binding_is_listed_refreshed_removed_and_expired_on_its_own() {
    let mut lab = unregistered();
    let [mut one, mut other] = [7000, 7100].map(|port| Device::new(&mut lab, "bob", port, Udp));
    one.register(&mut lab, &["<sip:bob@a.test>;expires=100;q=0.5"]);
    lab.wait(9995);
    let both = other.register(&mut lab, &["sip:bob@b.test;expires=9999"]);
    assert_eq!(
        contacts(&both),
        ["<sip:bob@b.test>;expires=3600", "<sip:bob@a.test>;q=0.5;expires=90"]
    );
    assert_eq!(contacts(&one.register(&mut lab, &["<sip:%62ob@A.test;ob>;expires=20"])).len(), 2);
    assert_eq!(contacts(&one.register(&mut lab, &["<sip:bob@c.test>;expires=0"])).len(), 2);
    let mut lab = lab.restarted();
    lab.wait(20_000);
    assert_eq!(contacts(&one.register(&mut lab, &[])), ["<sip:bob@b.test>;expires=3579"]);

    for (lines, expires, status) in
        [(&["*"][..], 60, 400), (&["*", "<sip:a@b>"], 0, 400), (&["*"], 0, 200)]
    {
        let request = one.registration.request("REGISTER").with("Expires", expires);
        let request = lines.iter().fold(request, |request, own| request.with("Contact", own));
        assert_eq!(one.ask(&mut lab, request).status(), status);
        assert_eq!(lab.records.contains_key("reach/bob"), status != 200);
    }
}

#[test]
fn a_request_that_was_overtaken_changes_nothing() {
    let mut lab = unregistered();
    let mut device = Device::new(&mut lab, "bob", 7000, Udp);
    let leaving = device.registration.request("REGISTER").with("Contact", "<sip:bob@new.test>");
    let leaving = leaving.with("Contact", format!("{};expires=0", device.contact()));
    device.register(&mut lab, &[&device.contact()]);
    assert_eq!(device.ask(&mut lab, leaving).status(), 500);
    assert_eq!(
        contacts(&device.register(&mut lab, &[])),
        ["<sip:bob@192.0.2.9:7000>;expires=3599"]
    );
}

#[test]
fn an_instance_has_one_binding_and_a_user_has_ten() {
    let mut lab = unregistered();
    for port in 7000..7012 {
        let mut device = Device::new(&mut lab, "bob", port, Udp);
        let contact = format!("{};+sip.instance=\"<urn:uuid:1>\"", device.contact());
        assert_eq!(contacts(&device.register(&mut lab, &[&contact])), [contact + ";expires=3600"]);
    }
    let mut last =
        (7100..7112).map(|port| Device::registered(&mut lab, "bob", port, Udp)).last().unwrap();
    let listed = last.register(&mut lab, &[]);
    assert_eq!(contacts(&listed).len(), 10);
    assert!(contacts(&listed)[0].contains(":7111") && contacts(&listed)[9].contains(":7102"));
}

#[test]
fn an_old_contact_that_is_removed_late_does_not_take_its_instance_with_it() {
    let mut lab = unregistered();
    let mut device = Device::new(&mut lab, "bob", 7000, Udp);
    let [old, new] =
        ["old", "new"].map(|host| format!("<sip:bob@{host}.test>;+sip.instance=\"<urn:uuid:1>\""));
    device.register(&mut lab, &[&old]);
    device.register(&mut lab, &[&new]);
    let left = device.register(&mut lab, &[&format!("{old};expires=0")]);
    assert_eq!(contacts(&left), [new + ";expires=3599"]);
}

#[test]
fn a_client_that_corrects_its_contact_is_invited_once() {
    let mut lab = unregistered();
    let mut device = Device::new(&mut lab, "bob", 7000, Udp);
    device.register(&mut lab, &["<sip:bob@private.test>"]);
    device.register(&mut lab, &["<sip:bob@public.test>"]);
    lab.dial("alice", to("bob"), &media("alice"));
    assert_eq!(device.expect(&mut lab, "INVITE").uri(), "sip:bob@public.test");
    lab.is_quiet();
}

#[test]
fn the_device_that_answers_narrows_the_modes_while_another_rings() {
    let mut lab = unregistered();
    let [device, _] = two_devices(&mut lab);
    let mut alice = lab.dial("alice", to("bob"), &media("alice"));
    let (invite, mut answer) = (device.expect(&mut lab, "INVITE"), device.media());
    answer.formats[0].parameters = "mode-set=0,1,2".into();
    lab.input(Input::Response(invite.response(200).tagged("b").containing([sdp(&answer)])));
    let told = content(&lab.accepted("alice", &mut alice)).sdp.unwrap().media;
    assert_eq!(told.formats[0].parameters, "mode-set=0,1,2");
}

#[test]
fn each_device_takes_a_place_in_a_call() {
    let mut lab = unregistered();
    lab.put_group("chat", json!({"max_participants": 2}));
    let [one, other] = two_devices(&mut lab);
    lab.join("alice", "chat");
    one.join(&mut lab, "chat", &[]);
    let request = lab.approach("bob", "chat").request("INVITE").with("Contact", other.contact());
    let refusal = other.ask(&mut lab, request.containing([sdp(&other.media())]));
    assert_eq!(verdict(&refusal), (486, Some(122)));
}

#[test]
fn contacts_that_are_registered_together_are_each_reached_but_not_on_a_strangers_word() {
    let mut lab = unregistered();
    let mut device = Device::new(&mut lab, "bob", 7000, Udp);
    device.register(&mut lab, &["<sip:bob@192.0.2.9:7000>", "<sip:bob@192.0.2.9:7100>"]);
    lab.dial("alice", to("bob"), &media("alice"));
    assert_eq!(lab.sent.iter().map(|(port, _)| *port).collect::<Vec<_>>(), [7100, 7000]);

    let mut lab = unregistered();
    lab.put_user("bob", json!({"password": "secret"}));
    lab.is_trusting = false;
    let request = device.registration.request("REGISTER");
    let request = request.with("Contact", "<sip:bob@192.0.2.50:7100>, <sip:bob@192.0.2.9:7000>");
    let challenge = device.ask(&mut lab, request.clone());
    let proof = floorcast_sip::digest::authorise(request, &challenge, ("bob", "secret"), "c");
    assert_eq!(device.ask(&mut lab, proof.unwrap()).status(), 200);
    lab.is_trusting = true;
    lab.dial("alice", to("bob"), &media("alice"));
    assert!(!lab.sent.is_empty() && lab.sent.iter().all(|(port, _)| *port == 7000));
}

#[test]
fn requests_follow_the_path_of_a_registration() {
    let mut lab = unregistered();
    let mut proxy = Device::new(&mut lab, "bob", 7000, Udp);
    let path = "<sip:one.test;lr>, <sip:two.test;lr>";
    let request = proxy.registration.request("REGISTER").with("Contact", "<sip:bob@far.test>");
    let request = request.with("Path", path).with("Require", "path").with("Supported", "path");
    assert_eq!(proxy.ask(&mut lab, request).header("Path"), Some(path));
    lab.dial("alice", to("bob"), &media("alice"));
    let invite = proxy.expect(&mut lab, "INVITE");
    assert_eq!((invite.uri(), invite.header("Route")), ("sip:bob@far.test", Some(path)));
}

#[test]
fn a_binding_that_the_first_release_stored_still_reaches_its_user() {
    let mut lab = unregistered();
    let hop = json!({"from": listener(), "connection": null, "to": ["192.0.2.9", 7000]});
    let until = lab.exchange.stamp().0 + 60_000;
    let record = json!({"hop": hop, "binding": ["sip:bob@old.test", until], "is_direct": true});
    lab.records.insert("reach/bob".into(), record.to_string().into());
    let mut lab = lab.restarted();
    let old = Device::new(&mut lab, "bob", 7000, Udp);
    let new = Device::registered(&mut lab, "bob", 7100, Udp);
    lab.dial("alice", to("bob"), &media("alice"));
    assert_eq!(old.expect(&mut lab, "INVITE").uri(), "sip:bob@old.test");
    new.expect(&mut lab, "INVITE");
}

#[test]
fn a_private_call_rings_every_device_and_the_first_to_answer_has_it() {
    let mut lab = unregistered();
    let devices = two_devices(&mut lab);
    let mut alice = lab.dial("alice", to("bob"), &media("alice"));
    let [first, second] = devices.each_ref().map(|device| device.expect(&mut lab, "INVITE"));
    devices[0].accept(&mut lab, &first);
    assert_eq!(lab.cancelled, [second.tag("From").unwrap()]);
    lab.accepted("alice", &mut alice);
    // Its 200 has crossed the CANCEL.
    devices[1].accept(&mut lab, &second);
    devices[1].expect(&mut lab, "BYE");
    assert_eq!(lab.leg("bob").unwrap().1.media, devices[0].media().rtp);
    lab.is_quiet();
}

#[test]
fn a_caller_waits_for_every_device_unless_one_declines() {
    for (statuses, expected) in [
        (&[486, 408][..], (486, None)),
        (&[408, 486], (486, None)),
        (&[403, 408], (480, Some(110))),
        (&[603], (480, Some(110))),
    ] {
        let mut lab = unregistered();
        let devices = two_devices(&mut lab);
        lab.dial("alice", to("bob"), &media("alice"));
        for (device, &status) in devices.iter().zip(statuses) {
            assert_eq!(lab.take("alice"), None);
            let invite = device.expect(&mut lab, "INVITE");
            lab.respond(&invite, status);
        }
        assert_eq!(verdict(&lab.take("alice").unwrap()), expected);
        assert_eq!(lab.cancelled.len(), 2 - statuses.len());
    }
}

#[test]
fn every_device_that_answers_is_in_a_group_call_and_their_user_counts_once() {
    let mut lab = unregistered();
    let members = json!([id("alice"), id("bob"), {"user": id("carol"), "required": true}]);
    let team = json!({"model": "prearranged", "members": members, "min_answers": 2, "without_required": "abandon"});
    lab.put_group("team", team);
    let bobs = two_devices(&mut lab);
    let carols = [7200, 7300].map(|port| Device::registered(&mut lab, "carol", port, Udp));
    lab.affiliate(&["alice", "bob"], "team");
    let mut alice = lab.dial("alice", to("team"), &media("alice"));
    for device in &bobs {
        let invite = device.expect(&mut lab, "INVITE");
        device.accept(&mut lab, &invite);
    }
    let [lost, invite] = carols.each_ref().map(|device| device.expect(&mut lab, "INVITE"));
    lab.respond(&lost, 408);
    lab.is_quiet();
    carols[1].accept(&mut lab, &invite);
    assert_eq!(verdict(&lab.accepted("alice", &mut alice)), (200, None));
    assert_eq!(lab.size("group:team"), Some(4));
}

#[test]
fn two_devices_share_a_chat_and_one_that_is_gone_is_found_out() {
    let mut lab = unregistered();
    let [one, other] = two_devices(&mut lab);
    one.join(&mut lab, "chat", &[]);
    one.join(&mut lab, "chat", &[]);
    one.expect(&mut lab, "BYE");
    other.join(&mut lab, "chat", &[]);
    assert_eq!(lab.size("group:chat"), Some(2));
    let probe = one.expect(&mut lab, "INVITE");
    lab.respond(&probe, 408);
    assert_eq!(lab.leg("bob").unwrap().1.media, other.media().rtp);
    assert_eq!(lab.size("group:chat"), Some(1));
}

#[test]
fn short_data_goes_to_every_device_and_is_delivered_if_any_takes_it() {
    for (statuses, result) in
        [([408, 200], "delivered=1;failed=0"), ([408, 415], "delivered=0;failed=1")]
    {
        let mut lab = unregistered();
        let devices = two_devices(&mut lab);
        let text = Payload { content_type: "text/plain".into(), bytes: b"go".into() };
        let request = lab.approach("alice", "bob").request("MESSAGE").containing([text]);
        lab.send("alice", request);
        for (device, status) in devices.iter().zip(statuses) {
            assert_eq!(lab.take("alice"), None);
            let message = device.expect(&mut lab, "MESSAGE");
            lab.respond(&message, status);
        }
        assert!(lab.take("alice").unwrap().header("Delivery-Result").unwrap().starts_with(result));
    }
}
