//! Order, depth and service of the queue.

use floorcast_wire::floor::CancelPurpose;
use serde_json::json;

use super::stage::Stage;
use super::*;

fn a_talks(settings: serde_json::Value) -> Stage {
    let mut call = Stage::new(settings, [queuer(A, 9), queuer(B, 5), queuer(C, 5), queuer(D, 5)]);
    call.send(A, request(9));
    call.forget();
    call
}

#[test]
fn requests_wait_by_priority_and_then_by_arrival() {
    let mut call = a_talks(json!({}));
    call.send(B, request(1));
    call.send(C, request(1));
    call.send(D, request(200));
    assert_eq!(call.queue(), [D, B, C], "D's 200 is capped at 5, below the talker");
    assert_eq!(call.heard(C), "QueuePositionInfo 2, QueuePositionInfo 3");

    call.send(B, request(1));
    assert_eq!(call.queue(), [D, B, C], "a repeat keeps its place");
    call.send(C, request(5));
    assert_eq!(call.queue(), [D, C, B], "a new priority goes behind its equals");
}

#[test]
fn a_full_queue_denies_the_newcomer() {
    let mut call = a_talks(json!({"queue_depth": 2, "queue_updates": false}));
    for (leg, priority) in [(B, 1), (C, 2), (D, 3)] {
        call.send(leg, request(priority));
    }
    assert_eq!(call.heard(D), "Deny 7");
    assert_eq!(call.heard(B), "QueuePositionInfo 1");
    assert_eq!(call.queue(), [C, B]);
}

#[test]
fn a_grant_from_the_queue_follows_with_no_idle_and_is_repeated_until_voice_comes() {
    let mut call = a_talks(json!({}));
    call.send(B, request(0));
    call.release(A);
    call.wait(ms(3500));
    assert_eq!(call.heard(B), "QueuePositionInfo 1, Granted 30s, Granted 30s, Granted 30s");
    assert_eq!(call.heard(D), "Taken sip:b");

    call.send(C, request(0));
    call.release(B);
    call.talk(&[C], ms(3000));
    assert_eq!(call.heard(C), "Taken sip:b, QueuePositionInfo 1, Granted 30s");
}

#[test]
fn the_next_in_the_queue_waits_a_moment_for_the_talkers_last_packets() {
    let mut call = a_talks(json!({}));
    call.speak(A);
    call.send(B, request(0));
    call.release(A);
    call.wait(ms(49));
    assert_eq!(call.speak(A), [B, C, D]);
    call.wait(ms(1));
    assert_eq!(call.heard(B), "QueuePositionInfo 1, Granted 30s");
    assert_eq!(call.speak(A), []);
    assert_eq!(call.heard(A), "Taken sip:b");
}

#[test]
fn a_member_who_leaves_or_is_barred_loses_its_place() {
    let mut call = a_talks(json!({}));
    for leg in [B, C, D] {
        call.send(leg, request(0));
    }
    call.act(|floor, now| floor.handle_leave(B, now));
    call.join(C, Profile { shut_out: true, ..queuer(C, 5) });
    assert_eq!(call.heard(D), "QueuePositionInfo 3, QueuePositionInfo 2, QueuePositionInfo 1");
}

#[test]
fn the_last_member_left_is_denied_and_not_granted_when_another_joins() {
    let mut call = Stage::new(json!({}), [queuer(A, 0), queuer(B, 0)]);
    call.send(A, request(0));
    call.send(B, request(0));
    call.act(|floor, now| floor.handle_leave(A, now));
    call.join(C, member(C, 0));
    assert_eq!(call.heard(B), "Taken sip:a, QueuePositionInfo 1, Deny 3, Idle");
}

#[test]
fn a_change_to_cut_in_empties_the_queue_and_keeps_the_talker() {
    let mut call = a_talks(json!({}));
    call.send(B, request(0));
    call.act(|floor, now| floor.handle_policy(policy(json!({"override": "cut_in"})), now));
    assert_eq!((call.talkers(), call.queue()), (vec![A], vec![]));
}

#[test]
fn a_dispatchers_unreadable_list_of_names_does_not_mean_everybody() {
    let mut call = a_talks(json!({}));
    call.join(D, Profile { dispatcher: true, ..member(D, 0) });
    call.send(B, request(0));
    call.send(
        D,
        bare(Kind::QueuedRequests)
            .with(Field::CancelPurpose(CancelPurpose::REQUEST))
            .with(Field::Other(22, vec![2])),
    );
    call.send(D, bare(Kind::RevokeRequest).with(Field::Other(25, vec![0xff])));
    assert_eq!((call.heard(A), call.queue()), (String::new(), vec![B]));
}
