//! `mc_implicit_request` (TS 24.380, 14.3.5), which some clients put in every INVITE.

use floorcast_core::exchange::{Flags, Media};
use floorcast_sip::body::Info;
use floorcast_wire::floor::{self, Field, Indicator, Kind, Message};

use crate::lab::*;

const SSRC: u32 = 0x0bad_cafe;
const PERIL: Flags = Flags { emergency: None, imminent_peril: Some(true), alert: None };

fn eager(user: &str) -> Media {
    Media { implicit_request: true, granted: true, ssrc: Some(SSRC), ..media(user) }
}

fn join(lab: &mut Lab, user: &str, info: Info) -> Media {
    let mut dialog = lab.dial(user, info, &eager(user));
    content(&lab.accepted(user, &mut dialog)).sdp.unwrap().media
}

fn told(lab: &mut Lab, user: &str) -> Vec<Message> {
    lab.datagrams(user).iter().flat_map(|datagram| floor::messages(datagram).flatten()).collect()
}

#[test]
fn joining_a_chat_or_a_running_call_takes_no_floor() {
    let mut lab = Lab::new();
    for user in ["alice", "bob"] {
        let answer = join(&mut lab, user, to("chat"));
        assert_eq!(
            (answer.implicit_request, answer.granted, answer.granted_ssrc),
            (false, false, None)
        );
    }
    assert!(lab.talkers("group:chat").is_empty());

    let mut lab = Lab::new();
    lab.affiliate(&["alice", "bob", "carol"], "team");
    let mut alice = lab.dial("alice", Info { flags: EMERGENCY, ..to("team") }, &media("alice"));
    lab.pick_up("bob");
    lab.accepted("alice", &mut alice);
    assert!(!join(&mut lab, "carol", to("team")).implicit_request);
    assert!(lab.talkers("group:team").is_empty());
}

#[test]
fn the_grant_to_the_one_who_starts_a_call_names_its_ssrc_everywhere() {
    for offered in [Some(SSRC), None] {
        let mut lab = Lab::new();
        lab.affiliate(&["alice", "bob"], "team");
        let mut alice = lab.dial("alice", to("team"), &Media { ssrc: offered, ..eager("alice") });
        lab.pick_up("bob");
        let named =
            content(&lab.accepted("alice", &mut alice)).sdp.unwrap().media.granted_ssrc.unwrap();
        assert!(offered.is_none_or(|offered| offered == named));
        for (user, kind) in [("alice", Kind::Granted), ("bob", Kind::Taken)] {
            let message = lab.heard(user).unwrap();
            assert!(
                message.kind == kind && message.fields.contains(&Field::Ssrc(named)),
                "{message:?}"
            );
        }
    }
}

#[test]
fn an_urgent_caller_who_waits_for_the_talker_is_not_told_that_the_floor_is_taken() {
    for (flags, is_upgrade) in [(EMERGENCY, false), (PERIL, false), (EMERGENCY, true)] {
        let mut lab = Lab::new();
        _ = (lab.join("bob", "chat"), lab.join("carol", "chat"));
        lab.press("bob", Indicator::NORMAL);
        let answer = if is_upgrade {
            let mut alice = lab.join("alice", "chat");
            told(&mut lab, "alice");
            content(&lab.reinvite("alice", &mut alice, flags, &eager("alice"))).sdp.unwrap().media
        } else {
            join(&mut lab, "alice", Info { flags, ..to("chat") })
        };
        assert_eq!(
            (answer.implicit_request, answer.granted, answer.granted_ssrc),
            (true, false, Some(SSRC))
        );
        assert_eq!(lab.heard("bob").unwrap().kind, Kind::Revoke);
        lab.release("bob");
        let kinds: Vec<Kind> = told(&mut lab, "alice").iter().map(|message| message.kind).collect();
        assert_eq!(kinds, [Kind::Granted], "{flags:?} {is_upgrade}");
    }
}

#[test]
fn an_urgent_caller_takes_an_idle_floor_in_the_answer() {
    let mut lab = Lab::new();
    lab.join("bob", "chat");
    let answer = join(&mut lab, "alice", Info { flags: EMERGENCY, ..to("chat") });
    assert_eq!((answer.granted, answer.granted_ssrc), (true, Some(SSRC)));
    assert!(told(&mut lab, "alice").iter().all(|message| message.kind == Kind::Granted));
    assert_eq!(lab.talkers("group:chat"), ["alice"]);
}
