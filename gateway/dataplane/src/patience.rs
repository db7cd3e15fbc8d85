//! How long a full queue is waited for.

use floorcast_plan::is_worth_retrying;

/// Remembers since when a queue has taken nothing.
#[derive(Debug, Default)]
pub struct Patience(Option<u64>);

impl Patience {
    /// The queue has taken something.
    pub fn renew(&mut self) {
        self.0 = None;
    }

    /// Whether to offer it once more a copy of the packet that arrived at `arrived_at`.
    pub fn lasts(&mut self, arrived_at: u64) -> bool {
        let now = crate::now().0;
        is_worth_retrying(now.saturating_sub(arrived_at), now - *self.0.get_or_insert(now))
    }
}
