//! A call between two users (TS 23.179, 10.7.2).

use std::collections::BTreeSet;

use super::call::Setup;
use super::session::{Part, Stage};
use super::{Answer, Exchange, Flags, Reason, SessionId, compound};
use crate::Id;
use crate::directory::Right;
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::Name;

impl<P: Plane> Exchange<P> {
    pub(super) fn call_user(
        &mut self,
        id: SessionId,
        user: &Name,
        callee: &Id,
        answer: Answer,
        flags: Flags,
    ) -> Result<(), Reason> {
        let is_urgent = flags.emergency == Some(true);
        let (dialled, callee) = (callee, self.admit_private(user, callee, answer, is_urgent)?);
        let session = self.sessions.get_mut(&id).ok_or(Reason::NoSuchCall)?;
        let offer = session.media.as_ref().ok_or(Reason::NoSuchCall)?;
        let first = offer.codecs().next().and_then(|codec| offer.narrowed(codec));
        let media = if session.is_presumed { Some(offer.clone()) } else { first };
        let media = media.ok_or_else(|| Reason::Media("the offer has no codec".into()))?;
        session.media = Some(media.clone());

        let mut call = self.draft_call(user, None, &media);
        let name = compound("private", call.number);
        if !is_urgent && self.is_at_call_limit(user, &name) {
            return Err(Reason::TooManyCalls);
        }
        let (awaited, until) = (BTreeSet::new(), self.stamp());
        call.setup = Some(Setup { caller: id, answers: 1, awaited, until, incomplete: false });
        call.answer = answer;
        call.abroad.callee = self.is_partner(&callee).then(|| dialled.clone());
        self.start_call(&name, call)?;
        let part =
            Part { call: name.clone(), home: None, stage: Stage::Calling, level: Level::Normal };
        self.attach(id, part)?;
        self.apply_flags(id, Flags { emergency: is_urgent.then_some(true), ..Flags::default() });
        self.invite(&name, &callee);
        Ok(())
    }

    /// The callee has answered without floor control, so the call has none.
    pub(super) fn drop_floor_control(&mut self, name: &Name) {
        let Some(call) = self.calls.get_mut(name) else { return };
        call.media.floor = None;
        let caller = call.setup.as_ref().map(|setup| setup.caller);
        if let Some(id) = caller.filter(|&id| !self.is_pre_established(id))
            && let Some(media) = self.sessions.get_mut(&id).and_then(|own| own.media.as_mut())
        {
            media.floor = None;
        }
        self.demote_uplink(name);
        self.refresh_call(name);
    }

    /// Returns the callee's name.
    fn admit_private(
        &self,
        user: &Name,
        callee: &Id,
        answer: Answer,
        is_urgent: bool,
    ) -> Result<Name, Reason> {
        let caller = self.enabled_user(user)?;
        let rights = [
            if is_urgent { Right::EmergencyPrivateCall } else { Right::PrivateCall },
            match answer {
                Answer::Automatic => Right::AutomaticAnswer,
                Answer::Manual => Right::ManualAnswer,
                Answer::Forced => Right::ForceAnswer,
            },
        ];
        if let Some(right) = rights.into_iter().find(|&right| !caller.may(right)) {
            return Err(Reason::Lacks(right));
        }
        let local = self.directory.user_named_by(callee).filter(|&name| !self.is_partner(name));
        let name = local.or(self.directory.partner_serving(callee)).filter(|&name| name != user);
        let dialled = callee;
        let name = name.ok_or(Reason::UnknownCallee)?;
        let callee = self.enabled_user(name).map_err(|_| Reason::Unreachable)?;
        let is_listed =
            |list: &Vec<Id>| list.contains(if local.is_some() { &callee.id } else { dialled });
        if !is_urgent && !caller.private_call_list.as_ref().is_none_or(is_listed) {
            return Err(Reason::NotListed);
        }
        if !callee.may(Right::ReceivePrivateCall) {
            return Err(Reason::Lacks(Right::ReceivePrivateCall));
        }
        self.check_room(if is_urgent { Level::Emergency } else { Level::Normal }, true)?;
        Ok(name.clone())
    }
}
