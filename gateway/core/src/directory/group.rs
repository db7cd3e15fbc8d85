//! A group's configuration (TS 23.179, tables B.4-1 and B.4-2).

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::de::{self, Deserializer, IntoDeserializer};
use serde::{Deserialize, Serialize};

use crate::floor::{Level, Policy};
use crate::spec::preset;
use crate::value::{Bounded, Key, Label, MOST_MS, Millis, object, yes};
use crate::{Error, Id};

/// A group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a group")]
pub struct Group {
    /// The MCPTT group ID.
    pub id: Id,
    /// Whether members join by themselves or are invited.
    #[serde(default)]
    pub model: Model,
    /// Who belongs to it.
    #[serde(default, deserialize_with = "members")]
    #[schemars(schema_with = "crate::schema::members")]
    pub members: Vec<Member>,
    /// Makes it a temporary group, which takes over the members and calls of these.
    #[serde(default)]
    pub regroups: Vec<Id>,
    /// The partner that owns it and arbitrates its calls. `members` are then the ones here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home: Option<Id>,
    /// Other URIs that reach it, such as a number for phones to dial.
    #[serde(default)]
    pub aliases: Vec<Id>,
    /// The organisation that owns it.
    pub organisation: Option<Label>,
    /// A disabled group has no calls.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// Its priority among groups. A temporary group's default is the highest of its groups'.
    pub priority: Option<Bounded<0, 255>>,
    /// Its security level. A temporary group's default is the lowest of its groups'.
    pub security_level: Option<Bounded<0, 255>>,
    /// Every call is a broadcast.
    #[serde(default)]
    pub broadcast: bool,
    /// The idle time that ends a call; 0 for none. By default only pre-arranged calls have one.
    #[serde(rename = "hang_time_ms")]
    pub hang_time: Option<Millis<0>>,
    /// The longest call; 0 for no limit.
    #[serde(rename = "max_duration_ms", default = "preset::<0, MOST_MS, 0>")]
    pub max_duration: Millis<0>,
    /// N11: the most participants in a call.
    pub max_participants: Option<Bounded<2, 4_000_000>>,
    /// How many invited members must answer before a pre-arranged call starts.
    #[serde(default = "preset::<1, 4_000_000, 1>")]
    pub min_answers: Bounded<1, 4_000_000>,
    /// How long required members are waited for.
    #[serde(rename = "required_timeout_ms", default = "preset::<1, MOST_MS, 3000>")]
    pub required_timeout: Millis<1>,
    /// What is done when one of them does not answer.
    #[serde(default)]
    pub without_required: WithoutRequired,
    /// Emergency calls are allowed.
    #[serde(default = "yes")]
    pub emergency_calls: bool,
    /// Imminent peril calls are allowed.
    #[serde(default = "yes")]
    pub imminent_peril_calls: bool,
    /// Emergency alerts are allowed.
    #[serde(default = "yes")]
    pub emergency_alerts: bool,
    /// When an emergency is cancelled by itself; 0 for never.
    #[serde(rename = "emergency_timeout_ms", default = "preset::<0, MOST_MS, 0>")]
    pub emergency_timeout: Millis<0>,
    /// The same for imminent peril.
    #[serde(rename = "imminent_peril_timeout_ms", default = "preset::<0, MOST_MS, 0>")]
    pub imminent_peril_timeout: Millis<0>,
    /// Short data is allowed.
    #[serde(default = "yes")]
    pub short_data: bool,
    /// The codecs that a call may use, by their SDP names, best first; any if empty.
    #[serde(default)]
    pub codecs: Vec<Label>,
    /// Voice is protected end to end.
    #[serde(default)]
    pub end_to_end_srtp: bool,
    /// Phones get a mix of several talkers, and clients that lack the call's codec are transcoded.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mixing: bool,
    /// Each burst is recorded.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub record: bool,
    /// What a member may do from a phone without floor control.
    #[serde(default)]
    pub phones: Phones,
    /// The key with which a phone asks for the floor and gives it up.
    #[serde(default)]
    pub talk_key: Key,
    /// Who may talk, and for how long.
    #[serde(default, deserialize_with = "object")]
    pub floor: Policy,
}

/// A user's place in a group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a member")]
pub struct Member {
    /// The MCPTT ID.
    pub user: Id,
    /// The highest floor priority.
    #[serde(default = "preset::<0, 255, 0>")]
    pub priority: Bounded<0, 255>,
    /// The participant type in this group, if not the user's own.
    pub participant_type: Option<Label>,
    /// The member listens, and neither talks nor starts a pre-arranged call.
    #[serde(default)]
    pub receive_only: bool,
    /// A pre-arranged call waits for the member, affiliated or not.
    #[serde(default)]
    pub required: bool,
}

/// How a group's calls come together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Model {
    /// Each member joins.
    #[default]
    Chat,
    /// The first caller has the affiliated members invited.
    #[serde(alias = "pre_arranged", alias = "pre-arranged")]
    Prearranged,
}

/// What is done when a required member does not answer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WithoutRequired {
    /// The call starts, and the caller is warned.
    #[default]
    Proceed,
    /// It fails.
    Abandon,
}

/// What a phone without floor control may do.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Phones {
    /// Nothing.
    #[default]
    Refuse,
    /// Listen.
    Listen,
    /// Listen, and talk with the key.
    Talk,
}

impl Group {
    /// Checks what no single field shows.
    pub fn check(&self) -> Result<(), Error> {
        let mut seen = HashSet::new();
        if let Some(twice) = self.members.iter().find(|member| !seen.insert(&member.user)) {
            return Err(Error::invalid("members", format!("{} is listed twice", twice.user)));
        }
        if self.end_to_end_srtp && self.phones != Phones::Refuse {
            return Err(Error::invalid("phones", "a phone has no key for end-to-end SRTP"));
        }
        if self.end_to_end_srtp && self.mixing {
            return Err(Error::invalid("mixing", crate::coding::ENCRYPTED));
        }
        if self.max_participants.is_some_and(|most| most.get() <= self.min_answers.get()) {
            return Err(Error::invalid("min_answers", "it must be below `max_participants`"));
        }
        self.floor.check()
    }

    pub(crate) fn hang_time(&self) -> Option<Duration> {
        let usual = if self.model == Model::Chat { 0 } else { 30_000 };
        self.hang_time.unwrap_or(Bounded::clamped(usual)).limit()
    }

    pub(crate) fn allows(&self, level: Level) -> bool {
        match level {
            Level::Normal => true,
            Level::ImminentPeril => self.imminent_peril_calls,
            Level::Emergency => self.emergency_calls,
        }
    }
}

/// A member with nothing but an ID may be written as that ID.
fn members<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Member>, D::Error> {
    struct Either(Member);
    struct Visitor;

    impl<'de> de::Visitor<'de> for Visitor {
        type Value = Member;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an MCPTT ID, or an object that describes a member")
        }

        fn visit_str<E: de::Error>(self, id: &str) -> Result<Member, E> {
            self.visit_map(de::value::MapDeserializer::new(
                [("user", IntoDeserializer::<E>::into_deserializer(id))].into_iter(),
            ))
        }

        fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Member, A::Error> {
            Member::deserialize(de::value::MapAccessDeserializer::new(map))
        }
    }

    impl<'de> Deserialize<'de> for Either {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_any(Visitor).map(Self)
        }
    }

    Ok(Vec::<Either>::deserialize(deserializer)?.into_iter().map(|either| either.0).collect())
}
