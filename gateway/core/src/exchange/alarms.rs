//! What a dispatcher must not miss: conditions and alerts, whether or not a call is running.

use schemars::JsonSchema;
use serde::Serialize;

use super::Exchange;
use super::call::call_of;
use crate::Stamp;
use crate::floor::Level;
use crate::plane::Plane;
use crate::value::{Name, Uri};

/// An emergency, an imminent peril or an alert that holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Alarm {
    /// Which of them.
    pub kind: AlarmKind,
    /// The call, or the name that its group's call would have.
    pub call: Name,
    /// Who raised it.
    pub user: Option<Uri>,
    /// When, if that is kept.
    #[serde(rename = "since_ms")]
    pub since: Option<Stamp>,
}

/// The kinds of alarm, the gravest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AlarmKind {
    /// An emergency condition or floor request.
    Emergency,
    /// An emergency alert.
    Alert,
    /// An imminent peril condition or floor request.
    ImminentPeril,
}

impl AlarmKind {
    /// The alarm that a level amounts to.
    pub fn of(level: Level) -> Option<Self> {
        match level {
            Level::Normal => None,
            Level::ImminentPeril => Some(Self::ImminentPeril),
            Level::Emergency => Some(Self::Emergency),
        }
    }
}

impl<P: Plane> Exchange<P> {
    /// The condition of a running call, of a group or private.
    pub fn call_alarm(&self, call: &Name) -> Option<Alarm> {
        let (level, by) = self.level_of(self.calls.get(call)?);
        Some(self.alarm(AlarmKind::of(level)?, call.clone(), by))
    }

    /// The groups' conditions.
    pub fn condition_alarms(&self) -> impl Iterator<Item = Alarm> {
        self.conditions.iter().filter_map(|(group, _)| {
            let serving = self.directory.serving(group);
            let (level, by) = self.condition(serving);
            Some(self.alarm(AlarmKind::of(level)?, call_of(serving), by))
        })
    }

    /// The users' alerts.
    pub fn alert_alarms(&self) -> impl Iterator<Item = Alarm> {
        self.alerts().map(|(user, group, since)| Alarm {
            since: Some(since),
            ..self.alarm(AlarmKind::Alert, call_of(self.directory.serving(group)), Some(user))
        })
    }

    /// How many groups' conditions or users' alerts of this kind hold.
    pub fn count_alarms(&self, kind: AlarmKind) -> usize {
        match kind {
            AlarmKind::Alert => self.alerts.iter().len(),
            _ => self.conditions.iter().filter(|(_, own)| own.kind() == Some(kind)).count(),
        }
    }

    fn alarm(&self, kind: AlarmKind, call: Name, by: Option<&Name>) -> Alarm {
        let user = by.and_then(|by| self.directory.user(by)).map(|user| user.id.uri().clone());
        Alarm { kind, call, user, since: None }
    }
}
