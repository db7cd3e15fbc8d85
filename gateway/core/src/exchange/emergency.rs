//! Emergency, imminent peril and the emergency alert (TS 23.179, 10.6.2.6 and 10.7.2.4).
//!
//! A group's condition outlasts its calls, and an alert outlasts both: each holds until it is
//! cancelled.

use serde::{Deserialize, Serialize};

use super::alarm_log::Scope;
use super::call::call_of;
use super::chores::Chore;
use super::recipients::Recipients;
use super::session::Session;
use super::{AlarmAction, AlarmKind, Exchange, Flags, Notice, Payload, Reason, SessionId};
use crate::Stamp;
use crate::directory::Right;
use crate::event::Happening;
use crate::floor::Level;
use crate::ledger::Record;
use crate::plane::Plane;
use crate::value::Name;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Condition {
    level: Level,
    by: Name,
    until: Option<Stamp>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Alert {
    user: Name,
    group: Name,
    since: Stamp,
}

impl Condition {
    pub(super) fn kind(&self) -> Option<AlarmKind> {
        AlarmKind::of(self.level)
    }
}

impl Record for Condition {
    const TABLE: &'static str = "condition";

    fn due(&self) -> Option<Stamp> {
        self.until
    }
}

impl Record for Alert {
    const TABLE: &'static str = "alert";
}

impl Flags {
    /// Without what they cancel. Clients set up ordinary calls with `false` in every indication.
    pub(super) fn raising(self) -> Self {
        let [emergency, imminent_peril, alert] =
            [self.emergency, self.imminent_peril, self.alert].map(|flag| flag.filter(|&on| on));
        Self { emergency, imminent_peril, alert }
    }
}

impl<P: Plane> Exchange<P> {
    /// A group's level, and who raised it.
    pub fn condition<'a>(&'a self, group: &'a Name) -> (Level, Option<&'a Name>) {
        let all = self.directory.family(group).filter_map(|group| self.conditions.get(group));
        all.max_by_key(|own| own.level)
            .map_or((Level::Normal, None), |own| (own.level, Some(&own.by)))
    }

    /// Each alert that holds: its user, its group, and when it was sent.
    pub fn alerts(&self) -> impl Iterator<Item = (&Name, &Name, Stamp)> {
        self.alerts.iter().map(|(_, alert)| (&alert.user, &alert.group, alert.since))
    }

    /// Outside any call, a user sends or cancels an alert, or cancels a group's condition. The
    /// alert that is cancelled may be `another`'s. `location` goes to the members with an alert.
    pub fn signal_group(
        &mut self,
        user: &Name,
        group: &Name,
        flags: Flags,
        another: Option<&Name>,
        location: Vec<Payload>,
    ) -> Result<(), Reason> {
        let home = self.home_of(user, group)?;
        let serving = self.directory.serving(group).clone();
        let cancels = |flag: Option<bool>| flag.filter(|&on| !on);
        let (emergency, imminent_peril) = (cancels(flags.emergency), cancels(flags.imminent_peril));
        // An alert is sent with `false` in the other indications, and cancels nothing.
        let flags = match flags.alert {
            Some(true) => Flags { alert: Some(true), ..Flags::default() },
            alert => Flags { emergency, imminent_peril, alert },
        };
        self.check_group_flags(user, &serving, flags)?;
        let subject = another.unwrap_or(user);
        if subject != user && !self.enabled_user(user)?.may(Right::CancelAlert) {
            return Err(Reason::Lacks(Right::CancelAlert));
        }
        match flags.alert {
            Some(true) => self.raise_alert(user, &home, location),
            Some(false) => self.cancel_alert_as(Some(user), subject, &serving),
            None => {}
        }
        if self.is_cancelled_by(&serving, flags) {
            self.cancel_condition(&serving, Some(user), None);
        }
        Ok(())
    }

    /// Ends a user's alert to a group, if there is one, as the operator asks.
    pub fn cancel_alert(&mut self, user: &Name, group: &Name) {
        self.cancel_alert_as(None, user, group);
    }

    fn cancel_alert_as(&mut self, by: Option<&Name>, user: &Name, group: &Name) {
        for group in self.directory.family(group).cloned().collect::<Vec<_>>() {
            if self.alerts.remove(&format!("{user}/{group}")).is_some() {
                self.log_alert(user, &group, AlarmAction::Cancelled, by);
                self.spread_alert(user, &group, false, Vec::new());
            }
        }
    }

    /// Returns a group to normal, as `user` asks on `session`, or as the operator does.
    pub fn cancel_condition(
        &mut self,
        group: &Name,
        user: Option<&Name>,
        session: Option<SessionId>,
    ) {
        let serving = self.directory.serving(group).clone();
        let (before, raised_by) = self.condition(&serving);
        let Some(named) = user.or(raised_by).cloned() else { return };
        for group in self.directory.family(&serving).cloned().collect::<Vec<_>>() {
            self.end_condition(&group, AlarmAction::Cancelled, user);
        }
        self.spread_condition(&serving, before, &named, session);
    }

    pub(super) fn on_condition_due(&mut self, group: &Name) {
        let serving = self.directory.serving(group).clone();
        let before = self.condition(&serving).0;
        if let Some(by) = self.end_condition(group, AlarmAction::Expired, None) {
            self.spread_condition(&serving, before, &by, None);
        }
    }

    /// Returns who had raised it.
    fn end_condition(
        &mut self,
        group: &Name,
        action: AlarmAction,
        by: Option<&Name>,
    ) -> Option<Name> {
        let ended = self.conditions.remove(group)?;
        self.log_alarm(ended.kind(), Scope::Group(group), action, &ended.by, by);
        Some(ended.by)
    }

    /// Logs the end of a private call's emergency, if it has one.
    pub(super) fn end_private_emergency(
        &mut self,
        call: &Name,
        action: AlarmAction,
        by: Option<&Name>,
    ) {
        if let Some(raised_by) = self.calls.get(call).and_then(|own| own.emergency.clone()) {
            let scope = Scope::PrivateCall(call);
            self.log_alarm(Some(AlarmKind::Emergency), scope, action, &raised_by, by);
        }
    }

    fn log_alert(&mut self, user: &Name, group: &Name, action: AlarmAction, by: Option<&Name>) {
        self.log_alarm(Some(AlarmKind::Alert), Scope::Group(group), action, user, by);
    }

    pub(super) fn has_alerted(&self, user: &Name, group: &Name) -> bool {
        self.directory.family(group).any(|own| self.alerts.get(&format!("{user}/{own}")).is_some())
    }

    /// The highest level that a session may ask for the floor at. Only those who have raised an
    /// emergency or an alert themselves override the others (10.6.2.6.1.2).
    pub(super) fn ceiling(&self, session: &Session) -> Level {
        let Some(part) = &session.part else { return Level::Normal };
        let Some(call) = self.calls.get(&part.call) else { return Level::Normal };
        match self.level_of(call) {
            _ if call
                .group
                .as_ref()
                .is_some_and(|group| self.has_alerted(&session.user, group)) =>
            {
                Level::Emergency
            }
            // A partner tells its own users apart.
            (level, _) if self.is_partner(&session.user) => level,
            (level, Some(by)) if *by == session.user => level,
            (level, _) => level.min(part.level),
        }
    }

    /// Whether a session's user may do to its call what the flags ask.
    pub(super) fn check_flags(&self, id: SessionId, flags: Flags) -> Result<(), Reason> {
        let session = self.sessions.get(&id).ok_or(Reason::NoSuchCall)?;
        let Some(call) = session.part.as_ref().and_then(|part| self.calls.get(&part.call)) else {
            return flags.level(true).map_or(Ok(()), |_| Err(Reason::NoSuchCall));
        };
        if session.is_uplink && call.group.is_some() {
            return Ok(());
        }
        let right = match (&call.group, flags.emergency, &call.emergency) {
            (Some(group), ..) => return self.check_group_flags(&session.user, group, flags),
            (_, Some(true), _) => Right::EmergencyPrivateCall,
            (_, Some(false), Some(by)) if *by != session.user => Right::CancelEmergency,
            _ => return Ok(()),
        };
        self.enabled_user(&session.user)?.may(right).then_some(()).ok_or(Reason::Lacks(right))
    }

    pub(super) fn check_group_flags(
        &self,
        name: &Name,
        group: &Name,
        flags: Flags,
    ) -> Result<(), Reason> {
        let (user, (level, raised_by)) = (self.enabled_user(name)?, self.condition(group));
        let cancels_anothers = self.is_cancelled_by(group, flags) && raised_by != Some(name);
        let group = self.directory.group_settings(group).ok_or(Reason::UnknownGroup)?;
        let rights = [
            (flags.level(true) == Some(Level::Emergency), Right::EmergencyCall),
            (flags.level(true) == Some(Level::ImminentPeril), Right::ImminentPerilCall),
            (flags.alert == Some(true), Right::EmergencyAlert),
            (cancels_anothers && level == Level::Emergency, Right::CancelEmergency),
            (cancels_anothers && level == Level::ImminentPeril, Right::CancelImminentPeril),
        ];
        match rights.into_iter().find(|&(is_needed, right)| is_needed && !user.may(right)) {
            Some((_, right)) => Err(Reason::Lacks(right)),
            None if !group.allows(flags.level(true).unwrap_or_default()) => {
                Err(Reason::GroupForbids("calls of this level"))
            }
            None if flags.alert == Some(true) && !group.emergency_alerts => {
                Err(Reason::GroupForbids("emergency alerts"))
            }
            None => Ok(()),
        }
    }

    /// Does what the flags ask, which has been checked.
    pub(super) fn apply_flags(&mut self, id: SessionId, flags: Flags) {
        let Some(Session { user, part: Some(part), .. }) = self.sessions.get(&id) else { return };
        let (user, name, home) = (user.clone(), part.call.clone(), part.home.clone());
        let own_level = part.level;
        let Some(home) = home else { return self.apply_private_flags(id, &user, &name, flags) };
        let serving = self.directory.serving(&home).clone();
        match flags.alert.filter(|_| !self.is_partner(&user)) {
            Some(true) => self.raise_alert(&user, &home, Vec::new()),
            // Beside a raised level it says only that no alert goes with that.
            Some(false) if flags.level(true).is_none() => {
                self.cancel_alert_as(Some(&user), &user, &serving)
            }
            _ => {}
        }
        if let Some(level) = flags.level(true) {
            // The home has gone from an emergency to imminent peril.
            if self.is_uplink(id)
                && flags.emergency == Some(false)
                && level < self.condition(&serving).0
            {
                self.cancel_condition(&serving, Some(&user), Some(id));
            }
            // A partner only passes on the level that the group has.
            if own_level < level && level <= self.condition(&serving).0 && !self.is_partner(&user) {
                let (kind, scope) = (AlarmKind::of(level), Scope::Group(&home));
                self.log_alarm(kind, scope, AlarmAction::Repeated, &user, None);
            }
            self.part_mut(id).into_iter().for_each(|part| part.level = part.level.max(level));
            self.raise_condition(&user, &home, level, id);
            self.reseat(id);
        } else if self.is_cancelled_by(&serving, flags) {
            self.cancel_condition(&serving, Some(&user), Some(id));
        }
    }

    fn apply_private_flags(&mut self, id: SessionId, user: &Name, name: &Name, flags: Flags) {
        let Some(is_on) = flags.emergency else { return };
        let level = if is_on { Level::Emergency } else { Level::Normal };
        if !is_on {
            self.end_private_emergency(name, AlarmAction::Cancelled, Some(user));
        } else if let Some(call) = self.calls.get(name)
            && call.emergency.as_ref() != Some(user)
        {
            let action =
                if call.emergency.is_some() { AlarmAction::Repeated } else { AlarmAction::Raised };
            self.log_alarm(AlarmKind::of(level), Scope::PrivateCall(name), action, user, None);
        }
        self.part_mut(id).into_iter().for_each(|part| part.level = level);
        if let Some(call) =
            self.calls.get_mut(name).filter(|call| call.emergency.is_some() != is_on)
        {
            call.emergency = is_on.then(|| user.clone());
            self.report(name.clone(), user, Happening::Condition { level });
            self.relevel_call(name, level, Some(id));
        }
        self.reseat(id);
    }

    pub(super) fn is_cancelled_by(&self, group: &Name, flags: Flags) -> bool {
        flags.level(true).is_none()
            && match self.condition(group).0 {
                Level::Normal => false,
                Level::ImminentPeril => flags.imminent_peril == Some(false),
                Level::Emergency => flags.emergency == Some(false),
            }
    }

    fn raise_condition(&mut self, user: &Name, home: &Name, level: Level, session: SessionId) {
        let serving = self.directory.serving(home).clone();
        let before = self.condition(&serving).0;
        let Some(group) = self.directory.group_settings(&serving).filter(|_| level > before) else {
            return;
        };
        let is_emergency = level == Level::Emergency;
        let timeout =
            if is_emergency { group.emergency_timeout } else { group.imminent_peril_timeout };
        let until = timeout.limit().map(|span| self.stamp() + span);
        self.end_condition(home, AlarmAction::Superseded, None);
        self.log_alarm(AlarmKind::of(level), Scope::Group(home), AlarmAction::Raised, user, None);
        self.conditions.insert(home.clone(), Condition { level, by: user.clone(), until });
        self.spread_condition(&serving, before, user, Some(session));
    }

    /// Tells a group that its level has changed, if it has. `session` knows already.
    fn spread_condition(
        &mut self,
        group: &Name,
        before: Level,
        by: &Name,
        session: Option<SessionId>,
    ) {
        let (name, level) = (call_of(group), self.condition(group).0);
        if level == before {
            return;
        }
        self.report(name.clone(), by, Happening::Condition { level });
        self.relevel_call(&name, level, session);
        if level > before {
            self.rosters.get_mut(&name).into_iter().for_each(|roster| roster.declined.clear());
            self.invite_members(&name);
        } else {
            let home = self.directory.home(group).and_then(|(_, partner)| partner);
            let home =
                Recipients::of(home.filter(|&home| home != by && !self.is_linked(&name)).cloned());
            let notice = self.notice(Some(by), group, Flags::between(before, level));
            let others = self.recipients(group).without(home.clone());
            self.notify(home, notice.clone(), None);
            self.chores.add(Chore::NotifyAbsent(others, notice.into(), name));
        }
    }

    fn relevel_call(&mut self, name: &Name, level: Level, except: Option<SessionId>) {
        // The new level is told by a Floor Taken, which only a member whose request waits is spared.
        if let Some(id) = self.implicit_requester.filter(|_| self.parties(name) > 1) {
            self.reseat(id);
            self.request_floor(id);
        }
        self.refresh_call(name);
        let mut sessions =
            self.rosters.get(name).map(|roster| roster.sessions()).unwrap_or_default();
        for &id in &sessions {
            if self.part(id).is_some_and(|part| part.level > level) {
                self.part_mut(id).into_iter().for_each(|part| part.level = level);
            }
        }
        except.inspect(|&id| self.reseat(id));
        sessions.retain(|&id| Some(id) != except);
        self.chores.add(Chore::Update(sessions));
    }

    fn raise_alert(&mut self, user: &Name, home: &Name, location: Vec<Payload>) {
        self.affiliate_implicitly(user, home);
        let key = format!("{user}/{home}");
        let is_new = self.alerts.get(&key).is_none();
        let action = if is_new { AlarmAction::Raised } else { AlarmAction::Repeated };
        self.log_alert(user, home, action, None);
        // One that is sent again is passed on only for the sake of its location.
        if is_new || !location.is_empty() {
            let alert = Alert { user: user.clone(), group: home.clone(), since: self.stamp() };
            self.alerts.insert(key, alert);
            self.spread_alert(user, home, true, location);
        }
    }

    fn spread_alert(&mut self, user: &Name, home: &Name, is_on: bool, payloads: Vec<Payload>) {
        let group = self.directory.serving(home).clone();
        let what = if is_on { Happening::Alert } else { Happening::AlertCancelled };
        self.report(call_of(&group), user, what);
        let sessions: Vec<SessionId> = self.sessions_in(user, &call_of(&group)).collect();
        sessions.into_iter().for_each(|id| self.reseat(id));
        let users = self.recipients(&group).without(Recipients::of([user.clone()]));
        let notice =
            self.notice(Some(user), &group, Flags { alert: Some(is_on), ..Flags::default() });
        self.notify(users, Notice { payloads, ..notice }, None);
    }

    /// Forgets the conditions and alerts of users and groups that are gone.
    pub(super) fn prune_emergencies(&mut self) {
        let directory = &self.directory;
        let groups = self.conditions.iter().map(|(group, _)| group);
        let groups: Vec<Name> =
            groups.filter(|own| directory.group_settings(own).is_none()).cloned().collect();
        let is_orphan = |own: &Alert| {
            directory.group_settings(&own.group).and(directory.user(&own.user)).is_none()
        };
        let alerts = self.alerts.iter().filter(|(_, own)| is_orphan(own));
        let alerts: Vec<String> = alerts.map(|(key, _)| key.clone()).collect();
        for group in groups {
            self.end_condition(&group, AlarmAction::Removed, None);
        }
        for key in alerts {
            if let Some(Alert { user, group, .. }) = self.alerts.remove(&key) {
                self.log_alert(&user, &group, AlarmAction::Removed, None);
            }
        }
    }
}
