//! A floor that is taken up from a snapshot.

use serde_json::json;

use super::stage::Stage;
use super::*;
use crate::floor::{Floor, Output};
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
