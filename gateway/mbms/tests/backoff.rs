//! The waits between attempts, on a simulated clock.

#[path = "../src/backoff.rs"]
mod backoff;

use std::time::Duration;

use floorcast_core::Stamp;

use self::backoff::Backoff;

/// The waits, where each attempt fails so long after it was made. All are in seconds.
fn waits<const N: usize>(first: u64, lives: [u64; N]) -> [u64; N] {
    let mut backoff = Backoff::default();
    lives.map(|life| {
        let now = backoff.due + Duration::from_secs(life);
        backoff.fail(Duration::from_secs(first), now).since(now).as_secs()
    })
}

#[test]
fn the_wait_doubles_up_to_five_minutes() {
    assert_eq!(waits(5, [0; 9]), [5, 10, 20, 40, 80, 160, 300, 300, 300]);
    assert_eq!(waits(900, [0; 3]), [900; 3]);
}

#[test]
fn it_starts_over_after_a_minute_without_failure() {
    assert_eq!(waits(5, [0, 2, 59, 60, 0]), [5, 10, 20, 5, 10]);
}

#[test]
fn more_bad_news_of_one_attempt_adds_nothing() {
    let (mut backoff, first) = (Backoff::default(), Duration::from_secs(5));
    assert_eq!([1000, 2000].map(|now| backoff.fail(first, Stamp(now))), [Stamp(6000); 2]);
}
