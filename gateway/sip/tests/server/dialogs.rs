//! Offers and answers within a dialog, and session timers.

use floorcast_core::exchange::{Direction, Flags, Media};
use floorcast_sip::{Command, Input};
use floorcast_wire::floor::Indicator;

use crate::lab::*;

#[test]
fn hold_takes_the_floor_and_a_new_address_is_followed() {
    let mut lab = Lab::new();
    let (mut alice, _) = (lab.join("alice", "chat"), lab.join("bob", "chat"));
    lab.press("alice", Indicator::NORMAL);
    let held = lab.reinvite(
        "alice",
        &mut alice,
        Flags::default(),
        &Media { direction: Direction::SendOnly, ..media("alice") },
    );
    assert_eq!(content(&held).sdp.unwrap().media.direction, Direction::RecvOnly);
    assert!(lab.talkers("group:chat").is_empty() && lab.leg("alice").unwrap().1.inactive);

    let moved = Media { rtp: "192.0.2.77:4000".parse().unwrap(), ..media("alice") };
    assert_eq!(lab.reinvite("alice", &mut alice, Flags::default(), &moved).status(), 200);
    let unusable = Media { rtp: "224.0.0.1:4000".parse().unwrap(), ..media("alice") };
    assert_eq!(lab.reinvite("alice", &mut alice, Flags::default(), &unusable).status(), 488);
    let leg = lab.leg("alice").unwrap().1;
    assert_eq!((leg.media, leg.inactive), (moved.rtp, false));
}

#[test]
fn a_reinvite_without_an_offer_gets_one_and_its_ack_has_the_answer() {
    let mut lab = Lab::new();
    let mut alice = lab.join("alice", "chat");
    let response = lab.ask("alice", alice.request("INVITE"));
    assert!(content(&response).sdp.is_some());
    let moved = Media { rtp: "192.0.2.77:4000".parse().unwrap(), ..media("alice") };
    let Command::Send(_, ack) = alice.ack(&response) else { unreachable!() };
    lab.input(Input::Ack(ack.containing([sdp(&moved)])));
    assert_eq!(lab.leg("alice").unwrap().1.media, moved.rtp);
}

#[test]
fn a_client_whose_answer_needs_other_ports_is_offered_them() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    lab.dial("alice", to("team"), &media("alice"));
    let invite = lab.expect("bob", "INVITE");
    lab.accept("bob", &invite, &Media { rtp: "192.0.2.9:7".parse().unwrap(), ..media("bob") });
    assert_eq!(content(&lab.expect("bob", "INVITE")).sdp.unwrap().media.rtp.port(), 16_388);
}

#[test]
fn a_client_that_stops_refreshing_is_hung_up() {
    let mut lab = Lab::new();
    let mut alice = lab.approach("alice", "chat");
    let mut invite = |seconds| {
        alice
            .request("INVITE")
            .with("Supported", "100rel, timer")
            .with("Session-Expires", seconds)
            .containing([sdp(&media("alice"))])
    };
    let refusal = lab.ask("alice", invite(30));
    assert_eq!((refusal.status(), refusal.header("Min-SE")), (422, Some("90")));
    lab.send("alice", invite(120));
    assert_eq!(
        lab.accepted("alice", &mut alice).header("Session-Expires"),
        Some("120;refresher=uac")
    );
    lab.wait(60_000);
    lab.ask(
        "alice",
        alice.request("UPDATE").with("Supported", "timer").with("Session-Expires", 120),
    );
    lab.wait(87_000);
    lab.is_quiet();
    lab.wait(2000);
    lab.expect("alice", "BYE");
    lab.is_empty();
}

#[test]
fn the_server_refreshes_for_a_client_that_cannot_and_yields_in_a_collision() {
    let mut lab = Lab::new();
    let mut alice = lab.join("alice", "chat");
    lab.wait(900_000);
    let refresh = lab.expect("alice", "INVITE");
    assert_eq!(lab.reinvite("alice", &mut alice, Flags::default(), &media("alice")).status(), 491);
    lab.respond(&refresh, 491);
    lab.wait(4000);
    assert_eq!(lab.pick_up("alice").1.body, refresh.body);
    lab.wait(900_000);
    let refresh = lab.expect("alice", "INVITE");
    lab.respond(&refresh, 408);
    lab.expect("alice", "BYE");
    lab.is_empty();
}

#[test]
fn a_2xx_without_an_ack_ends_the_session() {
    let mut lab = Lab::new();
    lab.dial("alice", to("chat"), &media("alice"));
    let tag = lab.take("alice").unwrap().tag("To").unwrap().to_owned();
    lab.input(Input::Unacknowledged(tag));
    lab.expect("alice", "BYE");
    lab.is_empty();
}

#[test]
fn a_repeated_2xx_is_acknowledged_again_and_a_second_devices_is_ended() {
    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob"], "team");
    lab.dial("alice", to("team"), &media("alice"));
    let invite = lab.expect("bob", "INVITE");
    for (device, expected) in [("one", &["ACK"][..]), ("one", &["ACK"]), ("two", &["ACK", "BYE"])] {
        lab.input(Input::Response(
            invite.response(200).tagged(device).containing([sdp(&media("bob"))]),
        ));
        expected
            .iter()
            .for_each(|method| assert_eq!(lab.expect("bob", method).tag("To"), Some(device)));
    }
    assert_eq!((lab.take("bob"), lab.size("group:team")), (None, Some(2)));
}

#[test]
fn requests_follow_the_recorded_route_and_must_come_in_order() {
    let mut lab = Lab::new();
    let mut alice = lab.approach("alice", "chat");
    let routes = "<sip:192.0.2.9:6010;lr>, \"a, b\" <sip:192.0.2.50;lr>";
    lab.send(
        "alice",
        alice.request("INVITE").with("Record-Route", routes).containing([sdp(&media("alice"))]),
    );
    assert_eq!(lab.accepted("alice", &mut alice).header("Record-Route"), Some(routes));
    let (early, late) = (alice.request("BYE"), alice.request("OPTIONS"));
    assert_eq!((lab.ask("alice", late).status(), lab.ask("alice", early).status()), (200, 500));
    lab.publish("alice", &[]);
    let bye = lab.expect("bob", "BYE");
    assert_eq!(
        (bye.uri(), bye.list("Route").collect::<Vec<_>>().join(", ")),
        ("sip:192.0.2.9:6000", routes.into())
    );
    assert_eq!(lab.ask("alice", alice.request("BYE")).status(), 481);
}
