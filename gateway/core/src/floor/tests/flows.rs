//! The flows of TS 23.179, 10.9.1.3, each named for its clause.

use floorcast_wire::floor::{CancelPurpose, Field, Kind};
use serde_json::json;

use super::stage::Stage;
use super::*;

#[test]
fn clause_10_9_1_3_1_request_granted_taken_and_a_second_request_queued() {
    let mut call = Stage::new(json!({}), [queuer(A, 0), queuer(B, 0)]);
    call.send(A, request(0));
    assert_eq!(call.heard(A), "Granted 30s");
    assert_eq!(call.heard(B), "Taken sip:a");
    assert_eq!(call.speak(A), [B]);

    call.send(B, request(0));
    assert_eq!(call.heard(B), "QueuePositionInfo 1");
    assert_eq!(call.speak(A), [B]);
}

#[test]
fn clause_10_9_1_3_2_1_override_with_revoke_and_then_a_rejection() {
    let mut call = Stage::new(json!({}), [member(A, 9), member(B, 1), member(C, 0)]);
    call.send(B, request(1));
    call.forget();

    call.send(A, request(9));
    assert_eq!(call.heard(B), "Revoke 4");
    assert_eq!(call.speak(B), [A, C], "the revoked talker may finish");
    call.release(B);
    assert_eq!(call.heard(A), "Granted 30s");
    assert_eq!(call.heard(B), "Taken sip:a");
    assert_eq!(call.heard(C), "Taken sip:a", "no Floor Idle comes between");
    assert_eq!(call.speak(A), [B, C]);
    assert_eq!(call.speak(B), []);

    call.send(B, request(1));
    assert_eq!(call.heard(B), "Deny 1");
}

#[test]
fn clause_10_9_1_3_2_2_override_without_revoke() {
    let mut call =
        Stage::new(json!({"override": "dual"}), [member(A, 9), member(B, 1), member(C, 0)]);
    call.send(B, request(1));
    call.forget();

    call.send(A, request(9));
    assert_eq!(call.heard(A), "Granted 30s dual");
    assert_eq!(call.heard(B), "Taken sip:a dual");
    assert_eq!(call.heard(C), "Taken sip:a dual");
    assert_eq!(call.speak(A), [B, C]);
    assert_eq!(call.speak(B), [A, C]);
}

/// B talks; C and then A wait. A is a dispatcher.
fn with_a_queue(settings: serde_json::Value) -> Stage {
    let dispatcher = Profile { dispatcher: true, ..queuer(A, 0) };
    let mut call = Stage::new(settings, [dispatcher, queuer(B, 0), queuer(C, 0)]);
    for leg in [B, C, A] {
        call.send(leg, request(0));
        call.wait(ms(100));
    }
    call.forget();
    call
}

fn cancel(legs: &[LegId]) -> Message {
    bare(Kind::QueuedRequests).with(Field::CancelPurpose(CancelPurpose::REQUEST)).with(
        (!legs.is_empty()).then(|| Field::QueuedUsers(legs.iter().copied().map(user).collect())),
    )
}

#[test]
fn clause_10_9_1_3_3_queue_position() {
    let mut call = with_a_queue(json!({}));
    call.send(A, bare(Kind::QueuePositionRequest));
    assert_eq!(call.heard(A), "QueuePositionInfo 2");
    call.send(B, bare(Kind::QueuePositionRequest));
    assert_eq!(call.heard(B), "QueuePositionInfo 254");
}

#[test]
fn clause_10_9_1_3_4_1_a_user_cancels_their_own_request() {
    let mut call = with_a_queue(json!({}));
    call.send(C, cancel(&[C]));
    assert_eq!(call.heard(C), "QueuedRequests result 0");
    assert_eq!(call.heard(A), "QueuePositionInfo 1");

    call.release(A);
    assert_eq!(call.heard(A), "Taken sip:b", "a plain Floor Release withdraws too");
    assert_eq!(call.queue(), []);
}

#[test]
fn clause_10_9_1_3_4_1_an_authorised_user_cancels_the_requests_of_others() {
    let mut call = with_a_queue(json!({}));
    for unauthorised in [cancel(&[A]), cancel(&[])] {
        call.send(C, unauthorised);
        assert_eq!(call.heard(C), "QueuedRequests result 1");
    }
    call.send(A, cancel(&[B]));
    assert_eq!(call.heard(A), "QueuedRequests result 3");
    assert_eq!(call.queue(), [C, A]);

    call.send(A, cancel(&[B, C]));
    assert_eq!(call.heard(C), "QueuedRequests cancelled, QueuePositionInfo 254");
    assert_eq!(call.heard(A), "QueuedRequests result 5, QueuePositionInfo 1");
    call.send(A, cancel(&[]));
    call.send(A, cancel(&[]));
    assert_eq!(call.heard(A), "QueuedRequests result 0, QueuedRequests result 2");
}

#[test]
fn clause_10_9_1_3_4_2_the_server_cancels_a_request() {
    let mut call = with_a_queue(json!({"queue_wait_ms": 1000}));
    call.wait(ms(800));
    assert_eq!(call.heard(C), "QueuedRequests cancelled, QueuePositionInfo 254");
    assert_eq!(call.heard(A), "QueuePositionInfo 1");

    assert_eq!(call.act(|floor, now| floor.handle_cancel(&[A, B], now)), 1);
    assert_eq!(call.heard(A), "QueuedRequests cancelled, QueuePositionInfo 254");
}
