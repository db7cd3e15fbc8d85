//! A call: its record, who is in it, and its settings on the switchboard.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::partner::Abroad;
use super::recipients::Recipients;
use super::session::{Part, Stage};
use super::transcoding::first_formats;
use super::{Answer, CallKind, Context, Direction, Exchange, Media, Reason, SessionId, compound};
use crate::Stamp;
use crate::directory::Model;
use crate::floor::Level;
use crate::ledger::Record;
use crate::plane::Plane;
use crate::spec::CallSpec;
use crate::value::{Bounded, Name};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Call {
    pub number: u64,
    pub started: Stamp,
    /// None for a private call.
    pub group: Option<Name>,
    pub model: Model,
    pub answer: Answer,
    pub caller: Name,
    /// What invited clients are offered, but for the addresses.
    pub media: Media,
    pub setup: Option<Setup>,
    pub broadcast: Option<Broadcast>,
    /// Who has put a private call in emergency.
    pub emergency: Option<Name>,
    pub idle_since: Option<Stamp>,
    /// When it is next to be reviewed.
    pub due: Option<Stamp>,
    #[serde(default, skip_serializing_if = "Abroad::is_blank")]
    pub abroad: Abroad,
}

/// What a call waits for before it starts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Setup {
    pub caller: SessionId,
    pub answers: usize,
    /// The required members who have yet to answer.
    pub awaited: BTreeSet<Name>,
    /// When they are given up.
    pub until: Stamp,
    /// One has been.
    pub incomplete: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Broadcast {
    pub by: SessionId,
    /// The call was made for it, and ends with it.
    pub is_whole_call: bool,
    /// It has been spoken, and its last packets are waited for until then.
    pub over_at: Option<Stamp>,
}

/// Who is in a call. It is derived from the sessions, and is not stored.
#[derive(Debug, Default)]
pub(super) struct Roster {
    pub present: BTreeSet<SessionId>,
    pub ringing: BTreeSet<SessionId>,
    pub to_invite: VecDeque<Name>,
    /// The same users.
    pub enlisted: BTreeSet<Name>,
    /// The affiliated users who have yet to be put on that list.
    pub unlisted: Recipients,
    /// They refused or left, and are not invited again (10.6.2.3.1.1.4).
    pub declined: BTreeSet<Name>,
    /// Why the latest session went.
    pub last_loss: Option<Reason>,
    /// It asked for the floor while alone, and gets it when somebody comes.
    pub first_talker: Option<SessionId>,
    /// The session to the system that arbitrates.
    pub uplink: Option<SessionId>,
    /// That system has refused or ended the call.
    pub dismissal: Option<Reason>,
}

impl Record for Call {
    const TABLE: &'static str = "exchange";

    fn due(&self) -> Option<Stamp> {
        self.due
    }
}

impl Call {
    pub fn identity(&self) -> String {
        format!("call-{}-{:x}", self.number, self.started.0)
    }
}

impl Roster {
    pub fn enter(&mut self, id: SessionId, stage: Stage, is_uplink: bool) {
        self.uplink = is_uplink.then_some(id).or(self.uplink);
        self.ringing.remove(&id);
        match stage {
            Stage::Invited(_) => self.ringing.insert(id),
            Stage::Calling | Stage::Connected => self.present.insert(id),
        };
    }

    /// How many may yet answer.
    pub fn pending(&self) -> usize {
        self.ringing.len() + self.uninvited()
    }

    /// How many may yet be invited.
    pub fn uninvited(&self) -> usize {
        self.to_invite.len() + self.unlisted.left()
    }

    pub fn sessions(&self) -> Vec<SessionId> {
        self.present.iter().chain(&self.ringing).copied().collect()
    }
}

/// The name of a group's call.
pub(super) fn call_of(group: &Name) -> Name {
    compound("group", group)
}

impl<P: Plane> Exchange<P> {
    /// The call that a session is in.
    pub fn context(&self, id: SessionId) -> Option<Context> {
        let call = self.call_of_session(id)?;
        let (level, raised_by) = self.level_of(call);
        let caller = raised_by.unwrap_or(&call.caller);
        let group = call.group.as_ref();
        Some(Context {
            identity: call.identity(),
            kind: match (group, call.model) {
                (None, _) => CallKind::Private(call.answer),
                (_, Model::Chat) => CallKind::Chat,
                (_, Model::Prearranged) => CallKind::Prearranged,
            },
            caller: caller.clone(),
            caller_id: self.identity_in(call, caller).cloned(),
            group: group
                .and_then(|group| self.directory.group_settings(group))
                .map(|group| group.id.clone()),
            priority: group.map_or(0, |group| self.directory.grades(group).0),
            level,
            alert: group.is_some_and(|group| self.has_alerted(caller, group)),
            broadcast: call.broadcast.is_some(),
        })
    }

    /// Whether a session joined a pre-arranged call that another had made.
    pub fn has_joined_late(&self, id: SessionId) -> bool {
        let session = self.sessions.get(&id);
        let call = self.part(id).and_then(|part| self.calls.get(&part.call));
        // A call is numbered after the session that it was made for.
        session.zip(call).is_some_and(|(session, call)| {
            call.group.is_some()
                && call.model == Model::Prearranged
                && call.number < id.0
                && !session.is_uplink
        })
    }

    /// A call that is yet to be started, in the codecs of `media`.
    pub(super) fn draft_call(
        &mut self,
        caller: &Name,
        group: Option<&Name>,
        media: &Media,
    ) -> Call {
        let media = Media {
            floor: media.floor.or(group.and(Some(media.rtp))),
            direction: Direction::SendRecv,
            key_management: media.key_management.clone().filter(|_| group.is_none()),
            sdes: None,
            queueing: true,
            priority: Some(u8::MAX),
            formats: first_formats(
                group.and_then(|group| self.directory.group_settings(group)),
                media,
            ),
            ..media.clone()
        };
        Call {
            number: self.next_id(),
            started: self.stamp(),
            group: group.cloned(),
            model: Model::Prearranged,
            answer: Answer::Automatic,
            caller: caller.clone(),
            media,
            setup: None,
            broadcast: None,
            emergency: None,
            idle_since: Some(self.stamp()),
            due: None,
            abroad: Abroad::default(),
        }
    }

    pub(super) fn start_call(&mut self, name: &Name, call: Call) -> Result<(), Reason> {
        let spec = self.call_spec(name, &call).ok_or(Reason::UnknownGroup)?;
        if self.is_ending(name) {
            self.board.reopen_floor(name.as_str(), self.now);
        }
        if self.board.put_call(name, spec.clone(), self.now).is_err() {
            // The legs of the call before it may not suit.
            self.release_all_ended(name);
            self.board.put_call(name, spec, self.now)?;
        }
        self.calls.insert(name.clone(), call);
        self.rosters.insert(name.clone(), Roster::default());
        self.unreviewed.insert(name.clone());
        Ok(())
    }

    /// Gives the switchboard the settings that a call should now have.
    pub(super) fn refresh_call(&mut self, name: &Name) {
        let Some(call) = self.calls.get(name) else { return };
        self.unreviewed.insert(name.clone());
        let outcome = match self.call_spec(name, call) {
            Some(spec) => self.board.put_call(name, spec, self.now).map_err(Reason::from),
            None => Err(Reason::Removed),
        };
        if let Err(reason) = outcome {
            self.end_call(name, &reason);
        }
    }

    /// Gives a session its part in a call, or moves it on a stage, and seats it.
    pub(super) fn attach(&mut self, id: SessionId, part: Part) -> Result<(), Reason> {
        let is_uplink = self.is_uplink(id);
        if self.ending_of(id).is_some() {
            return Err(Reason::NoSuchCall);
        }
        self.rosters
            .get_mut(&part.call)
            .ok_or(Reason::NoSuchCall)?
            .enter(id, part.stage, is_uplink);
        self.unreviewed.insert(part.call.clone());
        let session = self.sessions.get_mut(&id).ok_or(Reason::NoSuchCall)?;
        let user = session.user.clone();
        session.part = Some(part.clone());
        self.seat(id).inspect_err(|reason| self.detach(id, reason))?;
        if part.stage == Stage::Connected
            && let Some(setup) = self.setup_mut(&part.call)
        {
            setup.awaited.remove(&user);
        }
        Ok(())
    }

    /// Takes a session's part from it, and leaves its leg where it is.
    pub(super) fn detach(&mut self, id: SessionId, reason: &Reason) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let (Some(part), user) = (session.part.take(), session.user.clone()) else { return };
        if self.leave_ending(id) {
            return;
        }
        let has_other_device =
            !self.is_partner(&user) && self.sessions_in(&user, &part.call).next().is_some();
        if *reason != Reason::Replaced && !self.is_uplink(id) {
            if has_other_device {
                self.note_loss(&part.call, reason);
            } else {
                self.give_up(&part.call, &user, reason);
            }
        }
        if let Some(roster) = self.rosters.get_mut(&part.call) {
            roster.present.remove(&id);
            roster.ringing.remove(&id);
        }
        self.on_trunk_gone(id, &part, reason);
        self.unreviewed.insert(part.call);
    }

    /// A user will not be in a call.
    pub(super) fn give_up(&mut self, call: &Name, user: &Name, reason: &Reason) {
        if let Some(setup) = self.setup_mut(call) {
            setup.incomplete |= setup.awaited.remove(user);
        }
        if let Some(roster) = self.rosters.get_mut(call)
            && matches!(reason, Reason::Declined | Reason::Left)
        {
            roster.declined.insert(user.clone());
        }
        self.note_loss(call, reason);
        self.unreviewed.insert(call.clone());
    }

    /// What one of a callee's devices has said tells a caller more than another's silence.
    fn note_loss(&mut self, call: &Name, reason: &Reason) {
        if let Some(roster) = self.rosters.get_mut(call)
            && (*reason != Reason::Unreachable || roster.last_loss.is_none())
        {
            roster.last_loss = Some(reason.clone());
        }
    }

    pub(super) fn setup_mut(&mut self, call: &Name) -> Option<&mut Setup> {
        self.calls.get(call)?.setup.as_ref()?;
        self.calls.get_mut(call)?.setup.as_mut()
    }

    /// Whether it is a private call without floor control.
    pub(super) fn is_duplex(&self, call: &Name) -> bool {
        self.calls.get(call).is_some_and(|call| call.media.floor.is_none())
    }

    pub(super) fn group_of_identity(&self, identity: &str) -> Result<Name, Reason> {
        let call = self.calls.iter().map(|(_, call)| call).find(|call| {
            identity.split('-').nth(1).and_then(|number| number.parse().ok()) == Some(call.number)
        });
        let running = call.filter(|call| call.identity() == identity);
        running.and_then(|call| call.group.clone()).ok_or(Reason::NoSuchCall)
    }

    pub(super) fn level_of<'a>(&'a self, call: &'a Call) -> (Level, Option<&'a Name>) {
        match (&call.group, &call.emergency) {
            (Some(group), _) => self.condition(group),
            (None, Some(by)) => (Level::Emergency, Some(by)),
            (None, None) => (Level::Normal, None),
        }
    }

    pub(super) fn call_spec(&self, name: &Name, call: &Call) -> Option<CallSpec> {
        let mut spec = match &call.group {
            Some(group) => {
                let group = self.directory.group_settings(group)?;
                CallSpec { floor: group.floor.clone(), ..CallSpec::new(group.id.uri().clone()) }
            }
            None => CallSpec::new(self.directory.user(&call.caller)?.id.uri().clone()),
        };
        spec.upstream = self.upstream(name, call);
        spec.end_to_end_srtp = call.media.secure;
        spec.clock_rate = Bounded::clamped(call.media.codecs().next()?.clock_rate);
        self.describe_sound(&mut spec, call);
        spec.floor.level = self.level_of(call).0;
        spec.floor.broadcast |= call.broadcast.is_some();
        if call.media.floor.is_none() {
            // Both parties hold the floor for as long as a burst can be.
            spec.floor.max_talkers = Bounded::clamped(2);
            spec.floor.end_of_media = Bounded::clamped(u32::MAX);
            spec.floor.stop_talking = Bounded::clamped(u32::MAX);
        }
        Some(spec)
    }
}
