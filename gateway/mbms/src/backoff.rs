//! How long to wait before asking again for what was refused.

use std::time::Duration;

use floorcast_core::Stamp;

const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// Success is not taken on an answer's word, since a bearer may be granted and then fail to come.
/// An attempt has succeeded when this long has passed with no failure.
const SETTLING: Duration = Duration::from_secs(60);

/// A wait that doubles with each failure in a row.
#[derive(Debug, Clone, Copy, Default)]
pub struct Backoff {
    wait: Duration,
    /// When the next attempt may be made.
    pub due: Stamp,
}

impl Backoff {
    /// Notes a failure, and returns when to try again. No wait is shorter than `first`.
    pub fn fail(&mut self, first: Duration, now: Stamp) -> Stamp {
        if now >= self.due {
            let is_in_a_row = now.since(self.due) < SETTLING;
            let doubled = if is_in_a_row { self.wait * 2 } else { Duration::ZERO };
            self.wait = doubled.min(LONGEST_WAIT).max(first);
            self.due = now + self.wait;
        }
        self.due
    }
}
