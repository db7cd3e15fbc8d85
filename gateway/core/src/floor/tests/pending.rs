//! No Floor Taken comes between a request and its grant.

use floorcast_wire::floor::{RevokeCause, Source};
use serde_json::json;

use super::stage::Stage;
use super::*;

fn chief(leg: LegId) -> Profile {
    entitled(Level::Emergency, member(leg, 9))
}

#[test]
fn one_who_overrides_is_not_told_of_the_talker_that_it_waits_for() {
    let mut call = Stage::new(json!({}), [member(A, 0), chief(B), member(C, 0)]);
    call.send(A, request(0));
    call.forget();
    call.send(B, request(9));
    call.send(B, request(9));
    call.act(|floor, now| floor.handle_reminder(B, now));
    call.act(|floor, _| floor.handle_moved(B));
    call.act(|floor, now| floor.handle_voice_ssrc(A, 1234, now));
    call.act(|floor, now| floor.handle_policy(policy(json!({"level": "emergency"})), now));
    assert_eq!(call.heard(C), "Taken sip:a, Taken sip:a emergency");
    call.release(A);
    assert_eq!(call.heard(B), "Granted 30s emergency");
}

#[test]
fn an_urgent_joiner_overrides_and_first_hears_its_grant() {
    for (settings, is_at_once) in [
        (json!({}), false),
        (json!({"override": "cut_in"}), true),
        (json!({"override": "dual"}), true),
    ] {
        let mut call = Stage::new(settings, [member(A, 0), member(B, 0)]);
        call.send(A, request(0));
        call.act(|floor, now| floor.join(C, chief(C), Some(Level::Emergency), now));
        call.act(|floor, now| floor.handle_reminder(C, now));
        assert_eq!(call.talkers().contains(&C), is_at_once);
        call.release(A);
        let heard = call.heard(C);
        assert!(heard.starts_with("Granted") && !heard.contains("Taken"), "{heard}");
    }
}

#[test]
fn an_implicit_request_at_the_normal_level_overrides_nobody() {
    let mut call = Stage::new(json!({}), [member(A, 0), member(B, 0)]);
    call.send(A, request(0));
    call.act(|floor, now| floor.handle_join(C, chief(C), true, now));
    assert_eq!((call.heard(C), call.queue()), ("Taken sip:a".into(), vec![]));
}

#[test]
fn one_who_loses_after_all_is_told_who_talks() {
    let mut call = Stage::new(json!({}), [member(A, 0), member(B, 1), member(C, 2)]);
    call.send(A, request(0));
    call.act(|floor, now| {
        floor.join(D, entitled(Level::ImminentPeril, member(D, 0)), Some(Level::Emergency), now)
    });
    call.join(C, chief(C));
    call.send(C, request_at(Level::Emergency, 9));
    assert_eq!(call.heard(D), "Deny 1, Taken sip:a");
}

#[test]
fn of_two_who_wait_for_two_talkers_the_second_learns_of_the_first_after_its_grant() {
    let members = [member(A, 0), member(B, 0), member(C, 1), member(D, 1)];
    let mut call = Stage::new(json!({"max_talkers": 2}), members);
    [A, B, C, D].into_iter().for_each(|leg| call.send(leg, request(1)));
    call.forget();
    call.release(A);
    call.release(B);
    let stopped = "ReleaseMultiTalker sip:a, ReleaseMultiTalker sip:b";
    assert_eq!(call.heard(D), format!("{stopped}, Granted 30s, Taken sip:c"));
}

#[test]
fn one_who_asks_again_as_it_hands_over_is_not_told_of_its_successor() {
    let mut call = Stage::new(json!({}), [member(A, 9), queuer(B, 0)]);
    call.send(A, request(0));
    call.send(B, request(0));
    call.speak(A);
    call.release(A);
    call.forget();
    call.send(A, request(9));
    call.act(|floor, now| floor.handle_revoke(B, RevokeCause::OTHER, false, now));
    assert_eq!(call.heard(A), "Granted 30s");
}

#[test]
fn one_who_is_next_is_not_told_of_a_talker_that_a_dispatcher_stops_too() {
    let dispatcher = Profile { dispatcher: true, ..member(D, 0) };
    let members = [member(A, 0), member(B, 9), queuer(C, 0), dispatcher];
    let mut call = Stage::new(json!({"override": "dual"}), members);
    call.send(A, request(0));
    call.send(B, request(9));
    call.send(C, request(0));
    call.speak(A);
    call.release(A);
    call.forget();
    call.send(D, bare(Kind::RevokeRequest));
    call.release(B);
    let heard = call.heard(C);
    assert!(heard.contains("Granted") && !heard.contains("Taken"), "{heard}");
}

#[test]
fn an_ack_stops_the_repeats_with_or_without_the_acknowledgement_bit() {
    for (named, grants) in [(1, 1), (17, 1), (18, 3)] {
        let mut call = Stage::new(json!({"acknowledge": true}), [member(A, 0), member(B, 0)]);
        call.send(A, request(0));
        let ack = bare(Kind::Ack).with(Field::Source(Source::PARTICIPANT));
        call.send(A, ack.with(Field::MessageType(named)));
        call.wait(ms(3500));
        assert_eq!(call.heard(A).matches("Granted").count(), grants, "type {named}");
    }
}
