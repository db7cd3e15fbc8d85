//! The dialog that carries a group's voice between two cores, and how it is watched.

use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::exchange::Media;
use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_sip::Message;
use floorcast_wire::floor;
use serde::{Deserialize, Serialize};

use crate::channel::{Channel, Refusal, Request, refuse};
use crate::syntax::{Signal, Status};
use crate::{Desk, of, rows, tags};

/// The heartbeats that a trunk may be silent for.
const SILENT_BEATS: u32 = 3;
/// How long an invitation is waited for: a little more than the stack repeats it. Were the next
/// sent sooner, a late copy of this one could displace it.
pub const LONGEST_INVITATION: Duration = Duration::from_secs(35);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Trunk {
    pub group: Name,
    pub call: Name,
    /// The core at the far end.
    pub core: Name,
    /// Its leg in the call, at the controlling core only.
    pub leg: Option<Name>,
    /// Its OnlineCallID.
    pub number: u32,
    pub phase: Phase,
    pub channel: Channel,
    pub ours: Media,
    pub theirs: Option<Media>,
    /// The latest that was sent, or at a visited core received.
    pub status: Option<Status>,
    /// At a visited core: the members have yet to be told of it.
    pub is_status_new: bool,
    pub heard: Stamp,
    pub due: Stamp,
    /// Why the latest attempt failed.
    pub failure: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Inviting,
    Up,
    /// It has ended, and the controlling core will invite again.
    Down,
}

impl Record for Trunk {
    const TABLE: &'static str = "btrunc_trunk";

    fn due(&self) -> Option<Stamp> {
        Some(self.due)
    }
}

impl<P: Plane> Desk<'_, P> {
    /// The group's working trunk that passes a test.
    pub(crate) fn find_trunk(&self, group: &Name, test: impl Fn(&Trunk) -> bool) -> Option<String> {
        let mut all = rows(&self.tcf.trunks, &of(group));
        all.find(|(_, own)| own.phase == Phase::Up && test(own)).map(|(tag, _)| tag.clone())
    }

    /// Gives the call a floor message as one that came along a trunk.
    pub(crate) fn feed(&mut self, tag: &str, message: &floor::Message) {
        let Some(Trunk { group, call, leg, .. }) = self.tcf.trunks.get(tag) else { return };
        // If the call or the leg has gone, the review ends the trunk.
        _ = self.board.handle_trunk_message(
            call.as_str(),
            leg.as_ref().map(Name::as_str),
            message,
            self.now,
        );
        self.tcf.unreviewed.insert(group.clone());
    }

    pub(crate) fn report(&mut self, tag: &str, is_up: bool) {
        let Some(Trunk { group, call, leg, .. }) = self.tcf.trunks.get(tag) else { return };
        _ = self.board.set_trunk_state(
            call.as_str(),
            leg.as_ref().map(Name::as_str),
            is_up,
            self.now,
        );
        self.tcf.unreviewed.insert(group.clone());
    }

    pub(crate) fn resume_trunk(&mut self, tag: &String) {
        let Some(trunk) = self.tcf.trunks.get_mut(tag) else { return };
        (trunk.heard, trunk.due, trunk.channel.awaited) = (self.stamp, self.stamp, None);
        trunk.status.take_if(|_| trunk.leg.is_some());
        let (is_up, peer) = (trunk.phase == Phase::Up, trunk.channel.peer.clone());
        if self.tcf.settings.way_to(&peer).is_none() {
            self.lose_trunk(tag, "its core is no longer a peer", false);
        } else if is_up {
            self.report(tag, true);
        }
    }

    pub(crate) fn on_trunk_due(&mut self, tag: &String) {
        let heartbeat = self.tcf.settings.heartbeat;
        let Some(trunk) = self.tcf.trunks.get_mut(tag) else { return };
        let silence = self.stamp.since(trunk.heard);
        self.tcf.unreviewed.insert(trunk.group.clone());
        match trunk.phase {
            Phase::Down => self.invite_again(tag),
            Phase::Up if silence < heartbeat => trunk.due = trunk.heard + heartbeat,
            Phase::Up if silence < heartbeat * SILENT_BEATS => {
                trunk.due = self.stamp + heartbeat;
                self.tcf.commands.push_back(trunk.channel.probe());
            }
            _ => self.lose_trunk(tag, "it does not answer", true),
        }
    }

    /// Ends a trunk with all its claims. The controlling core will try again.
    pub(crate) fn lose_trunk(&mut self, tag: &String, why: &str, says_bye: bool) {
        let Some(trunk) = self.tcf.trunks.get_mut(tag).filter(|own| own.phase != Phase::Down)
        else {
            return;
        };
        (trunk.phase, trunk.failure) = (Phase::Down, Some(why.into()));
        trunk.due = self.stamp + self.tcf.settings.heartbeat;
        self.tcf.commands.extend(trunk.channel.hang_up(tag).filter(|_| says_bye));
        let (group, is_controlling) = (trunk.group.clone(), trunk.leg.is_some());
        self.report(tag, false);
        for claim in tags(&self.tcf.claims, &of(&group)) {
            if self.tcf.claims.get(&claim).is_some_and(|own| own.trunk == *tag) {
                self.end_claim(&claim, !is_controlling);
            }
        }
        if is_controlling {
            self.reseat(tag);
        } else {
            self.tcf.trunks.remove(tag);
        }
    }

    pub(crate) fn remove_trunk(&mut self, tag: &String) {
        self.lose_trunk(tag, "it is not wanted", true);
        self.tcf.trunks.remove(tag);
    }

    pub(crate) fn on_trunk_request(
        &mut self,
        tag: &String,
        request: &Request,
    ) -> Result<(), Refusal> {
        let trunk = self.tcf.trunks.get_mut(tag).filter(|own| own.phase != Phase::Down);
        let trunk = trunk.ok_or((481, "the trunk has ended".into()))?;
        trunk.channel.admit(request)?;
        trunk.heard = self.stamp;
        match (request.message().method(), &request.signal) {
            ("BYE", _) => self.lose_trunk(tag, "the far core ended it", false),
            ("OPTIONS", _) => {}
            ("INFO", Some(Signal::Status(status))) if trunk.leg.is_none() => {
                self.on_status(tag, status)
            }
            ("INVITE", None | Some(Signal::Call { .. })) => return self.renegotiate(tag, request),
            _ => return refuse(488, "a trunk's dialog does not carry that"),
        }
        self.acknowledge(request);
        Ok(())
    }

    pub(crate) fn on_trunk_response(&mut self, tag: &String, response: &Message) {
        let Some(trunk) = self.tcf.trunks.get_mut(tag) else { return };
        let was_confirmed = trunk.channel.is_confirmed;
        let (ack, asked) = trunk.channel.conclude(response);
        self.tcf.commands.extend(ack);
        match (trunk.phase, response.status()) {
            (Phase::Down, ..300) if !was_confirmed => {
                self.tcf.commands.extend(trunk.channel.hang_up(tag))
            }
            (Phase::Down, _) => {}
            (Phase::Inviting, ..300) => self.on_accepted(tag, response),
            (Phase::Inviting, status) | (_, status @ 481) => {
                self.lose_trunk(tag, &format!("the answer was {status}"), false);
            }
            // These may be a stack's own, and say nothing of the far core. The next beat makes good.
            (_, 408 | 491 | 500 | 503) => _ = trunk.status.take_if(|_| asked.is_some()),
            _ => {
                trunk.heard = self.stamp;
                self.tcf.unreviewed.insert(trunk.group.clone());
            }
        }
    }
}
