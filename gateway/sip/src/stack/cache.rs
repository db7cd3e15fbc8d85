//! A map that is bounded in size and in time.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

/// It keeps the latest `CAPACITY` entries at least, and twice as many at most.
pub struct Cache<K, V, const CAPACITY: usize> {
    newer: HashMap<K, (V, Instant)>,
    older: HashMap<K, (V, Instant)>,
}

impl<K, V, const CAPACITY: usize> Default for Cache<K, V, CAPACITY> {
    fn default() -> Self {
        Self { newer: HashMap::new(), older: HashMap::new() }
    }
}

impl<K: Hash + Eq, V, const CAPACITY: usize> Cache<K, V, CAPACITY> {
    pub fn get(&self, key: &K) -> Option<&V> {
        let (value, until) = self.newer.get(key).or_else(|| self.older.get(key))?;
        (Instant::now() < *until).then_some(value)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    pub fn insert(&mut self, key: K, value: V, lifetime: Duration) {
        self.remove(&key);
        if self.newer.len() >= CAPACITY {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key, (value, Instant::now() + lifetime));
    }

    pub fn remove(&mut self, key: &K) {
        self.newer.remove(key);
        self.older.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_and_the_expired_are_forgotten() {
        let mut cache = Cache::<u32, (), 4>::default();
        for key in 0..100 {
            cache.insert(key, (), Duration::from_secs(3600));
        }
        cache.insert(97, (), Duration::ZERO);
        cache.remove(&93);
        let kept: Vec<u32> = (0..100).filter(|key| cache.contains(key)).collect();
        assert_eq!(kept, [92, 94, 95, 96, 98, 99]);
    }
}
