//! Who raised each alarm, and how it ended. Events tell only of the level that results.

use serde::Serialize;

use super::call::call_of;
use super::{AlarmKind, Exchange};
use crate::Stamp;
use crate::event::{Event, Happening};
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::{Name, Uri};

/// Stands for a user where the change came through the API.
const OPERATOR: &str = "operator";

/// An emergency, an imminent peril or an alert was raised, or has ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct AlarmChange {
    /// Which of them.
    pub kind: AlarmKind,
    /// What happened to it.
    pub action: AlarmAction,
    /// When.
    #[serde(rename = "time_ms")]
    pub time: Stamp,
    /// The call, or the name that its group's call would have.
    pub call: Name,
    /// The group's ID. A private call has none, nor has a group that was removed.
    pub group: Option<Uri>,
    /// An MCPTT ID, the name of a user who was removed, or `operator`.
    pub raised_by: String,
    /// The same, of whoever cancelled it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cancelled_by: Option<String>,
}

/// What happened to an alarm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "&str")]
pub enum AlarmAction {
    /// It began.
    Raised,
    /// A user raised it while it held already, or a graver one did.
    Repeated,
    /// A user or the operator ended it.
    Cancelled,
    /// The group's timeout ended it.
    Expired,
    /// An alarm of another level took its place.
    Superseded,
    /// It belonged to a call, which ended.
    CallEnded,
    /// Its user or its group left the directory.
    Removed,
    /// A floor request above its call's level was granted.
    FloorGranted,
    /// Such a request waits.
    FloorQueued,
    /// Such a request was denied.
    FloorDenied,
}

impl AlarmAction {
    /// Whether somebody is calling for help, as opposed to an alarm ending.
    pub fn is_raising(self) -> bool {
        use AlarmAction::{FloorDenied, FloorGranted, FloorQueued, Raised, Repeated};
        matches!(self, Raised | Repeated | FloorGranted | FloorQueued | FloorDenied)
    }
}

impl From<AlarmAction> for &str {
    fn from(action: AlarmAction) -> Self {
        match action {
            AlarmAction::Raised => "raised",
            AlarmAction::Repeated => "repeated",
            AlarmAction::Cancelled => "cancelled",
            AlarmAction::Expired => "expired",
            AlarmAction::Superseded => "superseded",
            AlarmAction::CallEnded => "call_ended",
            AlarmAction::Removed => "removed",
            AlarmAction::FloorGranted => "floor_granted",
            AlarmAction::FloorQueued => "floor_queued",
            AlarmAction::FloorDenied => "floor_denied",
        }
    }
}

/// What an alarm belongs to.
#[derive(Clone, Copy)]
pub(super) enum Scope<'a> {
    Group(&'a Name),
    PrivateCall(&'a Name),
}

impl<P: Plane> Exchange<P> {
    /// The changes since this was last called. None is kept before the first call.
    pub fn take_alarm_changes(&mut self) -> Vec<AlarmChange> {
        self.alarm_changes.replace(Vec::new()).unwrap_or_default()
    }

    /// Notes that the operator has changed the level of a call that was made on the switchboard.
    /// `after` is `None` if the call is gone.
    pub fn log_call_level(
        &mut self,
        call: &Name,
        group: &Uri,
        before: Level,
        after: Option<Level>,
    ) {
        // The level of the exchange's own calls follows their conditions.
        if after == Some(before) || self.calls.get(call).is_some() {
            return;
        }
        let ending = match after {
            Some(Level::Normal) => AlarmAction::Cancelled,
            Some(_) => AlarmAction::Superseded,
            None => AlarmAction::CallEnded,
        };
        for (level, action) in [(before, ending), (after.unwrap_or_default(), AlarmAction::Raised)]
        {
            let Some(kind) = AlarmKind::of(level) else { continue };
            self.keep_change(AlarmChange {
                kind,
                action,
                time: self.stamp(),
                call: call.clone(),
                group: Some(group.clone()),
                raised_by: OPERATOR.into(),
                cancelled_by: (action == AlarmAction::Cancelled).then(|| OPERATOR.into()),
            });
        }
    }

    /// `by` counts only for a cancellation, and is then a user or else the operator.
    pub(super) fn log_alarm(
        &mut self,
        kind: Option<AlarmKind>,
        scope: Scope<'_>,
        action: AlarmAction,
        raised_by: &Name,
        by: Option<&Name>,
    ) {
        let Some(kind) = kind else { return };
        let (call, group) = match scope {
            Scope::Group(group) => {
                (call_of(self.directory.serving(group)), self.directory.group_settings(group))
            }
            Scope::PrivateCall(call) => (call.clone(), None),
        };
        let identity = |user: &Name| {
            let behind_partner = self.calls.get(&call).and_then(|own| self.identity_in(own, user));
            let id = behind_partner.or(self.directory.user(user).map(|user| &user.id));
            id.map_or_else(|| user.to_string(), |id| id.uri().to_string())
        };
        let cancelled_by = (action == AlarmAction::Cancelled)
            .then(|| by.map_or_else(|| OPERATOR.into(), identity));
        let (raised_by, group) = (identity(raised_by), group.map(|own| own.id.uri().clone()));
        let time = self.stamp();
        self.keep_change(AlarmChange { kind, action, time, call, group, raised_by, cancelled_by });
    }

    /// A Floor Request can be an emergency in a call that is not.
    pub(super) fn log_floor_request(&mut self, event: &Event) {
        let action = match event.what {
            Happening::Granted(_) => AlarmAction::FloorGranted,
            Happening::Queued { .. } => AlarmAction::FloorQueued,
            Happening::Denied { .. } => AlarmAction::FloorDenied,
            _ => return,
        };
        let call = event.call.as_str();
        let asked = event.leg.as_ref().map(|leg| self.board.take_asked_level(call, leg.as_str()));
        let level = match event.what {
            Happening::Granted(rank) => rank.level,
            _ => asked.unwrap_or_default(),
        };
        if let Some(kind) = AlarmKind::of(level)
            && let Some(spec) = self.board.call_spec(call).filter(|own| level > own.floor.level)
        {
            let user = event.user.as_ref().map(ToString::to_string);
            self.keep_change(AlarmChange {
                kind,
                action,
                time: self.stamp(),
                call: event.call.clone(),
                group: Some(spec.group.clone()),
                raised_by: user.or(event.leg.as_ref().map(ToString::to_string)).unwrap_or_default(),
                cancelled_by: None,
            });
        }
    }

    fn keep_change(&mut self, change: AlarmChange) {
        if let Some(changes) = &mut self.alarm_changes {
            changes.push(change);
        }
    }
}
