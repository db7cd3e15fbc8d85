//! Limiting how fast requests come.

use std::time::{Duration, Instant};

/// A token bucket that holds a second's worth.
#[derive(Debug, Default)]
pub struct Allowance {
    /// When it will be full again.
    full_at: Option<Instant>,
}

impl Allowance {
    /// Takes one request's share, if it is there.
    pub fn take(&mut self, per_second: u32, now: Instant) -> bool {
        const SECOND: Duration = Duration::from_secs(1);
        let full_at = self.full_at.map_or(now, |own| own.max(now)) + SECOND / per_second;
        let is_there = full_at <= now + SECOND;
        if is_there {
            self.full_at = Some(full_at);
        }
        is_there
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_refills_at_its_rate_and_holds_no_more_than_a_second() {
        let (mut allowance, start) = (Allowance::default(), Instant::now());
        let mut served =
            |ms| (0..100).filter(|_| allowance.take(10, start + Duration::from_millis(ms))).count();
        assert_eq!([0, 50, 300, 60_000].map(&mut served), [10, 0, 3, 10]);
    }
}
