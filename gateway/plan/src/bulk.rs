//! Keeping one poll's copies for a bond within one call to its driver.
//!
//! The kernel gives a driver XDP's frames in bulks, and asks it to flush only with the last. A bond
//! passes that on to the slaves of that bulk alone, so frames of an earlier one would wait in the
//! other slaves' rings for later traffic.

use crate::MILLISECOND;

/// The frames of one call to a driver's `ndo_xdp_xmit` (`DEV_MAP_BULK_SIZE`).
pub const BULK: usize = 16;
/// Copies that have not reached the driver by then were never made.
const LONGEST_POLL: u64 = 20 * MILLISECOND;

/// The room in one CPU's next bulk, which the lanes that want it share evenly.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Quota {
    booked: u64,
    booked_at: u64,
    /// How many turns have asked for room in this bulk.
    turns: u64,
    /// The same for the one before.
    turns_before: u64,
}

impl Quota {
    /// Those of `seats` that a turn may copy to now, which may be none.
    #[inline(always)]
    pub fn share(&mut self, seats: u64, now: u64) -> u64 {
        if now > self.booked_at + LONGEST_POLL {
            self.renew();
        }
        self.turns += 1;
        let even = (BULK as u64 / self.turns_before.max(1)).max(1);
        let room = even.min((BULK as u64).saturating_sub(self.booked));
        let lowest = seats & seats.wrapping_neg();
        // The `room` places from the lowest seat on. Some of them may be empty.
        seats & (lowest << (room % 64)).wrapping_sub(lowest)
    }

    /// Notes the copies that a turn makes.
    #[inline(always)]
    pub fn book(&mut self, seats: u64, now: u64) {
        self.booked += u64::from(seats.count_ones());
        self.booked_at = now;
    }

    /// Notes that the bulk has gone to the driver.
    #[inline(always)]
    pub fn renew(&mut self) {
        if self.booked != 0 {
            (self.booked, self.turns_before, self.turns) = (0, self.turns, 0);
        }
    }
}
