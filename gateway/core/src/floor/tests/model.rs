//! Every state that three clients can bring the shipped arbiter to.
//!
//! Any client may send anything at any time, which covers loss, repetition and reordering. The
//! clock stands still and any running timer may fire, which covers every setting of the timers.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use floorcast_wire::floor::RevokeCause;
use serde_json::json;

use super::invariants::{Mirror, check_comes_to_rest};
use super::*;
use crate::Time;
use crate::floor::{Floor, Timer};

const NOW: Time = Time(0);

#[derive(Debug, Clone, Copy)]
enum Input {
    Join(LegId),
    JoinUrgently,
    Remind(LegId),
    Leave(LegId),
    Request(LegId, Level),
    Release(LegId),
    Voice(LegId),
    Revoke(LegId),
    Fire(Timer),
}

/// A and B are equals who queue. C cannot queue, but may declare an emergency.
fn profile(leg: LegId) -> Profile {
    if leg == C { entitled(Level::Emergency, member(C, 0)) } else { queuer(leg, 0) }
}

fn inputs(floor: &Floor) -> Vec<Input> {
    let mut inputs: Vec<_> = floor.timers.running().map(|(_, timer)| Input::Fire(timer)).collect();
    for leg in [A, B, C] {
        if floor.members.contains_key(&leg) {
            inputs.extend(
                [Input::Leave, Input::Release, Input::Voice, Input::Revoke].map(|input| input(leg)),
            );
            inputs
                .extend([Level::Normal, Level::Emergency].map(|level| Input::Request(leg, level)));
        } else {
            inputs.push(Input::Join(leg));
        }
    }
    inputs.push(if floor.members.contains_key(&C) {
        Input::Remind(C)
    } else {
        Input::JoinUrgently
    });
    inputs
}

fn step(floor: &mut Floor, mirror: &mut Mirror, input: Input) -> Result<(), String> {
    match input {
        Input::Join(leg) => floor.handle_join(leg, profile(leg), leg == A, NOW),
        Input::JoinUrgently => floor.join(C, profile(C), Some(Level::Emergency), NOW),
        Input::Remind(leg) => floor.handle_reminder(leg, NOW),
        Input::Leave(leg) => floor.handle_leave(leg, NOW),
        Input::Request(leg, level) => floor.handle_message(leg, &request_at(level, 0), NOW),
        Input::Release(leg) => floor.handle_message(leg, &bare(Kind::Release), NOW),
        Input::Voice(leg) if mirror.gates.contains_key(&leg) => {
            floor.handle_voice_began(leg, NOW);
            floor.handle_voice_ssrc(leg, 8, NOW);
        }
        Input::Voice(leg) => floor.handle_stray_voice(leg, NOW),
        Input::Revoke(leg) => _ = floor.handle_revoke(leg, RevokeCause::OTHER, true, NOW),
        Input::Fire(timer) => floor.fire(timer, NOW, &|_| None),
    }
    // No decision depends on the sequence number, or on the SSRC of a voice.
    floor.sequence = 0;
    floor.members.values_mut().for_each(|member| member.source = Default::default());
    floor.talkers.iter_mut().for_each(|talker| talker.request.ssrc = Some(7));
    mirror.follow(floor).map(drop)
}

/// Searches breadth first, and returns the number of states or a shortest path to a violation.
fn explore(mut settings: serde_json::Value, mut mirror: Mirror) -> Result<usize, String> {
    for counter in ["c7", "c8", "c20"] {
        settings[counter] = json!(1);
    }
    let mut floor = Floor::new(policy(settings), 99, NOW);
    mirror.follow(&mut floor)?;
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let mut seen = HashSet::new();
    let mut frontier = VecDeque::from([(floor, mirror, Vec::new())]);
    while let Some((floor, mirror, path)) = frontier.pop_front() {
        let at = |path: &[Input], complaint| format!("{complaint} after {path:?}");
        check_comes_to_rest(&floor, &mirror, NOW).map_err(|complaint| at(&path, complaint))?;
        mirror.check_denial(&floor, C, NOW).map_err(|complaint| at(&path, complaint))?;
        mirror.check_precedence(&floor, C, NOW).map_err(|complaint| at(&path, complaint))?;
        for input in inputs(&floor) {
            let (mut floor, mut mirror) = (floor.clone(), mirror.clone());
            let path = [&path[..], &[input]].concat();
            step(&mut floor, &mut mirror, input).map_err(|complaint| at(&path, complaint))?;
            if seen.insert(hasher.hash_one((&floor, &mirror))) {
                frontier.push_back((floor, mirror, path));
            }
        }
    }
    Ok(seen.len())
}

fn holds(settings: serde_json::Value) {
    let states = explore(settings.clone(), Mirror::default()).unwrap();
    println!("{settings}: {states} states");
    assert!(states > 1000, "the search got no further than {states} states");
}

#[test]
fn no_state_breaks_the_invariants_with_revoke() {
    holds(json!({"retry_after_ms": 1000, "queue_depth": 1}));
    holds(json!({}));
}

#[test]
fn no_state_breaks_the_invariants_with_a_dual_floor() {
    holds(json!({"override": "dual"}));
}

#[test]
fn no_state_breaks_the_invariants_with_cut_in() {
    holds(json!({"override": "cut_in"}));
}

#[test]
fn no_state_breaks_the_invariants_with_two_talkers() {
    holds(json!({"max_talkers": 2}));
}

#[test]
fn the_search_catches_a_gate_that_is_left_open() {
    let mut mirror = Mirror::default();
    mirror.ignores_close_gate = true;
    let complaint = explore(json!({}), mirror).unwrap_err();
    assert!(complaint.contains("gates"), "{complaint}");
}

#[test]
fn the_search_catches_a_floor_taken_to_one_who_waits() {
    let mut mirror = Mirror::default();
    mirror.notifies_all = true;
    let complaint = explore(json!({}), mirror).unwrap_err();
    assert!(complaint.contains("pending"), "{complaint}");
}
