//! Changing the directory while calls run.

use std::collections::BTreeSet;

use super::call::call_of;
use super::{Exchange, Flags, Notice, Output, SessionId};
use crate::directory::{Batch, Fault};
use crate::plane::Plane;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    /// Changes the directory, wholly or not at all, and brings calls and affiliations into line.
    pub fn provision(&mut self, batch: Batch) -> Result<(), Fault> {
        self.directory.check(&batch)?;
        self.check_can_be_shared(&batch)?;
        let named: Vec<Name> = batch.groups.iter().map(|(name, _)| name.clone()).collect();
        let mut users: BTreeSet<Name> = batch.users.iter().map(|(name, _)| name.clone()).collect();
        let mut groups = BTreeSet::new();
        let before: Vec<_> = named.iter().map(|name| self.regrouping(name)).collect();
        groups.extend(
            users
                .iter()
                .flat_map(|user| self.directory.groups_at(user))
                .map(|own| self.directory.serving(own).clone()),
        );
        self.gather(&named, &mut groups, &mut users);
        self.directory.apply(batch);
        self.gather(&named, &mut groups, &mut users);

        self.prune_emergencies();
        // Sessions find their new calls before anything asks whether they belong in the old.
        let calls: Vec<Name> = groups.iter().map(call_of).collect();
        let joined: BTreeSet<Name> = calls.iter().flat_map(|call| self.rehome(call)).collect();
        let uplinks = self.directory.partners().flat_map(|(name, _)| self.sessions_of(name));
        let uplinks: Vec<_> = uplinks.filter(|(_, own)| own.is_uplink).map(|(id, _)| id).collect();
        uplinks.into_iter().for_each(|id| self.reseat(id));
        calls.iter().for_each(|call| self.refresh_call(call));
        for user in &users {
            if self.directory.user(user).is_none() {
                self.clients.remove(user);
            }
            self.review_affiliations(user);
            let sessions: Vec<SessionId> = self.sessions_of(user).map(|(id, _)| id).collect();
            sessions.into_iter().for_each(|id| self.review_session(id));
        }
        for call in joined {
            if self.invites(&call) {
                self.invite_members(&call);
            }
        }
        let partners = self.directory.partners().map(|(name, _)| Output::Followed(name.clone()));
        self.outputs.extend(partners);
        let is_announcer = self.rules.homes.of_directory().is_none();
        for (name, before) in named.iter().zip(before).filter(|_| is_announcer) {
            self.announce_regrouping(name, before);
        }
        Ok(())
    }

    /// Adds the groups and users that a change to `named` bears on, as the directory stands.
    fn gather(&self, named: &[Name], groups: &mut BTreeSet<Name>, users: &mut BTreeSet<Name>) {
        let directory = &self.directory;
        for name in named.iter().flat_map(|name| directory.family(directory.serving(name))) {
            groups.insert(name.clone());
            let members = directory.group(name).into_iter().flat_map(|group| &group.members);
            users.extend(
                members.filter_map(|member| directory.user_named_by(&member.user)).cloned(),
            );
        }
    }

    fn review_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let home = session.part.as_ref().and_then(|part| part.home.as_ref());
        match home.filter(|_| !session.is_uplink).map(|home| self.home_of(&session.user, home)) {
            Some(Err(reason)) => self.release(id, reason),
            _ => self.reseat(id),
        }
    }

    /// For a temporary group: the notice that it stands, and who is to have it.
    fn regrouping(&self, name: &Name) -> Option<(Notice, BTreeSet<Name>)> {
        let parts =
            &self.directory.group(name).filter(|group| !group.regroups.is_empty())?.regroups;
        let notice = self.notice(None, name, Flags::default());
        Some((Notice { regroups: Some(parts.clone()), ..notice }, self.affiliated(name)))
    }

    /// TS 23.179, 10.4.4.1, step 5.
    fn announce_regrouping(&mut self, name: &Name, before: Option<(Notice, BTreeSet<Name>)>) {
        let after = self.regrouping(name);
        if before.as_ref().map(|(notice, _)| notice) == after.as_ref().map(|(notice, _)| notice) {
            return;
        }
        if let Some((notice, mut users)) = before {
            users.retain(|user| after.as_ref().is_none_or(|(_, staying)| !staying.contains(user)));
            self.notify(users, Notice { regroups: Some(Vec::new()), ..notice }, None);
        }
        if let Some((notice, users)) = after {
            self.notify(users, notice, None);
        }
    }
}
