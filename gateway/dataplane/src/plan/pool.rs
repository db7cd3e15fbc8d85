//! Handing out the records of a table.

use std::collections::VecDeque;
use std::time::Duration;

use floorcast_core::Time;

/// How long a freed record is left alone, since a packet in flight may still be reading it.
const REST: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Pool {
    len: u32,
    /// The first index that has never been used.
    fresh: u32,
    /// Oldest first.
    freed: VecDeque<(u32, Time)>,
}

impl Pool {
    pub fn new(len: u32) -> Self {
        Self { len, fresh: 1, freed: VecDeque::new() }
    }

    /// Prefers a rested record, so that memory in use follows the load. If all the rest are taken,
    /// it is the one that has rested longest.
    ///
    /// # Panics
    ///
    /// If every record is in use, which [`Capacity`](super::Capacity) rules out.
    pub fn take(&mut self, now: Time) -> u32 {
        let is_exhausted = self.fresh == self.len;
        if let Some((index, _)) =
            self.freed.pop_front_if(|(_, freed)| is_exhausted || now >= *freed + REST)
        {
            return index;
        }
        assert!(!is_exhausted, "the tables are sized for the limits");
        self.fresh += 1;
        self.fresh - 1
    }

    pub fn free(&mut self, index: u32, now: Time) {
        self.freed.push_back((index, now));
    }

    /// How many are in use, and how many can be.
    pub fn occupancy(&self) -> (usize, usize) {
        (self.in_use(), self.len as usize - 1)
    }

    pub fn in_use(&self) -> usize {
        self.fresh as usize - 1 - self.freed.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_rests_before_it_is_reused_unless_there_is_no_other() {
        let (mut pool, start) = (Pool::new(4), Time(0));
        assert_eq!(pool.take(start), 1);
        pool.free(1, start);
        assert_eq!(pool.take(start), 2);
        assert_eq!(pool.take(start + REST), 1);
        pool.free(2, start + REST);
        assert_eq!([pool.take(start + REST), pool.take(start + REST)], [3, 2]);
        assert_eq!(pool.in_use(), 3);
    }
}
