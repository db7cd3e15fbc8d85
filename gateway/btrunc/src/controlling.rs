//! The controlling core's end of a claim: requests go to the arbiter, and its verdicts come back.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_wire::floor::{DenyCause, Field, Kind, Message, QueuePosition};

use crate::channel::{Refusal, Request, refuse};
use crate::claim::{Claim, MOST_CLAIMS, Stage};
use crate::syntax::{self, HEADER, Signal};
use crate::{Desk, of, rows};

/// A request that overrides is answered with its grant, unless the talker takes longer to stop.
const LONGEST_DECISION: Duration = Duration::from_secs(5);

impl<P: Plane> Desk<'_, P> {
    /// The INVITE that begins a claim, at the controlling core or at the user's home.
    pub(crate) fn on_first_request(&mut self, request: &Request, call: u32) -> Result<(), Refusal> {
        let (user, number) = (request.number("From")?, request.number("To")?);
        let group = self.tcf.groups.get(&number).ok_or((404, "there is no such group".into()))?;
        if let Some(controller) = group.controller.clone() {
            return match self.tcf.users.get(&user) {
                Some(user) if user.home.is_none() => {
                    self.tcf.pass_on(request, &controller, self.stamp)
                }
                _ => refuse(403, "this core is not the user's home"),
            };
        }
        let trunk = self.find_trunk(&number, |own| own.number == call);
        let trunk = trunk.ok_or((481, "no trunk has that OnlineCallID".into()))?;
        let tag = self.tcf.new_tag(&number);
        let mut channel = self.tcf.accept(request, &tag)?;
        request.offer()?.inspect(|offer| channel.follow(offer));
        channel.is_confirmed = false;
        // The far core has lost any earlier dialog, but the user keeps its place.
        let earlier = self.find_claim(&number, |own| own.trunk == trunk && own.user == user);
        let kept =
            earlier.as_ref().and_then(|own| self.tcf.claims.get(own)).map(|own| own.reference);
        if let Some(earlier) = &earlier {
            self.reject(earlier, DenyCause::OTHER, Some(487));
            self.tcf.claims.remove(earlier);
        } else if rows(&self.tcf.claims, &of(&number)).count() >= MOST_CLAIMS {
            return refuse(503, format!("{MOST_CLAIMS} users of the group have dialogs"));
        }
        // The same in each dialog, so that a penalty sticks to the user.
        let mut reference =
            kept.unwrap_or(BuildHasherDefault::<DefaultHasher>::default().hash_one(&user) as u32);
        while self
            .find_claim(&number, |own| own.trunk == trunk && own.reference == reference)
            .is_some()
        {
            reference = reference.wrapping_add(1);
        }
        let id = self.tcf.uri_of(&user);
        let claim =
            Claim { is_controlling: true, reference, ..Claim::new(trunk, user, id, channel) };
        self.tcf.claims.insert(tag.clone(), claim);
        self.on_users_word(&tag, request)
    }

    /// An INVITE of a claim. It settles whatever was still to be said.
    pub(crate) fn on_users_word(&mut self, tag: &String, request: &Request) -> Result<(), Refusal> {
        let reply = request.incoming.reply(tag);
        self.reject(tag, DenyCause::OTHER, Some(487));
        let claim = self.tcf.claims.get_mut(tag).ok_or((481, "there is no such dialog".into()))?;
        let (trunk, stage) = (claim.trunk.clone(), claim.stage);
        match request.signal {
            Some(Signal::Request { priority, level, queueing, .. }) => {
                (claim.stage, claim.unsent) = (Stage::Asking, None);
                claim.undecided = Some((request.incoming.transaction, reply));
                claim.due = Some(self.stamp + LONGEST_DECISION);
                let message =
                    claim.message(Kind::Request, queueing).with(priority.map(Field::Priority));
                self.feed(&trunk, &message.with(Field::Indicator(level.indicator())));
            }
            Some(Signal::Release { .. }) => {
                claim.unsent = None;
                let release = claim.message(Kind::Release, false);
                self.agree(tag, &reply, Stage::Idle, None);
                self.feed(&trunk, &release);
            }
            None => self.agree(tag, &reply, stage, None),
            Some(_) => return refuse(400, format!("{HEADER}: that verb is the network's")),
        }
        Ok(())
    }

    /// What the arbiter says down a trunk. Its notices are left to the review.
    pub(crate) fn on_verdict(&mut self, group: &Name, leg: &Name, message: &Message) -> Option<()> {
        let reference = *message.track_info()?.references.last()?;
        let trunk = self.find_trunk(group, |own| own.leg.as_ref() == Some(leg))?;
        let tag = self.find_claim(group, |own| own.trunk == trunk && own.reference == reference)?;
        let (stage, cause) = (self.tcf.claims.get(&tag)?.stage, message.cause());
        match (message.kind, stage) {
            (_, Stage::Idle) => {}
            (Kind::Granted, Stage::Asking | Stage::Waiting) => {
                let level = Level::of(message.indicator().unwrap_or_default());
                let grant = Signal::Accept {
                    seconds: message.duration(),
                    priority: message.priority(),
                    level,
                };
                self.decide(&tag, Stage::Talking, grant);
            }
            (Kind::QueuePositionInfo, Stage::Asking) => {
                let position =
                    message.queue_position().filter(|own| *own != QueuePosition::NOT_QUEUED)?.0;
                self.decide(&tag, Stage::Waiting, Signal::Waiting { position });
            }
            (Kind::Deny, _) => {
                self.withdraw(&tag, cause.map_or(DenyCause::OTHER, DenyCause), Signal::ENDED)
            }
            (Kind::Revoke, _) => self.withdraw(&tag, DenyCause::OTHER, Signal::Release { cause }),
            _ => {}
        }
        Some(())
    }

    /// In the answer to the request if that is still open, or else by a re-INVITE.
    fn decide(&mut self, tag: &String, stage: Stage, signal: Signal) {
        match self.tcf.claims.get_mut(tag).and_then(|claim| claim.undecided.take()) {
            Some((_, reply)) => self.agree(tag, &reply, stage, Some(signal)),
            None => self.say(tag, stage, signal),
        }
    }

    pub(crate) fn stall(&mut self, tag: &String) {
        self.decide(tag, Stage::Waiting, Signal::Waiting { position: QueuePosition::UNKNOWN.0 });
    }

    /// The same for bad news: a refusal with `cause`, or else `release`.
    pub(crate) fn withdraw(&mut self, tag: &String, cause: DenyCause, release: Signal) {
        if self.reject(tag, cause, None) {
            self.rest(tag)
        } else {
            self.say(tag, Stage::Idle, release)
        }
    }

    /// Refuses the request that is open. Returns whether there was one.
    pub(crate) fn reject(&mut self, tag: &String, cause: DenyCause, status: Option<u16>) -> bool {
        let Some((_, reply)) = self.tcf.claims.get_mut(tag).and_then(|own| own.undecided.take())
        else {
            return false;
        };
        let response = reply.status(status.unwrap_or(syntax::refusal(cause)));
        self.tcf
            .commands
            .push_back(reply.send(response.with(HEADER, Signal::Reject { cause: cause.0 })));
        true
    }

    /// After a refusal. One of the first INVITE leaves no dialog.
    pub(crate) fn rest(&mut self, tag: &String) {
        match self.tcf.claims.get_mut(tag) {
            Some(claim) if claim.channel.is_confirmed => claim.stage = Stage::Idle,
            _ => _ = self.tcf.claims.remove(tag),
        }
        self.proceed(tag);
    }

    pub(crate) fn on_cancelled(&mut self, transaction: u64) -> bool {
        let is_meant =
            |claim: &Claim| claim.undecided.as_ref().is_some_and(|(own, _)| *own == transaction);
        let Some((tag, claim)) = self.tcf.claims.iter().find(|(_, own)| is_meant(own)) else {
            return false;
        };
        let (tag, trunk, release) =
            (tag.clone(), claim.trunk.clone(), claim.message(Kind::Release, false));
        self.reject(&tag, DenyCause::OTHER, Some(487));
        self.rest(&tag);
        self.feed(&trunk, &release);
        true
    }
}
