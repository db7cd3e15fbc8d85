//! What partners share of a group: affiliation (TS 23.179, 10.3.3.2), invitations, and its level.

use crate::Id;
use crate::exchange::{Exchange, Flags, Output, Reason, SessionId};
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    /// The groups of a partner's that somebody follows here, to which this system affiliates there.
    pub fn groups_followed_at(&self, partner: &Name) -> Vec<Id> {
        let directory = &self.directory;
        let followed =
            directory.groups_at(partner).filter(|own| self.is_followed(directory.serving(own)));
        followed.filter_map(|name| Some(directory.group_settings(name)?.id.clone())).collect()
    }

    /// The groups of a family as a partner knows them, be it their home or a member.
    pub fn groups_shared_with(&self, partner: &Name, group: &Id) -> Vec<Id> {
        let directory = &self.directory;
        let family =
            directory.group_named_by(group).into_iter().flat_map(|own| directory.family(own));
        let is_shared = |group: &&Name| {
            directory
                .groups_at(partner)
                .chain(self.affiliations_of(partner))
                .any(|own| own == *group)
        };
        family
            .filter(is_shared)
            .filter_map(|name| Some(directory.group_settings(name)?.id.clone()))
            .collect()
    }

    /// Outside any call, a partner cancels a group's condition. Its home always may.
    pub fn cancel_from_partner(
        &mut self,
        partner: &Name,
        group: &Id,
        flags: Flags,
    ) -> Result<(), Reason> {
        self.enabled_user(partner)?;
        let group = self.directory.group_named_by(group).ok_or(Reason::UnknownGroup)?.clone();
        let serving = self.directory.serving(&group);
        if self.directory.home(serving) != Some((&group, Some(partner))) {
            return self.signal_group(partner, &group, flags, None, Vec::new());
        }
        self.check_at_home(&group)?;
        if self.is_cancelled_by(serving, flags) {
            self.cancel_condition(&group, Some(partner), None);
        }
        Ok(())
    }

    /// A partner has the call at this level, and so it is here, if that is higher and allowed.
    pub fn rise_with_partner(&mut self, id: SessionId, level: Level) {
        let flags = Flags::between(Level::Normal, level);
        if self.check_flags(id, flags).is_ok() {
            self.apply_flags(id, flags);
        }
    }

    /// Somebody has begun or ceased to follow a group.
    pub(in crate::exchange) fn tell_home(&mut self, group: &Name) {
        if let Some((_, Some(partner))) = self.directory.home(self.directory.serving(group)) {
            self.outputs.push_back(Output::Followed(partner.clone()));
        }
    }

    /// Invites a partner once for each of its groups in the call's family: it need not know that
    /// they are regrouped (10.6.2.4.1.1.1, step 4).
    pub(in crate::exchange) fn invite_partner(
        &mut self,
        name: &Name,
        group: &Name,
        partner: &Name,
    ) {
        let is_wanted = |group: &&Name| {
            let member = self.directory.member(group, partner).filter(|(own, _)| own == group);
            let mut parts = self.sessions_in(partner, name).filter_map(|id| self.part(id));
            member.is_some_and(|(_, member)| {
                member.required || self.affiliations_of(partner).any(|own| own == *group)
            }) && !parts.any(|part| part.home.as_ref() == Some(group))
        };
        for group in self.directory.family(group).filter(is_wanted).cloned().collect::<Vec<_>>() {
            if let Err(reason) = self.try_invite(name, partner, Some(&group)) {
                self.give_up(name, partner, &reason);
            }
        }
    }
}
