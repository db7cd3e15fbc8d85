//! The replay list of one SSRC (RFC 3711, 3.3.2).

/// Which of the latest 128 indices have been seen.
#[derive(Debug, Clone, Copy, Default)]
pub struct Window {
    highest: u32,
    /// Bit `n` stands for the index `highest - n`.
    seen: u128,
}

impl Window {
    pub fn highest(self) -> u32 {
        self.highest
    }

    /// Notes an index, and says whether it is new.
    pub fn admit(&mut self, index: u32) -> bool {
        self.slide_to(index);
        let bit = 1_u128.unbounded_shl(self.highest - index);
        let is_new = bit & !self.seen != 0;
        self.seen |= bit;
        is_new
    }

    /// Takes every index up to and including this one as seen.
    pub fn close_through(&mut self, index: u32) {
        self.slide_to(index);
        self.seen |= u128::MAX.unbounded_shl(self.highest - index);
    }

    fn slide_to(&mut self, index: u32) {
        self.seen = self.seen.unbounded_shl(index.saturating_sub(self.highest));
        self.highest = self.highest.max(index);
    }
}
