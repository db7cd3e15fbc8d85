//! A floor that is taken up from a snapshot.

use serde_json::json;

use super::stage::Stage;
use super::*;
use crate::Time;
use crate::floor::{Floor, Output, Snapshot};
use crate::plane::Order;

#[test]
fn a_restored_floor_is_the_same_and_says_nothing() {
    let mut stage = Stage::new(json!({}), [queuer(A, 0), queuer(B, 0), queuer(C, 5)]);
    stage.send(A, request(0));
    stage.talk(&[A], ms(100));
    stage.send(B, request(0));
    stage.send(C, request(5));
    let snapshot = stage.floor.snapshot();
    let stored = serde_json::to_string(&snapshot).unwrap();

    let mut floor = Floor::new(policy(json!({"c7": 1})), 99, stage.now);
    for (leg, priority) in [(A, 0), (B, 0), (C, 5)] {
        floor.rejoin(leg, queuer(leg, priority));
    }
    floor.restore(serde_json::from_str(&stored).unwrap(), stage.now);
    assert_eq!(floor.snapshot(), snapshot);
    while let Some(output) = floor.poll_output() {
        assert!(
            !matches!(output, Output::Event(..) | Output::Order(Order::Send(..))),
            "{output:?}"
        );
    }
    floor.handle_timeout(stage.now + ms(3000), |_| None);
    assert_eq!(floor.talkers().map(|talker| talker.leg).collect::<Vec<_>>(), [C]);
}

#[test]
fn repeats_leave_the_snapshot_alone() {
    let mut stage = Stage::new(json!({"c7": 5}), [member(A, 0), member(B, 0)]);
    stage.send(A, request(0));
    stage.release(A);
    let snapshot = stage.floor.snapshot();
    for _ in 0..6 {
        stage.wait(ms(1000));
        assert_eq!(stage.floor.snapshot(), snapshot);
    }
}

fn restored(snapshot: Snapshot, legs: &[LegId], now: Time) -> (Floor, Vec<Output>) {
    let mut floor = Floor::new(policy(json!({})), 99, now);
    legs.iter().for_each(|&leg| floor.rejoin(leg, queuer(leg, 0)));
    floor.restore(snapshot, now);
    let outputs = std::iter::from_fn(|| floor.poll_output()).collect();
    (floor, outputs)
}

#[test]
fn a_translated_gate_keeps_its_deadline() {
    let mut stage = Stage::new(json!({}), [queuer(A, 0), queuer(B, 0)]);
    stage.send(A, request(0));
    stage.talk(&[A], ms(100));
    let gate = stage.mirror.gates[&A];
    let moved = |leg: LegId| Some(LegId(leg.0 + 2));
    let snapshot = stage.floor.snapshot().translate(moved, |time| time + ms(500));
    let (_, outputs) = restored(snapshot, &[C, D], stage.now + ms(900));
    let gate = crate::plane::Gate { until: gate.until + ms(500), ..gate };
    assert!(outputs.contains(&Output::Order(Order::AmendGate(C, gate))), "{outputs:?}");
}

#[test]
fn a_talker_that_is_gone_leaves_the_floor_idle() {
    let mut stage = Stage::new(json!({}), [queuer(A, 0), queuer(B, 0), queuer(C, 0)]);
    stage.send(A, request(0));
    let snapshot = stage.floor.snapshot().translate(|leg| (leg != A).then_some(leg), |time| time);
    let (_, outputs) = restored(snapshot, &[B, C], stage.now);
    let is_idle = |output: &Output| matches!(output, Output::Order(Order::Send(_, message)) if message.kind == Kind::Idle);
    assert!(outputs.iter().any(is_idle), "{outputs:?}");
}

#[test]
fn listeners_take_no_room_and_missing_fields_have_defaults() {
    let size = |members: u64| {
        let mut floor = Floor::new(policy(json!({})), 99, Time(1));
        (0..members).for_each(|leg| floor.rejoin(LegId(leg), member(A, 0)));
        floor.handle_request(A, Rank::default(), Time(1));
        serde_json::to_string(&floor.snapshot()).unwrap().len()
    };
    assert_eq!(size(2), size(2000));
    let stored = json!({"taken": true, "talkers": [{"claim": {"leg": 1}}], "newer": 1});
    let (floor, _) = restored(serde_json::from_value(stored).unwrap(), &[A, B], Time(1));
    assert_eq!(floor.talkers().map(|talker| talker.leg).collect::<Vec<_>>(), [B]);
}

#[test]
fn every_change_is_flagged_once() {
    let mut stage = Stage::new(json!({}), [queuer(A, 0), queuer(B, 0)]);
    let steps: [fn(&mut Stage); 5] = [
        |stage| stage.send(A, request(0)),
        |stage| _ = stage.speak(A),
        |stage| _ = stage.speak(B),
        |stage| stage.send(B, request(0)),
        |stage| stage.wait(ms(5000)),
    ];
    for step in steps {
        let before = stage.floor.snapshot();
        stage.floor.take_changed();
        step(&mut stage);
        assert_ne!(stage.floor.snapshot(), before);
        assert_eq!((stage.floor.take_changed(), stage.floor.take_changed()), (true, false));
    }
}
