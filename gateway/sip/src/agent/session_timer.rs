//! Session timers (RFC 4028), by which a session whose client has vanished is ended.

use std::time::Duration;

use floorcast_core::Stamp;
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::Message;
use crate::message::parameter;

/// The shortest interval that the RFC allows, in seconds.
const SHORTEST: u32 = 90;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct SessionTimer {
    /// In seconds.
    pub interval: u32,
    /// We refresh, and do not wait for the client to.
    pub is_ours: bool,
    /// When the client was last heard from.
    pub since: Stamp,
}

impl SessionTimer {
    /// The timer for a request that we are to accept (section 9).
    pub fn asked_by(request: &Message, usual: u32, now: Stamp) -> Result<Self, Refusal> {
        let understands = request.has("Supported", "timer") || request.has("Require", "timer");
        let asked = request.number("Session-Expires");
        if understands && asked.is_some_and(|asked| asked < SHORTEST) {
            return Err(Refusal::bare(422).with("Min-SE", SHORTEST));
        }
        let least = request.number("Min-SE").unwrap_or(0).max(SHORTEST);
        let interval = asked.unwrap_or(usual).min(usual).max(least);
        Ok(Self { interval, is_ours: !understands || refresher_is(request, "uas"), since: now })
    }

    /// Says what was settled on in our 2xx.
    pub fn confirm(self, response: Message) -> Message {
        let refresher = if self.is_ours { "uas" } else { "uac" };
        let response = response
            .with("Session-Expires", format_args!("{};refresher={refresher}", self.interval));
        response.with_any("Require", (!self.is_ours).then_some("timer"))
    }

    /// Asks for it in our INVITE.
    pub fn propose(self, request: Message) -> Message {
        let refresher = if self.is_ours { "uac" } else { "uas" };
        request.with("Session-Expires", format_args!("{};refresher={refresher}", self.interval))
    }

    /// Takes what the client settled on from its 2xx (7.2).
    pub fn agree(&mut self, response: &Message, now: Stamp) {
        let interval =
            response.number("Session-Expires").map_or(self.interval, |own| own.max(SHORTEST));
        *self = Self { interval, is_ours: !refresher_is(response, "uas"), since: now };
    }

    /// Lengthens it as a 422 asks. Returns whether that changed anything.
    pub fn lengthen(&mut self, refusal: &Message) -> bool {
        let least =
            refusal.number("Min-SE").filter(|&own| refusal.status() == 422 && own > self.interval);
        least.map(|least| self.interval = least).is_some()
    }

    /// When to try again a request that could not be delivered; `None` once the session has expired.
    pub fn retry_at(self, now: Stamp) -> Option<Stamp> {
        let interval = Duration::from_secs(self.interval.into());
        let expiry = self.since + interval;
        (now < expiry).then(|| expiry.min(now + (interval / 16).min(Duration::from_secs(30))))
    }

    /// When we refresh, or give up on the client's doing so (section 10).
    pub fn due(self) -> Stamp {
        let interval = self.interval;
        let seconds = if self.is_ours { interval / 2 } else { interval - (interval / 3).min(32) };
        self.since + Duration::from_secs(seconds.into())
    }
}

fn refresher_is(message: &Message, side: &str) -> bool {
    let refresher = message.header("Session-Expires").and_then(|own| parameter(own, "refresher"));
    refresher.is_some_and(|refresher| refresher.eq_ignore_ascii_case(side))
}
