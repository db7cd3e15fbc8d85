//! Going through many users a few at a time, without listing them first.

use std::ops::Bound;

use imbl::OrdSet;

use crate::value::Name;

/// Some sets of users, as they were when it was made.
///
/// Each step looks at one user, and yields `None` for one who is left out or has come up already.
#[derive(Debug, Clone, Default)]
pub(super) struct Recipients {
    sets: Vec<OrdSet<Name>>,
    except: Vec<OrdSet<Name>>,
    /// The set that is being gone through, and its latest user.
    index: usize,
    after: Option<Name>,
    left: usize,
}

impl Recipients {
    pub fn new(sets: impl Iterator<Item = OrdSet<Name>>) -> Self {
        let sets: Vec<_> = sets.collect();
        Self { left: sets.iter().map(OrdSet::len).sum(), sets, ..Self::default() }
    }

    pub fn of(users: impl IntoIterator<Item = Name>) -> Self {
        Self::new(std::iter::once(users.into_iter().collect()))
    }

    pub fn without(mut self, others: Self) -> Self {
        self.except.extend(others.sets);
        self
    }

    /// How many steps remain.
    pub fn left(&self) -> usize {
        self.left
    }
}

impl Iterator for Recipients {
    type Item = Option<Name>;

    fn next(&mut self) -> Option<Option<Name>> {
        loop {
            let start = self.after.take().map_or(Bound::Unbounded, Bound::Excluded);
            self.after = self
                .sets
                .get(self.index)?
                .range::<_, Name>((start, Bound::Unbounded))
                .next()
                .cloned();
            if let Some(user) = &self.after {
                self.left -= 1;
                let mut passed = self.sets[..self.index].iter().chain(&self.except);
                return Some((!passed.any(|set| set.contains(user))).then(|| user.clone()));
            }
            self.index += 1;
        }
    }
}
