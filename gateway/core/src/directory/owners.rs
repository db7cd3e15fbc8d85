//! Whom each ID names.
//!
//! The first release told IDs apart by their invisible characters, so a store may have several
//! entries with one ID. All are kept. The ID names the one that spells it plainly, and passes to
//! another when that has gone.

use super::{Directory, Owner};
use crate::Id;

impl Directory {
    /// Each entry whose ID names another, with that ID.
    pub fn shadowed(&self) -> impl Iterator<Item = (&Owner, &Id)> {
        self.shadowed.iter().flat_map(|(id, all)| all.iter().map(move |(entry, _)| (entry, id)))
    }

    /// Whether these two have this ID already.
    pub(super) fn both_have(&self, id: &Id, entries: [&Owner; 2]) -> bool {
        let has = |entry: &&Owner| self.ids(entry).contains(id);
        self.shadowed.contains_key(id) && entries.iter().all(has)
    }

    pub(super) fn claim(&mut self, id: Id, entry: Owner) {
        let held = self.owners.get_key_value(&id).filter(|(_, holder)| **holder != entry);
        let Some((spelling, holder)) = held else {
            self.numbers.insert(&id);
            self.owners.insert(id, entry);
            return;
        };
        // The order does not depend on which came first, so that every node has the same.
        let rank = |entry: &Owner, id: &Id| (id.has_invisible(), entry.to_string());
        let mut loser = (entry, id.clone());
        if rank(&loser.0, &id) < rank(holder, spelling) {
            let winner = std::mem::replace(&mut loser, (holder.clone(), spelling.clone()));
            self.owners.remove(&id);
            self.owners.insert(winner.1, winner.0);
        }
        self.shadowed.entry(id).or_default().push(loser);
    }

    pub(super) fn unclaim(&mut self, id: &Id, entry: &Owner) {
        if self.owners.get(id) == Some(entry) {
            self.numbers.remove(id);
            self.owners.remove(id);
        }
        let others = self.shadowed.remove(id).into_iter().flatten();
        others.filter(|(other, _)| other != entry).for_each(|(other, id)| self.claim(id, other));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::directory::Batch;
    use crate::ledger::Records;
    use crate::value::Name;

    #[test]
    fn stored_entries_whose_ids_differ_invisibly_are_all_kept() {
        let (plain, hidden) = ("sip:ann@test", "sip:a\u{200b}nn@test");
        let user = |id| json!({"user": {"id": id}, "declared": false, "digest": null});
        let members = json!([{"user": plain, "priority": 7}, {"user": hidden}]);
        let group = json!({"group": {"id": "sip:g@test", "members": members}, "declared": false});
        let records = [
            ("user/a", user(hidden)),
            ("user/b", user(plain)),
            ("user/c", user("sip:ann@test\u{202e}")),
            ("group/g", group),
        ];
        let records = Records::from(records.map(|(key, own)| (key.into(), own.to_string().into())));
        let (directory, _) = Directory::load(&records).unwrap();
        let [a, b, c, g] = ["a", "b", "c", "g"].map(|own| own.parse::<Name>().unwrap());
        let id: Id = hidden.parse().unwrap();
        assert_eq!(json!(directory.user(&a))["id"], hidden);
        assert_eq!((directory.user_named_by(&id), directory.shadowed().count()), (Some(&b), 2));
        assert_eq!(directory.member(&g, &b).unwrap().1.priority.get(), 7);

        let mut draft = directory.draft();
        let mut disabled = directory.user(&a).unwrap().clone();
        disabled.enabled = false;
        let mut put = |name: &Name, user| {
            let batch = Batch { users: vec![(name.clone(), user)], ..Batch::default() };
            draft.apply(batch).map(|()| draft.user_named_by(&id).cloned()).map_err(drop)
        };
        assert_eq!(put(&g, Some(disabled.clone())), Err(()));
        assert_eq!(put(&a, Some(disabled)), Ok(Some(b.clone())));
        assert_eq!(put(&c, None), Ok(Some(b.clone())));
        assert_eq!(put(&b, None), Ok(Some(a.clone())));
        assert_eq!(put(&a, None), Ok(None));
    }
}
