//! The session to the system that arbitrates a call.

use std::net::SocketAddr;

use serde_json::json;

use crate::directory::Partner;
use crate::exchange::call::{Call, Roster, Setup};
use crate::exchange::seating::payload_types;
use crate::exchange::session::{Part, Stage};
use crate::exchange::{Exchange, Kind, Media, Output, Reason, SessionId};
use crate::floor::Level;
use crate::plane::Plane;
use crate::protection::Sdes;
use crate::spec::with_defaults;
use crate::trunk::Upstream;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    /// Whether a session leads to the system that arbitrates its call.
    pub fn is_uplink(&self, id: SessionId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.is_uplink)
    }

    pub(super) fn add_uplink(&mut self, partner: &Name, media: Option<Media>) -> SessionId {
        let id = self.add_session(partner, None, Kind::OnDemand, media);
        self.sessions.get_mut(&id).into_iter().for_each(|own| own.is_uplink = true);
        id
    }

    /// Whether the system that arbitrates is in the call.
    pub(in crate::exchange) fn is_linked(&self, name: &Name) -> bool {
        let roster = self.rosters.get(name);
        roster.is_some_and(|own| own.uplink.is_some_and(|id| own.present.contains(&id)))
    }

    /// Calls a group's home (10.6.2.4.3.1).
    pub(super) fn call_home(&mut self, name: &Name) -> Result<(), Reason> {
        let home = self.calls.get(name).and_then(|call| self.home_for(call));
        let Some((group, Some(partner))) = home else { return Err(Reason::Unreachable) };
        let (group, partner) = (group.clone(), partner.clone());
        self.enabled_user(&partner).map_err(|_| Reason::Unreachable)?;
        let stage = Stage::Invited(self.stamp() + self.rules.ring_time);
        let part = Part { call: name.clone(), home: Some(group), stage, level: Level::Normal };
        let id = self.add_uplink(&partner, None);
        self.attach(id, part).inspect_err(|_| self.discard(id))?;
        self.outputs.push_back(Output::Invite(id, partner));
        Ok(())
    }

    /// A call's upstream. Until the far end is known it leads nowhere, and holds the ports.
    pub(in crate::exchange) fn upstream(&self, name: &Name, call: &Call) -> Option<Upstream> {
        let uplink = self.rosters.get(name).and_then(|roster| self.sessions.get(&roster.uplink?));
        let partner = match uplink {
            Some(session) => self.directory.partner(&session.user),
            None => self.home_for(call).map(|_| self.home_settings(call))?,
        };
        let nowhere = SocketAddr::from(([0; 4], 0));
        let mut upstream: Upstream = with_defaults(json!({"media": nowhere, "floor": nowhere}));
        if let Some(media) = uplink.and_then(|session| session.media.as_ref()) {
            (upstream.media, upstream.floor) = (media.rtp, media.floor);
            upstream.payload_types = payload_types(media);
            upstream.floor_key = media.sdes.as_deref().and_then(Sdes::floor_key);
        }
        if let Some(partner) = partner {
            upstream.timeout = partner.timeout;
            if call.group.is_some() {
                upstream.requests = partner.requests;
                upstream.withhold_identities = partner.withhold_identities;
                upstream.local_fallback = partner.local_fallback;
            }
        }
        Some(upstream)
    }

    /// What [`Self::seat`] does for a session that has no leg.
    pub(in crate::exchange) fn seat_uplink(&mut self, id: SessionId) -> Result<(), Reason> {
        let session = self.sessions.get(&id).ok_or(Reason::NoSuchCall)?;
        let part = session.part.as_ref().ok_or(Reason::NoSuchCall)?;
        let call = self.calls.get(&part.call).ok_or(Reason::NoSuchCall)?;
        let is_home = |group| self.home_for(call) == Some((group, Some(&session.user)));
        if !part.home.as_ref().is_none_or(is_home) {
            return Err(Reason::Replaced);
        }
        self.enabled_user(&session.user)?.partner.as_ref().ok_or(Reason::Removed)?;
        let spec = self.call_spec(&part.call, call).ok_or(Reason::UnknownGroup)?;
        self.board.put_call(&part.call, spec, self.now)?;
        if session.told.is_some() && session.told != self.uplink_addresses(id) {
            self.outputs.push_back(Output::Update(id));
        }
        Ok(())
    }

    pub(in crate::exchange) fn uplink_addresses(&self, id: SessionId) -> Option<[SocketAddr; 2]> {
        let trunk = self.board.call(self.part(id)?.call.as_str(), self.now).ok()?.trunk?;
        Some([trunk.media, trunk.floor])
    }

    /// A private call without floor control has no arbiter, and each system has two plain legs.
    pub(in crate::exchange) fn demote_uplink(&mut self, name: &Name) {
        let id = self.rosters.get_mut(name).and_then(|roster| roster.uplink.take());
        id.and_then(|id| self.sessions.get_mut(&id))
            .into_iter()
            .for_each(|own| own.is_uplink = false);
    }

    /// What a call that `caller` makes of a partner's group waits for: the home, and nobody here.
    pub(in crate::exchange) fn setup_for_home(
        &self,
        call: &Call,
        caller: SessionId,
    ) -> Option<Setup> {
        self.home_for(call).filter(|_| !self.is_uplink(caller))?;
        let patience = self.home_settings(call).map(|own| own.timeout.duration());
        let (awaited, until) = (Default::default(), self.stamp() + patience.unwrap_or_default());
        Some(Setup { caller, answers: 0, awaited, until, incomplete: false })
    }

    /// Whether such a call can start; none if it is not one.
    pub(in crate::exchange) fn judge_for_home(
        &self,
        call: &Call,
        setup: &Setup,
        roster: &Roster,
    ) -> Option<Result<bool, Reason>> {
        self.home_for(call).filter(|_| roster.uplink != Some(setup.caller))?;
        let is_linked = roster.uplink.is_some_and(|id| roster.present.contains(&id));
        let has_failed = roster.uplink.is_none();
        let falls_back = self.home_settings(call).is_some_and(|own| own.local_fallback);
        Some(if roster.present.len() == usize::from(is_linked) {
            Err(Reason::Alone)
        } else if has_failed && !falls_back {
            Err(Reason::Unreachable)
        } else {
            Ok(is_linked || (falls_back && (has_failed || self.stamp() >= setup.until)))
        })
    }

    fn home_settings<'a>(&'a self, call: &'a Call) -> Option<&'a Partner> {
        self.directory.partner(self.home_for(call)?.1?)
    }
}
