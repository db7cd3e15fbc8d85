//! TS 23.179, 10.6.2.6.

use floorcast_core::exchange::{Flags, Media, Payload};
use floorcast_core::floor::Level;
use floorcast_sip::body::Info;
use floorcast_wire::floor::Indicator;
use serde_json::json;

use crate::lab::*;

pub const OVER: Flags = Flags { emergency: Some(false), imminent_peril: None, alert: None };
pub const PERIL: Flags = Flags { emergency: None, imminent_peril: Some(true), alert: None };

fn level(lab: &Lab, group: &str) -> Level {
    lab.exchange.condition(&group.parse().unwrap()).0
}

pub fn signal(lab: &mut Lab, user: &str, info: Info, more: Option<Payload>) -> (u16, Option<u16>) {
    let request = lab.approach(user, "mcptt").request("MESSAGE");
    verdict(&lab.ask(user, request.containing([info.write()].into_iter().chain(more))))
}

#[test]
fn an_emergency_call_needs_no_affiliation_and_brings_in_even_a_chat() {
    let mut lab = Lab::new();
    lab.affiliate(&["bob"], "chat");
    lab.put_user("alice", json!({"emergency_group": id("chat")}));
    let offer = Media { implicit_request: true, ..media("alice") };
    let mut alice = lab.dial("alice", Info { flags: EMERGENCY, ..Info::default() }, &offer);
    assert!(content(&lab.accepted("alice", &mut alice)).sdp.unwrap().media.implicit_request);
    let (_, invite) = lab.pick_up("bob");
    assert_eq!(content(&invite).info.flags.emergency, Some(true));
    assert_eq!(invite.header("Resource-Priority"), Some("mcpttp.15"));
    assert_eq!(lab.talkers("group:chat"), ["alice"]);
    assert!(lab.heard("bob").unwrap().indicator().unwrap().contains(Indicator::EMERGENCY));
}

#[test]
fn an_upgrade_overrides_the_talker_and_only_its_maker_or_a_dispatcher_cancels_it() {
    let mut lab = Lab::new();
    lab.put_user("carol", json!({"dispatcher": true}));
    let [mut alice, mut bob, mut carol] =
        ["alice", "bob", "carol"].map(|user| lab.join(user, "chat"));
    lab.press("bob", Indicator::NORMAL);
    let urgent = Media { implicit_request: true, ..media("alice") };
    assert_eq!(lab.reinvite("alice", &mut alice, EMERGENCY, &urgent).status(), 200);
    lab.release("bob");
    lab.press("bob", Indicator::EMERGENCY);
    assert_eq!(lab.talkers("group:chat"), ["alice"]);
    for user in ["bob", "carol"] {
        let info = content(&lab.pick_up(user).1).info;
        assert_eq!((info.flags.emergency, info.calling_user), (Some(true), Some(id("alice"))));
    }

    assert_eq!(verdict(&lab.reinvite("bob", &mut bob, OVER, &media("bob"))), (403, Some(100)));
    assert_eq!(lab.reinvite("carol", &mut carol, OVER, &media("carol")).status(), 200);
    for user in ["alice", "bob"] {
        assert_eq!(content(&lab.pick_up(user).1).info.flags, OVER);
    }
    assert_eq!(
        (level(&lab, "chat"), lab.leg("alice").unwrap().1.level),
        (Level::Normal, Level::Normal)
    );
    lab.is_quiet();
}

#[test]
fn peril_gives_way_to_an_emergency_which_outlasts_its_call_until_it_times_out() {
    let mut lab = Lab::new();
    lab.put_group("chat", json!({"emergency_timeout_ms": 60_000}));
    let mut alice = lab.join("alice", "chat");
    lab.reinvite("alice", &mut alice, PERIL, &media("alice"));
    assert_eq!(level(&lab, "chat"), Level::ImminentPeril);
    lab.reinvite("alice", &mut alice, EMERGENCY, &media("alice"));
    lab.hang_up("alice", &mut alice);
    assert_eq!(level(&lab.restarted(), "chat"), Level::Emergency);

    let mut bob = lab.dial("bob", Info { flags: OVER, ..to("chat") }, &media("bob"));
    assert_eq!(content(&lab.accepted("bob", &mut bob)).info.flags, EMERGENCY);
    let invite = lab.expect("alice", "INVITE");
    lab.respond(&invite, 603);
    lab.wait(60_000);
    assert_eq!(content(&lab.expect("alice", "MESSAGE")).info.flags, OVER);
    assert_eq!(content(&lab.expect("bob", "INVITE")).info.flags, OVER);
}

#[test]
fn peril_is_cancelled_within_the_call_or_outside_it() {
    let mut lab = Lab::new();
    let over = Flags { imminent_peril: Some(false), ..Flags::default() };
    let mut alice = lab.dial("alice", Info { flags: PERIL, ..to("chat") }, &media("alice"));
    lab.accepted("alice", &mut alice);
    lab.reinvite("alice", &mut alice, over, &media("alice"));
    assert_eq!(level(&lab, "chat"), Level::Normal);
    lab.reinvite("alice", &mut alice, PERIL, &media("alice"));
    lab.hang_up("alice", &mut alice);
    assert_eq!(signal(&mut lab, "bob", Info { flags: over, ..to("chat") }, None), (403, Some(100)));
    assert_eq!(signal(&mut lab, "alice", Info { flags: over, ..to("chat") }, None), (200, None));
    assert_eq!(level(&lab, "chat"), Level::Normal);
}

#[test]
fn the_user_and_the_group_must_both_allow_it() {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"deny": ["emergency_call"]}));
    lab.put_group("chat", json!({"imminent_peril_calls": false, "emergency_alerts": false}));
    let alert = Flags { alert: Some(true), ..Flags::default() };
    assert_eq!(lab.refusal("alice", Info { flags: EMERGENCY, ..to("chat") }), (403, Some(100)));
    assert_eq!(lab.refusal("bob", Info { flags: PERIL, ..to("chat") }), (403, Some(100)));
    assert_eq!(
        signal(&mut lab, "bob", Info { flags: alert, ..to("chat") }, None),
        (403, Some(100))
    );
    assert_eq!(level(&lab, "chat"), Level::Normal);
}

#[test]
fn an_alert_reaches_the_group_with_its_location_and_lets_its_sender_override() {
    let mut lab = Lab::new();
    lab.put_user("alice", json!({"organisation": "Fire & <Rescue>"}));
    lab.put_user("carol", json!({"dispatcher": true}));
    lab.join("bob", "chat");
    let alert = |on| Info { flags: Flags { alert: Some(on), ..Flags::default() }, ..to("chat") };
    let location = Payload {
        content_type: "application/vnd.3gpp.mcptt-location-info+xml".into(),
        bytes: b"<location-info/>".into(),
    };
    assert_eq!(signal(&mut lab, "alice", alert(true), Some(location.clone())), (200, None));
    let told = content(&lab.expect("bob", "MESSAGE"));
    assert_eq!(
        (told.info.flags.alert, told.info.calling_user, told.others),
        (Some(true), Some(id("alice")), vec![location])
    );
    assert_eq!(told.info.organisation.unwrap(), "Fire & <Rescue>");
    assert_eq!(level(&lab, "chat"), Level::Normal);
    lab.join("alice", "chat");
    assert_eq!(lab.leg("alice").unwrap().1.level, Level::Emergency);

    let hers = Info { originated_by: Some(id("alice")), ..alert(false) };
    assert_eq!(signal(&mut lab, "bob", hers.clone(), None), (403, Some(100)));
    assert_eq!(signal(&mut lab, "carol", hers, None), (200, None));
    assert_eq!(content(&lab.expect("bob", "MESSAGE")).info.flags.alert, Some(false));
    assert_eq!(lab.leg("alice").unwrap().1.level, Level::Normal);
}
