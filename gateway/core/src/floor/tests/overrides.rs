//! Pre-emption, dual floor, cut-in and several talkers.

use floorcast_wire::floor::RevokeCause;
use serde_json::json;

use super::stage::Stage;
use super::*;
use crate::floor::Hears;

#[test]
fn only_a_strictly_higher_priority_within_the_legs_ceiling_pre_empts() {
    let mut call = Stage::new(json!({}), [member(A, 5), member(B, 5), member(C, 6)]);
    call.send(A, request(5));
    call.send(B, request(255));
    call.send(C, bare(Kind::Request));
    assert_eq!(call.heard(B), "Taken sip:a, Deny 1");
    assert_eq!(call.heard(C), "Taken sip:a, Deny 1");

    call.send(C, request(255));
    call.wait(ms(3000));
    assert_eq!(call.heard(A), "Granted 30s, Revoke 4, Revoke 4, Revoke 4, Taken sip:c");
    assert_eq!(call.messages(C)[0].priority(), Some(6));
}

#[test]
fn emergency_beats_imminent_peril_beats_any_priority_where_the_leg_is_entitled() {
    let members = [
        member(A, 255),
        entitled(Level::ImminentPeril, member(B, 9)),
        entitled(Level::Emergency, member(C, 0)),
        member(D, 0),
    ];
    let mut call = Stage::new(json!({"t3_ms": 0}), members);
    call.send(A, request(255));
    for leg in [D, B, C] {
        call.send(leg, request_at(Level::Emergency, 9));
    }
    assert_eq!(call.heard(D), "Taken sip:a, Deny 1, Taken sip:b peril, Taken sip:c emergency");
    assert!(call.mirror.gates[&C].urgent);
}

#[test]
fn a_talker_may_raise_its_burst_to_an_emergency() {
    let mut call = Stage::new(json!({}), [entitled(Level::Emergency, member(A, 0)), member(B, 9)]);
    call.send(A, request(0));
    call.send(A, request_at(Level::Emergency, 0));
    call.send(B, request(9));
    assert_eq!(call.heard(B), "Taken sip:a, Taken sip:a emergency, Deny 1");
    assert!(call.mirror.gates[&A].urgent);
}

#[test]
fn the_policy_may_limit_pre_emption() {
    for (pre_emption, by_priority, by_level) in
        [("priority", B, B), ("level", A, B), ("never", A, A)]
    {
        let members = [member(A, 0), entitled(Level::Emergency, member(B, 9))];
        let mut call = Stage::new(json!({"pre_emption": pre_emption, "t3_ms": 0}), members);
        call.send(A, request(0));
        call.send(B, request(9));
        assert_eq!(call.talkers(), [by_priority]);
        call.send(B, request_at(Level::Emergency, 0));
        assert_eq!(call.talkers(), [by_level]);
    }
}

#[test]
fn a_stronger_request_takes_the_slot_being_cleared_and_the_weaker_is_denied() {
    let mut call = Stage::new(json!({}), [member(A, 0), member(B, 5), member(C, 9), member(D, 5)]);
    for leg in [A, B, D, C] {
        call.send(leg, request(255));
    }
    call.release(A);
    assert_eq!(call.heard(D), "Taken sip:a, Deny 1, Taken sip:c");
    assert_eq!(call.heard(B), "Taken sip:a, Deny 1, Taken sip:c");
}

#[test]
fn in_a_cut_in_group_any_request_takes_the_floor_at_once_except_from_an_emergency() {
    let members = [queuer(A, 9), entitled(Level::Emergency, queuer(B, 0))];
    let mut call = Stage::new(json!({"override": "cut_in"}), members);
    call.send(A, request(9));
    call.send(B, request(0));
    assert_eq!(call.heard(A), "Granted 30s, Revoke 4, Taken sip:b");
    call.send(B, request_at(Level::Emergency, 0));
    call.send(A, request(9));
    assert_eq!(call.heard(A), "Taken sip:b emergency, Deny 1");
}

/// A has overridden B. C hears only A, and D only B.
fn dual_floor() -> Stage {
    let hearing = |leg, hears| Profile { hears: Some(hears), ..member(leg, 255) };
    let members =
        [member(A, 9), member(B, 1), hearing(C, Hears::Overriding), hearing(D, Hears::Overridden)];
    let mut call =
        Stage::new(json!({"override": "dual", "t12_ms": 10_000, "warning_ms": 0}), members);
    call.send(B, request(1));
    call.forget();
    call.send(A, request(9));
    assert_eq!(call.heard(A), "Granted 10s dual");
    assert_eq!(call.heard(D), "");
    call.forget();
    call
}

#[test]
fn during_a_dual_floor_each_member_hears_whom_it_should() {
    let mut call = dual_floor();
    assert_eq!(call.speak(A), [B, C]);
    assert_eq!(call.speak(B), [A, D]);
    call.join(LegId(4), member(LegId(4), 0));
    assert_eq!(call.heard(LegId(4)), "Taken sip:b, Taken sip:a dual");
}

#[test]
fn when_the_overriding_talker_ends_everyone_hears_the_first_again() {
    let mut call = dual_floor();
    call.release(A);
    assert_eq!(call.heard(C), "Idle dual, Taken sip:b");
    assert_eq!(call.heard(B), "Idle dual");
    assert_eq!(call.speak(B), [A, C, D]);
}

#[test]
fn when_the_first_talker_ends_the_overriding_one_carries_on_with_its_own_limit() {
    let mut call = dual_floor();
    call.talk(&[A, B], ms(1000));
    call.release(B);
    assert_eq!(call.heard(D), "Idle, Taken sip:a");
    assert_eq!(call.speak(A), [B, C, D]);
    call.talk(&[A], ms(9000));
    assert_eq!(call.heard(A), "Revoke 2");
}

#[test]
fn t12_stops_the_overriding_talker_with_no_grace() {
    let mut call = dual_floor();
    call.talk(&[A, B], ms(10_000));
    assert_eq!(call.heard(A), "Revoke 2, Idle dual, Taken sip:b");
    assert_eq!(call.speak(A), []);
}

#[test]
fn a_third_and_stronger_request_displaces_the_overridden_talker() {
    let mut call = dual_floor();
    call.send(C, request(5));
    assert_eq!(call.heard(C), "Deny 1");
    call.send(C, request(200));
    assert_eq!(call.heard(B), "Revoke 4");
    call.release(B);
    assert_eq!(call.talkers(), [A, C]);
}

#[test]
fn several_may_talk_and_at_the_maximum_the_weakest_is_pre_empted() {
    let members = [member(A, 2), member(B, 1), member(C, 1), member(D, 3)];
    let mut call = Stage::new(json!({"max_talkers": 2}), members);
    for leg in [A, B, C] {
        call.send(leg, request(255));
    }
    let to_d = call.messages(D);
    assert_eq!(to_d[1].granted_users(), Some(&[user(A), user(B)][..]));
    assert!(to_d[1].indicator().unwrap().contains(Indicator::MULTI_TALKER));
    assert_eq!(call.heard(C), "Taken sip:a, Taken sip:b, Deny 1");
    assert_eq!(call.speak(A), [B, C, D]);
    assert_eq!(call.speak(B), [A, C, D]);

    call.send(D, request(3));
    assert_eq!(call.heard(B), "Taken sip:a, Granted 30s, Revoke 4");
    for leg in [B, A, D] {
        call.release(leg);
    }
    assert_eq!(
        call.heard(C),
        "ReleaseMultiTalker sip:b, Taken sip:d, ReleaseMultiTalker sip:a, Idle"
    );
}

#[test]
fn a_policy_with_fewer_slots_stops_the_weakest_talkers() {
    let mut call =
        Stage::new(json!({"max_talkers": 3}), [member(A, 1), member(B, 2), member(C, 0)]);
    for leg in [A, B, C] {
        call.send(leg, request(255));
    }
    call.act(|floor, now| floor.handle_policy(policy(json!({})), now));
    assert_eq!(call.talkers(), [B]);
    assert_eq!(call.mirror.gates.len(), 1);
}

#[test]
fn a_request_that_overrides_one_of_several_talkers_gets_the_slot_that_another_is_leaving() {
    let urgent = |leg, priority| entitled(Level::Emergency, member(leg, priority));
    let mut call =
        Stage::new(json!({"max_talkers": 2}), [urgent(A, 9), member(B, 0), urgent(C, 5)]);
    call.send(A, request_at(Level::Emergency, 9));
    call.send(B, request(0));
    call.act(|floor, now| floor.handle_revoke(A, RevokeCause::OTHER, true, now));
    call.send(C, request_at(Level::Emergency, 5));
    call.release(A);
    assert_eq!(call.talkers(), [B, C]);
}

#[test]
fn a_waiting_implicit_request_does_not_shield_the_talker() {
    let mut call = Stage::new(json!({"t3_ms": 0}), [member(A, 0), member(B, 5)]);
    call.send(A, request(0));
    call.act(|floor, now| floor.handle_join(C, queuer(C, 9), true, now));
    call.send(B, request(5));
    assert_eq!(call.talkers(), [B]);
    call.send(C, request(9));
    assert_eq!(call.talkers(), [C]);
}

#[test]
fn the_longest_wait_does_not_cancel_a_request_whose_slot_is_being_cleared() {
    let mut call = Stage::new(json!({"queue_wait_ms": 500}), [member(A, 0), member(B, 5)]);
    call.send(A, request(0));
    call.send(B, request(5));
    call.wait(ms(3000));
    assert_eq!(call.talkers(), [B]);
}

#[test]
fn lists_of_talkers_that_outgrow_their_field_are_both_left_out() {
    let long = |leg| Profile::new(format!("{}{}", user(leg), "x".repeat(130)).parse().unwrap());
    let mut call = Stage::new(json!({"max_talkers": 2}), [long(A), long(B), member(C, 0)]);
    call.send(A, request(0));
    call.send(B, request(0));
    let lists = |taken: &Message| {
        taken
            .fields
            .iter()
            .filter(|field| matches!(field, Field::GrantedUsers(_) | Field::Ssrcs(_)))
            .count()
    };
    assert_eq!(call.messages(C).iter().map(lists).collect::<Vec<_>>(), [2, 0]);
}
