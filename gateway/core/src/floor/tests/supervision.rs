//! One talker: timers, acknowledgements, coming and going.

use floorcast_wire::floor::{RevokeCause, Source, TrackInfo};
use serde_json::json;

use super::stage::Stage;
use super::*;
use crate::event::{Ending, Happening};

fn a_talks(settings: serde_json::Value) -> Stage {
    let mut call = Stage::new(settings, [member(A, 0), member(B, 0), member(C, 0)]);
    call.send(A, request(0));
    call.forget();
    call
}

#[test]
fn release_is_acknowledged_and_frees_the_floor() {
    let mut call = a_talks(json!({}));
    call.send(A, bare(Kind::Release).wanting_ack(true));
    let messages = call.messages(A);
    assert_eq!(messages.iter().map(gist).collect::<Vec<_>>(), ["Ack 4", "Idle"]);
    assert!(messages[0].fields.contains(&Field::Source(Source::CONTROLLING)));
    assert_eq!(call.heard(B), "Idle");
}

#[test]
fn t1_ends_a_silent_burst_without_a_revoke() {
    let mut call = a_talks(json!({}));
    call.talk(&[A], ms(10_000));
    call.wait(ms(3979));
    assert_eq!(call.talkers(), [A]);
    call.wait(ms(1));
    assert_eq!(call.heard(A), "Idle");
    assert_eq!(call.events[0], (Some(A), Happening::Released { reason: Ending::Silence }));
}

#[test]
fn t2_runs_from_the_first_packet_warns_revokes_and_t3_ends_the_burst() {
    let mut call = a_talks(json!({}));
    call.wait(ms(2000));
    call.talk(&[A], ms(24_980));
    assert_eq!(call.heard(A), "");
    call.talk(&[A], ms(20));
    assert_eq!(call.heard(A), "Granted 5s");
    call.talk(&[A], ms(5000));
    assert_eq!(call.heard(A), "Revoke 2");
    call.talk(&[A], ms(2980));
    assert_eq!(call.speak(A), [B, C]);
    call.wait(ms(20));
    assert_eq!(call.heard(A), "Revoke 2, Revoke 2, Idle");
    assert_eq!(call.speak(A), []);
}

#[test]
fn t2_starts_even_if_news_of_the_first_packet_is_lost() {
    let mut call = a_talks(json!({"t2_ms": 6000, "warning_ms": 0}));
    let first = call.now;
    for seconds in [4, 6] {
        call.now = first + ms(1000 * seconds);
        call.act(|floor, last| {
            floor.handle_timeout(last, |_| Some(crate::plane::Activity { first, last }))
        });
    }
    assert_eq!(call.heard(A), "Revoke 2");
}

#[test]
fn a_talker_who_overran_must_wait_unless_it_is_an_emergency() {
    let mut call = a_talks(json!({"t2_ms": 1000, "retry_after_ms": 5000}));
    call.join(A, entitled(Level::Emergency, member(A, 0)));
    call.talk(&[A], ms(1000));
    call.release(A);
    call.send(A, request(0));
    assert_eq!(call.heard(A), "Revoke 2, Idle, Deny 4");
    call.send(A, request_at(Level::Emergency, 0));
    call.release(A);
    call.wait(ms(5000));
    call.send(A, request(0));
    assert_eq!(call.heard(A), "Granted 1s emergency, Idle, Granted 1s");
}

#[test]
fn a_repeated_request_is_granted_again_with_the_time_left() {
    let mut call = a_talks(json!({}));
    call.talk(&[A], ms(12_000));
    call.send(A, request(0));
    assert_eq!(call.heard(A), "Granted 18s");
    assert_eq!(call.heard(B), "");
}

#[test]
fn t7_repeats_idle_with_fresh_numbers_and_t4_reports_inactivity() {
    let mut call = a_talks(json!({"c7": 3}));
    call.release(A);
    call.wait(ms(29_999));
    let numbers: Vec<_> = call.messages(B).iter().map(|idle| idle.sequence().unwrap()).collect();
    assert_eq!(numbers, [numbers[0], numbers[0] + 1, numbers[0] + 2]);
    call.forget();
    call.wait(ms(1));
    assert_eq!(call.events, [(None, Happening::Inactive)]);
}

#[test]
fn a_grant_that_asks_for_an_ack_is_repeated_until_one_comes() {
    let mut call = a_talks(json!({"acknowledge": true, "c20": 4}));
    call.wait(ms(1000));
    let repeats = call.messages(A);
    assert!(matches!(&repeats[..], [granted] if granted.ack_wanted));
    call.send(A, repeats[0].acknowledgement(7, Source::PARTICIPANT).unwrap());
    call.wait(ms(2500));
    assert_eq!(call.heard(A), "");
}

#[test]
fn the_tail_of_a_burst_is_forwarded_and_later_voice_is_revoked() {
    let mut call = a_talks(json!({}));
    call.speak(A);
    call.release(A);
    call.wait(ms(199));
    assert_eq!(call.speak(A), [B, C]);
    assert_eq!(call.heard(A), "Idle");
    call.wait(ms(1));
    assert_eq!(call.speak(A), []);
    assert_eq!(call.heard(A), "Revoke 3");
}

#[test]
fn the_next_talker_shuts_the_tail_but_it_is_not_punished() {
    let mut call = a_talks(json!({}));
    call.release(A);
    call.send(B, request(0));
    assert_eq!(call.speak(A), []);
    assert_eq!(call.heard(A), "Idle, Taken sip:b");
}

#[test]
fn voice_without_permission_is_revoked_c8_times_or_until_release() {
    let mut call = a_talks(json!({"c8": 3}));
    call.talk(&[A, B], ms(6000));
    assert_eq!(call.heard(B), "Revoke 3, Revoke 3, Revoke 3");
    assert_eq!(call.events.last(), Some(&(Some(B), Happening::Unresponsive)));

    call.speak(C);
    call.release(C);
    call.talk(&[A], ms(3000));
    assert_eq!(call.heard(C), "Revoke 3, Taken sip:a");
}

#[test]
fn a_late_joiner_is_told_who_talks_and_a_leaving_talker_frees_the_floor() {
    let mut call = a_talks(json!({}));
    call.join(D, member(D, 0));
    assert_eq!(call.heard(D), "Taken sip:a");
    assert_eq!(call.heard(B), "");
    assert_eq!(call.speak(A), [B, C, D]);

    call.act(|floor, now| floor.handle_leave(A, now));
    assert_eq!(call.heard(D), "Idle");
    assert_eq!(call.heard(A), "");
    assert!(call.mirror.gates.is_empty());
}

#[test]
fn a_sole_member_is_denied_and_its_implicit_request_waits_for_a_second() {
    let mut call = Stage::new(json!({}), [member(A, 0)]);
    call.send(A, request(0));
    assert_eq!(call.heard(A), "Deny 3");

    let mut call = Stage::new(json!({}), []);
    call.act(|floor, now| floor.handle_join(A, member(A, 0), true, now));
    assert_eq!(call.heard(A), "Idle");
    call.join(B, member(B, 0));
    assert_eq!(call.heard(A), "Granted 30s");
    assert_eq!(call.heard(B), "Taken sip:a");
}

#[test]
fn an_implicit_request_on_a_busy_floor_queues_or_lapses_but_never_overrides() {
    let mut call = a_talks(json!({}));
    call.act(|floor, now| floor.handle_join(D, member(D, 9), true, now));
    assert_eq!(call.heard(D), "Taken sip:a");
    let e = LegId(4);
    call.act(|floor, now| floor.handle_join(e, queuer(e, 9), true, now));
    assert_eq!(call.heard(e), "QueuePositionInfo 1, Taken sip:a");
    assert_eq!(call.heard(A), "");
}

#[test]
fn receive_only_and_barred_members_are_denied_and_the_barred_hear_nothing() {
    let listener = Profile { receive_only: true, ..member(B, 0) };
    let barred = Profile { shut_out: true, ..member(C, 0) };
    let mut call = Stage::new(json!({}), [member(A, 0), listener, barred]);
    for leg in [B, C, A] {
        call.send(leg, request(0));
    }
    assert_eq!(call.heard(B), "Deny 5, Taken sip:a");
    assert_eq!(call.heard(C), "Deny 5");
    assert_eq!(call.speak(A), [B]);

    call.join(C, member(C, 0));
    assert_eq!(call.heard(C), "Taken sip:a");
    call.join(A, Profile { receive_only: true, ..member(A, 0) });
    assert_eq!(call.heard(A), "Granted 30s, Revoke 3, Idle");
}

#[test]
fn in_a_broadcast_call_only_the_initiator_talks() {
    let initiator = Profile { initiator: true, ..member(A, 0) };
    let mut call = Stage::new(json!({"broadcast": true}), [initiator, member(B, 255)]);
    call.send(B, request(255));
    call.send(A, request(0));
    let [deny, taken] = &call.messages(B)[..] else { panic!("two messages") };
    assert_eq!(gist(deny), "Deny 5");
    assert_eq!(taken.may_request(), Some(false));
    assert_eq!(taken.indicator(), Some(Indicator::BROADCAST));
}

#[test]
fn flow_control_stops_and_resumes_a_members_voice() {
    let mut call = a_talks(json!({}));
    call.send(B, bare(Kind::MediaFlowControl).wanting_ack(true).with(Field::MediaFlow(false)));
    assert_eq!(call.heard(B), "Ack 11");
    assert_eq!(call.speak(A), [C]);
    call.send(B, bare(Kind::MediaFlowControl).with(Field::MediaFlow(true)));
    assert_eq!(call.speak(A), [B, C]);
}

#[test]
fn the_network_and_a_dispatcher_may_take_the_floor_away() {
    let mut call = a_talks(json!({}));
    assert!(!call.act(|floor, now| floor.handle_revoke(B, RevokeCause::OTHER, false, now)));
    assert!(call.act(|floor, now| floor.handle_revoke(A, RevokeCause::NO_RESOURCES, false, now)));
    assert_eq!(call.heard(A), "Revoke 6, Idle");

    call.send(A, request(0));
    let stop_a = bare(Kind::RevokeRequest).with(Field::RevokeUser(user(A)));
    call.send(B, stop_a.clone());
    assert_eq!(call.heard(A), "Granted 30s");
    call.join(B, Profile { dispatcher: true, ..member(B, 0) });
    call.send(B, stop_a);
    assert_eq!(call.heard(A), "Revoke 7");
}

#[test]
fn answers_echo_the_track_info_of_their_request() {
    let track = TrackInfo { queueing: false, participant_type: "x".into(), references: vec![5] };
    let mut call = Stage::new(json!({}), [member(A, 0), member(B, 0)]);
    call.act(|floor, now| floor.handle_request(A, Rank::default(), now));
    for leg in [A, B] {
        call.send(leg, request(0).with(Field::TrackInfo(track.clone())));
        assert_eq!(call.messages(leg).last().unwrap().track_info(), Some(&track));
    }
}
