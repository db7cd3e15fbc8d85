//! An exchange that is one of a cluster's: what is others' to do, and taking in what they did.

use std::net::IpAddr;

use super::call::call_of;
use super::{Exchange, Reason};
use crate::directory::is_directory_key;
use crate::ledger::{Change, Damage};
use crate::plane::Plane;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    /// The post that controls a group, if that is another. A temporary group is with the first of
    /// the groups that it is made of, and takes the rest there.
    pub fn post_of_group(&self, group: &Name) -> Option<IpAddr> {
        let serving = self.directory.serving(group);
        let first = self.directory.group_settings(serving).and_then(|own| own.regroups.first());
        let anchor = first.and_then(|id| self.directory.group_named_by(id)).unwrap_or(serving);
        self.rules.homes.of_call(call_of(anchor).as_str())
    }

    /// The post that has, or would have, a call of the switchboard, if that is another.
    pub fn post_of_call(&self, call: &Name) -> Option<IpAddr> {
        match call.as_str().strip_prefix("group:").and_then(|group| group.parse().ok()) {
            _ if self.board.size_of(call.as_str()).is_some() => None,
            Some(group) => self.post_of_group(&group),
            None => self.rules.homes.of_call(call.as_str()),
        }
    }

    /// Takes in another post's changes to users, groups and affiliations. Returns `false`, and
    /// does nothing, while they make sense only with others that have yet to come.
    pub fn absorb(&mut self, changes: &[Change]) -> Result<bool, Damage> {
        if changes.iter().any(|(key, _)| is_directory_key(key)) {
            let mut draft = self.directory.draft();
            if !draft.absorb(changes)? || self.adopt_and_save(draft).is_err() {
                return Ok(false);
            }
            self.reconcile_all();
        }
        self.absorb_clients(changes)?;
        self.absorb_affiliations(changes).map(|()| true)
    }

    pub(super) fn check_at_home(&self, group: &Name) -> Result<(), Reason> {
        self.post_of_group(group).map_or(Ok(()), |post| Err(Reason::Elsewhere(post)))
    }
}
