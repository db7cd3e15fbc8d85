//! A call's rules for the floor (TS 23.179 annex B; timers of TS 24.380, 11.1.3).

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Level, Rank};
use crate::Error;
use crate::value::{Bounded, Millis};

/// How often a message is sent, the first time included.
type Sends = Bounded<1, 100>;

/// Who may talk, and for how long.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, expecting = "an object with the floor policy")]
pub struct Policy {
    /// Only initiators may talk.
    pub broadcast: bool,
    /// The level of the call as a whole, which marks every message and burst but ranks nobody.
    pub level: Level,
    /// How many may talk at once.
    pub max_talkers: Bounded<1, 16>,
    /// The priority of a request that names none.
    pub default_priority: Bounded<0, 255>,
    /// Which requests override a talker.
    pub pre_emption: PreEmption,
    /// What becomes of an overridden talker.
    #[serde(rename = "override")]
    pub overriding: Override,
    /// Whom members hear during a dual floor, unless their leg says otherwise.
    pub hears: Hears,
    /// How many requests may wait; 0 turns the queue off.
    pub queue_depth: Bounded<0, 200>,
    /// How long one may wait; 0 for no limit.
    #[serde(rename = "queue_wait_ms")]
    pub queue_wait: Millis<0>,
    /// Waiting members are told when their place changes.
    pub queue_updates: bool,
    /// Floor Granted asks for a Floor Ack, and is repeated until one comes.
    pub acknowledge: bool,
    /// How long before the burst limit the talker is told what is left; 0 for never.
    #[serde(rename = "warning_ms")]
    pub warning: Millis<0>,
    /// How long a talker who overran the limit must wait to ask again.
    #[serde(rename = "retry_after_ms")]
    pub retry_after: Millis<0>,
    /// How long voice that trails its Floor Release is still forwarded.
    #[serde(rename = "tail_ms")]
    pub tail: Bounded<0, 2000>,
    /// How long the next in the queue waits for that tail.
    #[serde(rename = "handover_ms")]
    pub handover: Bounded<0, 2000>,
    /// T1: the silence that ends a burst.
    #[serde(rename = "t1_ms")]
    pub end_of_media: Millis<1>,
    /// T2: the burst limit, from the first packet.
    #[serde(rename = "t2_ms")]
    pub stop_talking: Millis<1>,
    /// T3: how long a revoked talker may go on.
    #[serde(rename = "t3_ms")]
    pub grace: Millis<0>,
    /// T4: the idle time after which the call is reported inactive.
    #[serde(rename = "t4_ms")]
    pub inactivity: Millis<1>,
    /// T7: the time between repeats of Floor Idle.
    #[serde(rename = "t7_ms")]
    pub idle_repeat: Millis<10>,
    /// C7.
    #[serde(rename = "c7")]
    pub idle_sends: Sends,
    /// T8: the time between repeats of Floor Revoke.
    #[serde(rename = "t8_ms")]
    pub revoke_repeat: Millis<10>,
    /// The counter of T8, which the specification leaves to the server.
    #[serde(rename = "c8")]
    pub revoke_sends: Sends,
    /// T11: T1 for an overriding talker.
    #[serde(rename = "t11_ms")]
    pub dual_end_of_media: Millis<1>,
    /// T12: T2 for an overriding talker.
    #[serde(rename = "t12_ms")]
    pub dual_stop_talking: Millis<1>,
    /// T20: the time between repeats of Floor Granted.
    #[serde(rename = "t20_ms")]
    pub granted_repeat: Millis<10>,
    /// C20.
    #[serde(rename = "c20")]
    pub granted_sends: Sends,
}

/// Which requests override a talker.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PreEmption {
    /// A higher level, or the same level and a strictly higher priority.
    Priority,
    /// Only a higher level.
    Level,
    /// None.
    Never,
}

/// What becomes of an overridden talker.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Override {
    /// It is revoked and has T3 to stop.
    Revoke,
    /// It goes on beside the overriding talker (TS 24.380, 6.3.6).
    Dual,
    /// It is cut off at once, by any request of at least its level. Nobody queues.
    CutIn,
}

/// Whom a member hears during a dual floor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Hears {
    /// Both talkers.
    Both,
    /// Only the one who overrode.
    Overriding,
    /// Only the one who was overridden.
    Overridden,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            broadcast: false,
            level: Level::Normal,
            max_talkers: Bounded::clamped(1),
            default_priority: Bounded::clamped(0),
            pre_emption: PreEmption::Priority,
            overriding: Override::Revoke,
            hears: Hears::Both,
            queue_depth: Bounded::clamped(32),
            queue_wait: Bounded::clamped(60_000),
            queue_updates: true,
            acknowledge: false,
            warning: Bounded::clamped(5000),
            retry_after: Bounded::clamped(0),
            tail: Bounded::clamped(200),
            handover: Bounded::clamped(50),
            end_of_media: Bounded::clamped(4000),
            stop_talking: Bounded::clamped(30_000),
            grace: Bounded::clamped(3000),
            inactivity: Bounded::clamped(30_000),
            idle_repeat: Bounded::clamped(1000),
            idle_sends: Bounded::clamped(10),
            revoke_repeat: Bounded::clamped(1000),
            revoke_sends: Bounded::clamped(5),
            dual_end_of_media: Bounded::clamped(4000),
            dual_stop_talking: Bounded::clamped(30_000),
            granted_repeat: Bounded::clamped(1000),
            granted_sends: Bounded::clamped(3),
        }
    }
}

impl Policy {
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.overriding == Override::Dual && self.max_talkers.get() > 1 {
            return Err(Error::invalid("floor.override", "`dual` needs `max_talkers` to be 1"));
        }
        if self.overriding == Override::CutIn && self.pre_emption != PreEmption::Priority {
            return Err(Error::invalid("floor.pre_emption", "it cannot be limited with `cut_in`"));
        }
        Ok(())
    }

    /// The most gates that are ever open at once.
    pub fn most_gates(&self) -> usize {
        if self.overriding == Override::Dual { 2 } else { self.slots() }
    }

    /// How many talk without overriding anyone.
    pub(super) fn slots(&self) -> usize {
        self.max_talkers.get() as usize
    }

    pub(super) fn has_queue(&self) -> bool {
        self.queue_depth.get() > 0 && self.overriding != Override::CutIn
    }

    /// The highest rank that does not override a talker of rank `held`; `None` if all do.
    pub(super) fn withstands(&self, held: Rank) -> Option<Rank> {
        let all_of = |level| Some(Rank { level, priority: u8::MAX });
        match (self.overriding, self.pre_emption, held.level) {
            (Override::CutIn, _, Level::Normal) => None,
            (Override::CutIn, _, Level::ImminentPeril) => all_of(Level::Normal),
            (Override::CutIn, _, Level::Emergency) => all_of(Level::ImminentPeril),
            (_, PreEmption::Priority, _) => Some(held),
            (_, PreEmption::Level, level) => all_of(level),
            (_, PreEmption::Never, _) => Some(Rank::HIGHEST),
        }
    }

    pub(super) fn overrides(&self, request: Rank, held: Rank) -> bool {
        Some(request) > self.withstands(held)
    }
}
