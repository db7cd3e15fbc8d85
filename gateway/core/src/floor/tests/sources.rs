//! The SSRC that Floor Granted and Floor Taken name.

use serde_json::json;

use super::stage::Stage;
use super::*;

fn declaring(leg: LegId, ssrc: u32) -> Profile {
    Profile { ssrc: Some(ssrc), ..member(leg, 0) }
}

fn named(call: &mut Stage, leg: LegId) -> Vec<u32> {
    call.messages(leg).iter().filter_map(Message::audio_ssrc).collect()
}

#[test]
fn a_declared_ssrc_is_named_unless_it_is_in_use() {
    let members = [declaring(A, 5), declaring(B, 5), declaring(C, 99), member(D, 0)];
    let mut call = Stage::new(json!({}), members);
    let mut ssrcs = [A, B, C, D].map(|leg| call.floor.voice_ssrc(leg).unwrap());
    for (leg, ssrc) in [A, B, C, D].into_iter().zip(ssrcs) {
        call.act(|floor, now| floor.handle_request(leg, Rank::default(), now));
        call.release(leg);
        for told in [A, B, C, D] {
            assert_eq!(named(&mut call, told), [ssrc]);
        }
    }
    assert_eq!(ssrcs[0], 5);
    ssrcs.sort_unstable();
    assert!(ssrcs.is_sorted_by(|one, next| one < next) && !ssrcs.contains(&99), "{ssrcs:?}");

    call.send(A, request(0));
    assert_eq!(named(&mut call, A), [5], "not that of its request");
    call.act(|floor, now| floor.handle_leave(A, now));
    call.join(D, declaring(D, 5));
    assert_eq!(call.floor.voice_ssrc(D), Some(5));
}

#[test]
fn one_who_keeps_to_an_ssrc_that_is_in_use_is_named_by_it() {
    let mut call = Stage::new(json!({}), [declaring(A, 5), declaring(B, 5)]);
    call.send(B, Message { ssrc: 5, ..request(0) });
    assert_eq!(named(&mut call, A), [5]);
}

#[test]
fn listeners_are_told_what_the_voice_shows_and_the_next_grant_names_it() {
    let mut call = Stage::new(json!({}), [member(A, 0), member(B, 0)]);
    call.send(A, request(0));
    call.speak(A);
    for ssrc in [7, 8, 8] {
        call.act(|floor, now| floor.handle_voice_ssrc(A, ssrc, now));
    }
    call.send(A, request(0));
    assert_eq!((named(&mut call, A), named(&mut call, B)), (vec![7, 8], vec![7, 8]));

    for (asks_with, expected) in [(7, 8), (20, 20)] {
        call.release(A);
        call.send(A, Message::new(Kind::Request, asks_with));
        assert_eq!(named(&mut call, B), [expected]);
    }
}

#[test]
fn a_talkers_own_request_names_a_voice_that_has_not_begun() {
    let mut call = Stage::new(json!({}), [member(A, 0)]);
    call.act(|floor, now| floor.handle_join(B, member(B, 0), true, now));
    let ours = call.floor.voice_ssrc(B).unwrap();
    call.send(B, request(0));
    assert_eq!((named(&mut call, A), named(&mut call, B)), (vec![ours, 7], vec![ours, 7]));
}
