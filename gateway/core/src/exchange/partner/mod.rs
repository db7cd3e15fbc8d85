//! Calls with partner systems (TS 23.179, 10.6.2.4, 10.7.2.3 and 10.12).
//!
//! One session joins two servers in a call. At the one that arbitrates it has a leg, which is a
//! trunk. At the other it is the *uplink*: it has no leg, and is the call's upstream. A group's
//! home arbitrates its calls, and the caller's system a private one.

mod arrival;
mod groups;
mod mending;
mod uplink;

use std::collections::BTreeSet;

pub use arrival::Arrival;
use serde::{Deserialize, Serialize};

use self::mending::Retry;
use super::call::Call;
use super::{Exchange, SessionId};
use crate::Id;
use crate::plane::Plane;
use crate::value::Name;

/// What a call has to do with other systems.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Abroad {
    /// Who made it, if a partner has said so.
    pub caller: Option<Id>,
    /// Whom a private call is for, if a partner serves them.
    pub callee: Option<Id>,
    path: Vec<String>,
    /// Partners below that could not be reached, and are invited again.
    pub lost: BTreeSet<Name>,
    retry: Option<Retry>,
}

/// A call as a partner is told of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Crossing {
    /// The partner arbitrates.
    pub is_upward: bool,
    /// The group as both systems know it, or the callee of a private call.
    pub target: Option<Id>,
    /// Who made it, unless that is withheld.
    pub caller: Option<Id>,
    /// A mark of each system that it came through.
    pub path: Vec<String>,
}

impl Abroad {
    pub fn is_blank(&self) -> bool {
        *self == Self::default()
    }
}

impl<P: Plane> Exchange<P> {
    /// What a session's partner is told of its call; none if it is a client's.
    pub fn crossing(&self, id: SessionId) -> Option<Crossing> {
        let session = self.sessions.get(&id)?;
        let (partner, part) = (self.directory.partner(&session.user)?, session.part.as_ref()?);
        let call = self.calls.get(&part.call)?;
        let group = part.home.as_ref().and_then(|home| self.directory.group_settings(home));
        let is_withheld = session.is_uplink && partner.withhold_identities;
        let caller = self.level_of(call).1.unwrap_or(&call.caller);
        Some(Crossing {
            is_upward: session.is_uplink,
            target: group.map(|group| group.id.clone()).or(call.abroad.callee.clone()),
            caller: self.identity_in(call, caller).filter(|_| !is_withheld).cloned(),
            path: call.abroad.path.clone(),
        })
    }

    /// Whether a user stands for another system.
    pub fn is_partner(&self, user: &Name) -> bool {
        self.directory.partner(user).is_some()
    }

    /// The MCPTT ID that a user goes by in a call: a partner, by that of the caller behind it.
    pub(super) fn identity_in<'a>(&'a self, call: &'a Call, user: &Name) -> Option<&'a Id> {
        let behind = call.abroad.caller.as_ref().filter(|_| call.caller == *user);
        behind.or(self.directory.user(user).map(|user| &user.id))
    }

    /// How many take part in a call, as far as is known here. An upstream stands for one at least,
    /// and a group's trunk may stand for a whole conversation.
    pub(super) fn parties(&self, name: &Name) -> usize {
        let legs = self.board.size_of(name.as_str()).unwrap_or(0);
        let (Some(call), Some(roster)) = (self.calls.get(name), self.rosters.get(name)) else {
            return legs;
        };
        let is_trunk = |&id: &SessionId| self.user_of(id).is_some_and(|own| self.is_partner(own));
        let has_more = roster.uplink.is_some()
            || self.home_for(call).is_some()
            || (legs == 1 && call.group.is_some() && roster.present.iter().any(is_trunk));
        legs + usize::from(has_more)
    }

    /// As [`Directory::home`](crate::directory::Directory::home), for a call.
    pub(super) fn home_for<'a>(&'a self, call: &'a Call) -> Option<(&'a Name, Option<&'a Name>)> {
        self.directory.home(call.group.as_ref()?)
    }
}
