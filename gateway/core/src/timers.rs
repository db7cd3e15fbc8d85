//! Deadlines, by name and in order.

use std::collections::{BTreeMap, BTreeSet};

/// At most one deadline `At` for each timer `T`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Timers<T, At> {
    due: BTreeMap<T, At>,
    in_order: BTreeSet<(At, T)>,
}

impl<T, At> Default for Timers<T, At> {
    fn default() -> Self {
        Self { due: BTreeMap::new(), in_order: BTreeSet::new() }
    }
}

impl<T: Ord + Clone, At: Ord + Copy> Timers<T, At> {
    /// Starts a timer, or moves its deadline.
    pub fn start(&mut self, timer: T, due: At) {
        self.stop(timer.clone());
        self.due.insert(timer.clone(), due);
        self.in_order.insert((due, timer));
    }

    /// Stops a timer, if it runs.
    pub fn stop(&mut self, timer: T) {
        if let Some(due) = self.due.remove(&timer) {
            self.in_order.remove(&(due, timer));
        }
    }

    /// A timer's deadline.
    pub fn due(&self, timer: T) -> Option<At> {
        self.due.get(&timer).copied()
    }

    /// Whether a timer has a deadline.
    pub fn is_running(&self, timer: T) -> bool {
        self.due.contains_key(&timer)
    }

    /// The running timers, earliest first.
    pub fn running(&self) -> impl Iterator<Item = (At, T)> {
        self.in_order.iter().cloned()
    }

    /// The earliest deadline.
    pub fn next_deadline(&self) -> Option<At> {
        self.in_order.first().map(|&(due, _)| due)
    }

    /// Stops and returns the most overdue timer.
    pub fn pop_due(&mut self, now: At) -> Option<T> {
        let (_, timer) = self.running().next().filter(|&(due, _)| due <= now)?;
        self.stop(timer.clone());
        Some(timer)
    }
}
