//! The pump's decisions: when XDP has failed, and how a bond's bulk is shared.

use floorcast_plan::MILLISECOND;
use floorcast_plan::bulk::{BULK, Quota};
use floorcast_plan::health::{Cause, Health, LONGEST_PAUSE, Ring, Stall};

const START: u64 = 5000 * MILLISECOND;

fn at(milliseconds: u64) -> u64 {
    START + milliseconds * MILLISECOND
}

#[test]
fn one_failure_costs_xdp_one_turn_and_a_lasting_one_is_tried_each_second() {
    let mut ring = Ring::default();
    ring.fail(at(0));
    assert!(ring.is_paused(at(0)) && !ring.is_paused(at(0) + 1));
    ring.fail(at(60_000));
    assert!(ring.is_paused(at(60_000) + LONGEST_PAUSE) && !ring.is_paused(at(61_001)));
    ring.succeed();
    assert!(!ring.is_failing());
}

#[test]
fn a_cpu_that_sends_does_not_hide_one_that_cannot() {
    let health = Health::default();
    assert!(health.fail(Cause(6), 9, at(0)) && !health.fail(Cause(6), 9, at(20)));
    assert!(!health.succeed(0, at(40)));
    assert!(health.succeed(9, at(60)));
    health.fail(Cause(6), 9, at(100));
    assert!(health.succeed(0, at(11_000)), "that CPU no longer runs the programs");
}

#[test]
fn the_tracepoint_fails_by_a_lasting_silence_and_not_by_a_moments() {
    let mut ring = Ring::default();
    assert!((0..1000).all(|turn| !ring.note_silence(at(0) + turn)));
    ring.note_answer();
    let failed = (0..50).find(|packet| ring.note_silence(at(1000 + 20 * packet)));
    assert_eq!(failed, Some(20));
}

#[test]
fn a_stall_is_stuck_after_200_ms_and_forgotten_after_a_rest() {
    let mut stall = Stall::default();
    assert!(stall.prolong(at(0), at(0)) && stall.prolong(at(0), at(200)) && !stall.is_stuck());
    assert!(!stall.prolong(at(0), at(201)) && stall.is_stuck());
    assert!(!stall.prolong(at(1200), at(1200)), "the next trial does not wait again");
    assert!(stall.prolong(at(9000), at(9000)));
    assert!(!stall.prolong(at(0), at(9001)) && !stall.is_stuck(), "only the packet is old");
}

#[test]
fn no_poll_exceeds_a_bulk_and_no_lane_starves() {
    for lanes in 1..=16 {
        for row in [u64::MAX, 1 << 63, 0x8421_0000_ffff_1248] {
            let (mut quota, mut left) = (Quota::default(), vec![row; lanes]);
            for poll in 0..=64 {
                let mut copies = 0;
                for (lane, seats) in left.iter_mut().enumerate() {
                    // The first lane always has more to send.
                    if lane == 0 && *seats == 0 && poll > 0 {
                        *seats = row;
                    }
                    if *seats != 0 {
                        let share = quota.share(*seats, at(poll));
                        assert_eq!(share & !*seats, 0);
                        quota.book(share, at(poll));
                        *seats &= !share;
                        copies += share.count_ones();
                    }
                }
                assert!((1..=BULK as u32).contains(&copies), "{copies} copies in poll {poll}");
                quota.renew();
            }
            assert!(left[1..].iter().all(|&seats| seats == 0), "{lanes} lanes: {left:x?}");
        }
    }
}

#[test]
fn room_that_was_booked_for_copies_never_made_comes_back() {
    let mut quota = Quota::default();
    quota.book(0xffff, at(0));
    assert_eq!(quota.share(1, at(1)), 0);
    assert_eq!(quota.share(1, at(21)), 1);
}
