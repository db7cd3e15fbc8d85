//! A client whose connection is lost keeps its dialogs.

use floorcast_sip::Transport::{Tcp, Tls, Udp};
use floorcast_sip::{Dialog, Transport};
use serde_json::json;

use crate::device::{Device, unregistered};
use crate::lab::*;

/// Bob is in a chat whose session we refresh after 45 s.
fn in_call(transport: Transport) -> (Lab, Device, Dialog) {
    let mut lab = unregistered();
    let device = Device::registered(&mut lab, "bob", 7000, transport);
    let dialog = device.join(&mut lab, "chat", &[("Session-Expires", "90")]);
    (lab, device, dialog)
}

#[track_caller]
fn lasts_and_is_hung_up(lab: &mut Lab, device: &Device) {
    for _ in 0..3 {
        lab.wait(45_000);
        let refresh = device.expect(lab, "INVITE");
        device.accept(lab, &refresh);
    }
    lab.put_user("bob", json!({"enabled": false}));
    device.expect(lab, "BYE");
    lab.is_quiet();
}

#[test]
fn dialogs_move_at_once_when_the_registration_shows_the_device() {
    let (old, new) = ("<sip:bob@192.0.2.9:7000>", "<sip:bob@192.0.2.9:7100>");
    let removed = format!("{old};expires=0");
    for (transport, keeps_call_id, contacts) in [
        (Tcp, false, &[old][..]),
        (Tcp, false, &[&*removed, new]),
        (Tcp, true, &[new]),
        (Udp, false, &[old]),
    ] {
        let (mut lab, first, _) = in_call(transport);
        let subscribe = lab.approach("bob", "mcptt").request("SUBSCRIBE").with("Event", "presence");
        first.ask(&mut lab, subscribe.with("Contact", old));
        first.expect(&mut lab, "NOTIFY");
        let mut lab = lab.restarted();
        let mut second = Device::new(&mut lab, "bob", 7100, transport);
        if keeps_call_id {
            second.registration = first.registration;
        }
        second.register(&mut lab, contacts);
        let notify = second.expect(&mut lab, "NOTIFY");
        lab.respond(&notify, 481);
        lasts_and_is_hung_up(&mut lab, &second);
    }
}

#[test]
fn a_refresh_that_fails_is_tried_on_the_newest_connection() {
    for status in [503, 408] {
        let (mut lab, first, _) = in_call(Tcp);
        let second = Device::registered(&mut lab, "bob", 7100, Tcp);
        lab.wait(45_000);
        let lost = first.expect(&mut lab, "INVITE");
        lab.respond(&lost, status);
        let refresh = second.expect(&mut lab, "INVITE");
        second.accept(&mut lab, &refresh);
        lasts_and_is_hung_up(&mut lab, &second);
    }
}

#[test]
fn and_on_the_next_if_that_is_another_devices() {
    let (mut lab, first, _) = in_call(Tcp);
    let [second, other] = [7100, 7200].map(|port| Device::registered(&mut lab, "bob", port, Tcp));
    lab.wait(45_000);
    for (device, status) in [(&first, 503), (&other, 481)] {
        let lost = device.expect(&mut lab, "INVITE");
        lab.respond(&lost, status);
    }
    let refresh = second.expect(&mut lab, "INVITE");
    second.accept(&mut lab, &refresh);
    lasts_and_is_hung_up(&mut lab, &second);
}

#[test]
fn so_is_a_bye() {
    let (mut lab, first, _) = in_call(Tcp);
    let second = Device::registered(&mut lab, "bob", 7100, Tcp);
    lab.exchange.board().remove_call("group:chat").unwrap();
    lab.flush();
    for device in [first, second] {
        let bye = device.expect(&mut lab, "BYE");
        lab.respond(&bye, 503);
    }
    lab.is_quiet();
}

#[test]
fn a_client_has_until_its_session_expires_to_come_back() {
    for comes_back in [true, false] {
        let (mut lab, first, _) = in_call(Tcp);
        let is_refused = |lab: &mut Lab, seconds| {
            for _ in 0..seconds {
                lab.wait(1000);
                if let Some(request) = first.take(lab) {
                    lab.respond(&request, 503);
                }
            }
        };
        is_refused(&mut lab, 88);
        assert_eq!(lab.size("group:chat"), Some(1));
        if comes_back {
            let mut second = Device::new(&mut lab, "bob", 7100, Tcp);
            second.register(&mut lab, &[&first.contact()]);
            let refresh = second.expect(&mut lab, "INVITE");
            second.accept(&mut lab, &refresh);
            lasts_and_is_hung_up(&mut lab, &second);
        } else {
            is_refused(&mut lab, 4);
            lab.is_empty();
        }
    }
}

#[test]
fn an_offer_that_is_stuck_on_the_old_connection_is_made_again() {
    let (mut lab, first, _) = in_call(Tcp);
    lab.wait(45_000);
    let stuck = first.expect(&mut lab, "INVITE");
    let mut second = Device::new(&mut lab, "bob", 7100, Tcp);
    second.register(&mut lab, &[&first.contact()]);
    let refresh = second.expect(&mut lab, "INVITE");
    lab.respond(&stuck, 408);
    second.accept(&mut lab, &refresh);
    lasts_and_is_hung_up(&mut lab, &second);
}

#[test]
fn a_second_device_takes_no_dialog_and_none_leaves_tls() {
    let (mut lab, first, _) = in_call(Tcp);
    Device::registered(&mut lab, "bob", 7100, Tcp);
    lasts_and_is_hung_up(&mut lab, &first);

    let (mut lab, first, _) = in_call(Tls);
    Device::new(&mut lab, "bob", 7100, Tcp).register(&mut lab, &[&first.contact()]);
    lab.wait(45_000);
    let refresh = first.expect(&mut lab, "INVITE");
    lab.respond(&refresh, 503);
    lab.is_quiet();
}
