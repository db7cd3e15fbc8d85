//! Records of the directory that another post has written.

use super::{Batch, Directory, GroupEntry, Owner, UserEntry};
use crate::ledger::{self, Change, Damage};
use crate::value::{Name, Secret};

/// What a record has and a batch does not: whether the file declared it, and a user's digests.
pub(crate) type Marks = Vec<(Owner, bool, Vec<Secret>)>;

impl Directory {
    pub(crate) fn batch_of(&self, changes: &[Change]) -> Result<(Batch, Marks), Damage> {
        let (mut batch, mut marks) = (Batch::default(), Marks::new());
        for (name, entry) in ledger::decode::<Name, UserEntry>(changes)? {
            if let Some(entry) = entry {
                batch.users.push((name.clone(), Some(entry.user.clone())));
                marks.push((Owner::User(name), entry.declared, entry.into_digests()));
            } else if self.user(&name).is_some() {
                batch.users.push((name, None));
            }
        }
        for (name, entry) in ledger::decode::<Name, GroupEntry>(changes)? {
            if let Some(GroupEntry { group, declared }) = entry {
                marks.push((Owner::Group(name.clone()), declared, Vec::new()));
                batch.groups.push((name, Some(group)));
            } else if self.group(&name).is_some() {
                batch.groups.push((name, None));
            }
        }
        Ok((batch, marks))
    }

    pub(crate) fn mark(&mut self, marks: Marks) {
        for (owner, declared, digests) in marks {
            match owner {
                Owner::User(name) => {
                    if let Some(entry) = self.users.get_mut(&name) {
                        entry.declared = declared;
                        entry.set_digests(digests);
                    }
                }
                Owner::Group(name) => {
                    self.groups.get_mut(&name).into_iter().for_each(|own| own.declared = declared);
                }
            }
        }
    }
}
