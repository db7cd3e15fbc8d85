//! The arbiter's tests: named stories, a random simulation and an exhaustive search, all held to
//! the same invariants.

mod flows;
mod invariants;
mod model;
mod overrides;
mod pending;
mod queueing;
mod restarts;
mod simulation;
mod sources;
mod stage;
mod supervision;

use std::time::Duration;

use floorcast_wire::floor::{Field, Indicator, Kind, Message};
use serde_json::Value;

use super::{Level, Policy, Profile, Rank};
use crate::LegId;

const A: LegId = LegId(0);
const B: LegId = LegId(1);
const C: LegId = LegId(2);
const D: LegId = LegId(3);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn policy(settings: Value) -> Policy {
    serde_json::from_value(settings).unwrap()
}

fn user(leg: LegId) -> String {
    format!("sip:{}", char::from(b'a' + leg.0 as u8))
}

fn member(leg: LegId, priority: u8) -> Profile {
    let ceiling = Rank { level: Level::Normal, priority };
    Profile { ceiling, ..Profile::new(user(leg).parse().unwrap()) }
}

fn queuer(leg: LegId, priority: u8) -> Profile {
    Profile { queueing: true, ..member(leg, priority) }
}

fn entitled(level: Level, profile: Profile) -> Profile {
    Profile { ceiling: Rank { level, ..profile.ceiling }, ..profile }
}

fn bare(kind: Kind) -> Message {
    Message::new(kind, 7)
}

fn request(priority: u8) -> Message {
    bare(Kind::Request).with(Field::Priority(priority))
}

fn request_at(level: Level, priority: u8) -> Message {
    request(priority).with(Field::Indicator(level.indicator()))
}

/// A message in a few words, so that a test reads as a transcript.
fn gist(message: &Message) -> String {
    let detail = match message.kind {
        Kind::Granted => format!("{}s", message.duration().unwrap()),
        Kind::Taken => message.granted_party().unwrap().to_owned(),
        Kind::Deny | Kind::Revoke => message.cause().unwrap().to_string(),
        Kind::QueuePositionInfo => message.queue_position().unwrap().0.to_string(),
        Kind::Ack => message.message_type().unwrap().to_string(),
        Kind::ReleaseMultiTalker => message.user_id().unwrap().to_owned(),
        Kind::QueuedRequests => match message.cancel_result() {
            Some(result) => format!("result {}", result.0),
            None => "cancelled".to_owned(),
        },
        _ => String::new(),
    };
    let indicator = message.indicator().unwrap_or_default();
    let marks = [
        (Indicator::DUAL_FLOOR, "dual"),
        (Indicator::EMERGENCY, "emergency"),
        (Indicator::IMMINENT_PERIL, "peril"),
    ];
    let marks = marks.iter().filter(|(bit, _)| indicator.contains(*bit)).map(|(_, mark)| *mark);
    let kind = format!("{:?}", message.kind);
    let words = [kind.as_str(), detail.as_str()].into_iter().chain(marks);
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}
