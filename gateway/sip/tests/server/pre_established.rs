//! TS 23.179, 10.5, and several calls at once (10.8).

use floorcast_sip::Dialog;
use floorcast_sip::body::Info;
use floorcast_wire::mcpc::{self, Message};

use crate::lab::*;

fn establish(lab: &mut Lab, user: &str) -> Dialog {
    let mut dialog = lab.dial(user, Info::default(), &media(user));
    lab.accepted(user, &mut dialog);
    dialog
}

fn commands(lab: &mut Lab, user: &str) -> Vec<Message> {
    lab.datagrams(user).iter().filter_map(|datagram| Message::find(datagram)).collect()
}

fn acknowledge(lab: &mut Lab, user: &str, code: u16) {
    lab.signal(user, Message::Acknowledge(code).encode(1));
}

fn refer(lab: &mut Lab, user: &str, dialog: &mut Dialog, target: &str) -> (u16, Option<u16>) {
    verdict(&lab.ask(user, dialog.request("REFER").with("Refer-To", format_args!("<{target}>"))))
}

#[test]
fn one_session_carries_call_after_call() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    let (mut alice, mut bob) = (establish(&mut lab, "alice"), establish(&mut lab, "bob"));
    for _ in 0..2 {
        assert_eq!(
            refer(&mut lab, "alice", &mut alice, "sip:team@test;session=prearranged"),
            (200, None)
        );
        let [Message::Connect(call)] = &commands(&mut lab, "bob")[..] else { panic!("no Connect") };
        assert_eq!((call.session_type, call.group.as_deref()), (3, Some("sip:team@test")));
        assert_eq!(
            (call.inviting_user.as_deref(), call.media_lines),
            (Some("sip:alice@test"), Some([1, 2]))
        );
        acknowledge(&mut lab, "bob", mcpc::ACCEPTED);
        assert_eq!(commands(&mut lab, "alice"), [Message::Connect(call.clone())]);
        acknowledge(&mut lab, "alice", mcpc::ACCEPTED);
        assert_eq!(lab.talkers("group:team"), ["alice"]);

        assert_eq!(
            refer(&mut lab, "bob", &mut bob, &format!("{};method=BYE", call.identity)),
            (200, None)
        );
        assert!(matches!(commands(&mut lab, "alice")[..], [Message::Disconnect(_, Some(5))]));
        assert!(matches!(commands(&mut lab, "bob")[..], [Message::Disconnect(_, None)]));
        ["alice", "bob"].iter().for_each(|user| acknowledge(&mut lab, user, mcpc::ACCEPTED));
        assert_eq!((lab.size("group:team"), lab.size("sip:lobby")), (None, Some(2)));
        lab.is_quiet();
    }
    lab.hang_up("alice", &mut alice);
    lab.hang_up("bob", &mut bob);
    lab.is_empty();
}

#[test]
fn a_client_of_release_13_gets_a_disconnect_without_a_cause() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    let (mut alice, mut bob) = (establish(&mut lab, "alice"), establish(&mut lab, "bob"));
    // A Floor Ack of type 17, between calls.
    lab.signal("alice", b"\x8a\xcc\0\x03\0\0\0\x01MCPT\x0c\x02\x11\0".into());
    let mut acknowledgement = Message::Acknowledge(mcpc::ACCEPTED).encode(1);
    acknowledgement[0] |= 0x10;
    refer(&mut lab, "alice", &mut alice, "sip:team@test;session=prearranged");
    let [Message::Connect(call)] = &commands(&mut lab, "bob")[..] else { panic!("no Connect") };
    ["bob", "alice"].iter().for_each(|user| lab.signal(user, acknowledgement.clone()));
    commands(&mut lab, "alice");

    refer(&mut lab, "bob", &mut bob, &format!("{};method=BYE", call.identity));
    lab.signal("alice", acknowledgement);
    lab.wait(6100);
    assert!(matches!(commands(&mut lab, "alice")[..], [Message::Disconnect(_, None)]));
}

#[test]
fn a_connect_is_sent_three_times_and_then_sip_is_tried() {
    let mut lab = Lab::new();
    establish(&mut lab, "bob");
    lab.dial("alice", Info { session_type: Some("private".into()), ..to("bob") }, &media("alice"));
    lab.wait(6100);
    assert_eq!(commands(&mut lab, "bob").len(), 3);
    lab.expect("bob", "BYE");
    lab.pick_up("bob");
    assert_eq!(lab.take("alice").unwrap().status(), 200);
}

#[test]
fn a_busy_client_fails_the_call_and_keeps_its_session() {
    let mut lab = Lab::new();
    establish(&mut lab, "bob");
    lab.dial("alice", Info { session_type: Some("private".into()), ..to("bob") }, &media("alice"));
    acknowledge(&mut lab, "bob", mcpc::BUSY);
    assert_eq!(lab.take("alice").unwrap().status(), 486);
    lab.wait(60_000);
    lab.is_quiet();
    assert_eq!(lab.exchange.session_count(), 1);
}

#[test]
fn a_refer_outside_the_dialog_is_taken_only_from_the_sessions_own_user() {
    let mut lab = Lab::new();
    let inside = establish(&mut lab, "alice").request("REFER");
    let (ours, theirs) = (inside.tag("From").unwrap(), inside.tag("To").unwrap());
    let target =
        format!("{};local-tag={ours};remote-tag={theirs}", inside.header("Call-ID").unwrap());
    let body = "%3Cmcpttinfo%3E%3Csession-type%3Echat%3C/session-type%3E%3C/mcpttinfo%3E";
    let entry =
        format!("sip:chat@test?Content-Type=application/vnd.3gpp.mcptt-info%2Bxml&amp;body={body}");
    for (user, status) in [("bob", 481), ("alice", 200)] {
        let mut request =
            (lab.approach(user, "mcptt").request("REFER").with("Target-Dialog", &target))
                .with("Refer-To", "<cid:list@test>")
                .with("Content-Type", "application/resource-lists+xml");
        request.body =
            format!("<resource-lists><list><entry uri='{entry}'/></list></resource-lists>").into();
        assert_eq!(lab.ask(user, request).status(), status);
    }
    assert!(
        matches!(&commands(&mut lab, "alice")[..], [Message::Connect(call)] if call.session_type == 4)
    );
}

#[test]
fn a_client_whose_session_is_busy_is_invited_to_a_second_call_by_sip() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    let mut bob = establish(&mut lab, "bob");
    assert_eq!(refer(&mut lab, "bob", &mut bob, "sip:nothing@test"), (404, Some(113)));
    refer(&mut lab, "bob", &mut bob, "sip:chat@test;session=chat");
    lab.dial("alice", to("team"), &media("alice"));
    lab.pick_up("bob");
    assert_eq!((lab.size("group:chat"), lab.size("group:team")), (Some(1), Some(2)));
}
