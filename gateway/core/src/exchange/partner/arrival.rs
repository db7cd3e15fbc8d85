//! Calls that come from a partner.

use crate::Id;
use crate::exchange::call::call_of;
use crate::exchange::negotiation::{choose, conform};
use crate::exchange::session::{Part, Stage};
use crate::exchange::{Attempt, Exchange, Kind, Media, Output, Reason, SessionId, Target};
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::Name;

/// A partner's wish to make or join a call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Arrival {
    /// What it asks for.
    pub attempt: Attempt,
    /// It is the group's home, and invites the members here.
    pub is_from_home: bool,
    /// Who made the call, if it says.
    pub caller: Option<Id>,
    /// A mark of each system that the call came through.
    pub path: Vec<String>,
}

impl<P: Plane> Exchange<P> {
    /// As [`Self::call`], for a partner.
    pub fn call_from_partner(
        &mut self,
        partner: &Name,
        offer: Media,
        Arrival { attempt, is_from_home, caller, path }: Arrival,
    ) -> Result<SessionId, Reason> {
        self.enabled_user(partner)?;
        let id = match &attempt.target {
            Target::Group(..) if offer.floor.is_none() => {
                return Err(Reason::Media("a group's trunk needs floor control".into()));
            }
            Target::Group(group, _) => {
                let group =
                    self.directory.group_named_by(group).ok_or(Reason::UnknownGroup)?.clone();
                if is_from_home {
                    self.follow_call(partner, &group, &offer, &attempt)?
                } else {
                    // A partner has a trunk for each of its groups, as a user has a session for
                    // each client.
                    let client = self.home_of(partner, &group)?.to_string();
                    self.call(partner, Some(client), offer, attempt)?
                }
            }
            _ => {
                let is_uplink = offer.floor.is_some();
                let id = self.add_session(partner, None, Kind::OnDemand, Some(offer));
                self.sessions.get_mut(&id).into_iter().for_each(|own| own.is_uplink = is_uplink);
                self.dial(id, attempt).inspect_err(|_| self.discard(id)).map(|()| id)?
            }
        };
        // A partner is not believed about the users of this system.
        let caller = caller.filter(|id| self.directory.owner(id).is_none());
        let name = self.part(id).map(|part| part.call.clone());
        let call = name.and_then(|name| self.calls.get_mut(&name));
        // A call that was made for this session is numbered after it.
        if let Some(call) = call.filter(|call| call.number > id.0) {
            (call.abroad.caller, call.abroad.path) = (caller, path);
        }
        Ok(id)
    }

    /// Takes a call from its home to the members here (10.6.2.4.3.2).
    fn follow_call(
        &mut self,
        partner: &Name,
        group: &Name,
        offer: &Media,
        attempt: &Attempt,
    ) -> Result<SessionId, Reason> {
        let serving = self.directory.serving(group).clone();
        if self.directory.home(&serving) != Some((group, Some(partner))) {
            return Err(Reason::Invalid("the caller is not the group's home".into()));
        }
        self.check_at_home(group)?;
        let settings = self.directory.group_settings(&serving).ok_or(Reason::UnknownGroup)?;
        if !settings.enabled || !self.directory.group_settings(group).is_some_and(|own| own.enabled)
        {
            return Err(Reason::GroupDisabled);
        }
        let (name, flags) = (call_of(&serving), attempt.flags.raising());
        let running = self.calls.get(&name);
        let is_new = running.is_none();
        let media =
            running.map_or_else(|| choose(settings, offer), |own| conform(offer, &own.media))?;
        self.check_room(flags.level(true).unwrap_or_default(), is_new)?;
        match self.rosters.get(&name).and_then(|roster| roster.uplink) {
            Some(old) if self.silent_trunks(&name).contains(&old) => {
                self.release(old, Reason::Replaced)
            }
            // When both ends call at once, the one that goes up is kept.
            Some(old) => {
                self.outputs.push_back(Output::Probe(old));
                return Err(Reason::Busy);
            }
            None => {}
        }
        let id = self.add_uplink(partner, Some(media.clone()));
        let stage = if is_new { Stage::Calling } else { Stage::Connected };
        let part =
            Part { call: name.clone(), home: Some(group.clone()), stage, level: Level::Normal };
        let started = if is_new {
            self.start_group_call(id, partner, &serving, &media, attempt)
        } else {
            Ok(())
        };
        started.and_then(|()| self.attach(id, part)).inspect_err(|_| self.discard(id))?;
        self.apply_flags(id, flags);
        if is_new {
            self.invite_members(&name);
        } else {
            self.answer(id, false, false);
        }
        Ok(id)
    }
}
