//! The visited core's end of a claim: its members' requests go up, and the answers come down.

use floorcast_core::Error;
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::{Name, Uri};
use floorcast_sip::Message as Sip;
use floorcast_wire::floor::{DenyCause, Field, Kind, Message, QueuePosition, RevokeCause};

use crate::channel::{Refusal, Request, refuse};
use crate::claim::{Claim, MOST_CLAIMS, Stage};
use crate::register::missing;
use crate::syntax::{self, HEADER, Signal};
use crate::{Desk, of, rows};

fn denial(cause: u16) -> Field {
    Field::RejectCause(cause, String::new())
}

impl<P: Plane> Desk<'_, P> {
    /// A member gives up the floor, or its wait for it: the radio side's FLOOR RELEASE.
    pub fn release(&mut self, group: &Name, leg: &Name) -> Result<(), Error> {
        let known = self.tcf.groups.get(group).ok_or_else(|| missing("group", group))?;
        let call = known.call.as_ref().ok_or_else(|| missing("leg", leg))?;
        self.board.release(call.as_str(), leg.as_str(), self.now)
    }

    /// What the relay says to its upstream.
    pub(crate) fn on_wish(&mut self, group: &Name, call: &Name, message: &Message) -> Option<()> {
        let track = message.track_info()?;
        let reference = *track.references.last()?;
        if message.kind == Kind::Release {
            let tag = self
                .find_claim(group, |own| own.reference == reference && own.stage != Stage::Idle)?;
            self.say(&tag, Stage::Idle, Signal::Release { cause: None });
        } else if message.kind == Kind::Request && self.ask(group, reference, message).is_none() {
            let deny = Message::new(Kind::Deny, 0).with(denial(DenyCause::NO_RESOURCES.0));
            let deny = deny.with(Field::TrackInfo(track.clone()));
            _ = self.board.handle_trunk_message(call.as_str(), None, &deny, self.now);
        }
        Some(())
    }

    fn ask(&mut self, group: &Name, reference: u32, message: &Message) -> Option<()> {
        let trunk = self.find_trunk(group, |_| true)?;
        let (id, user) =
            (message.user_id()?.parse().ok()?, self.tcf.number_of(message.user_id()?)?);
        let request = Signal::Request {
            call: self.tcf.trunks.get(&trunk)?.number,
            priority: message.priority(),
            level: Level::of(message.indicator().unwrap_or_default()),
            queueing: message.track_info()?.queueing,
        };
        let known = self.find_claim(group, |own| own.user == user);
        let tag = known.or_else(|| self.open_claim(group, trunk, user, Uri::clone(&id)))?;
        // One number has one claim, though two legs may have that number.
        let claim = self
            .tcf
            .claims
            .get_mut(&tag)
            .filter(|own| own.stage == Stage::Idle || own.reference == reference)?;
        (claim.reference, claim.id) = (reference, id);
        let is_on_its_way = claim.channel.awaited.as_ref().is_some_and(|(_, own)| *own == request);
        if claim.stage != Stage::Asking || !is_on_its_way {
            let stage = if claim.stage == Stage::Talking { Stage::Talking } else { Stage::Asking };
            self.say(&tag, stage, request);
        }
        Some(())
    }

    fn open_claim(&mut self, group: &Name, trunk: String, user: Name, id: Uri) -> Option<String> {
        (rows(&self.tcf.claims, &of(group)).count() < MOST_CLAIMS).then_some(())?;
        let next = self.tcf.home_of(&user).unwrap_or(&self.tcf.trunks.get(&trunk)?.core).clone();
        let tag = self.tcf.new_tag(group);
        let channel = self.tcf.dial(&next, &tag, [&user, group])?;
        self.tcf.claims.insert(tag.clone(), Claim::new(trunk, user, id, channel));
        Some(tag)
    }

    /// The final response to a request for the floor.
    pub(crate) fn on_decision(&mut self, tag: &String, asked: Signal, response: &Sip) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        let status = response.status();
        if status < 300 {
            // The flows name no verb for a grant, so a plain 200 is one.
            let plain = Signal::Accept { seconds: None, priority: None, level: asked.level() };
            match Signal::of(response).unwrap_or(Ok(plain)) {
                // A later request supersedes this one; a release has ended it.
                _ if claim.unsent.is_some() => {}
                Ok(signal @ (Signal::Accept { .. } | Signal::Waiting { .. })) => {
                    self.pass_down(tag, &signal)
                }
                _ => self.end_claim(tag, true),
            }
            return;
        }
        let (claim, is_dialog_lost) = (claim.clone(), status == 481 || status == 408);
        if is_dialog_lost || !claim.channel.is_confirmed {
            self.tcf.claims.remove(tag);
        }
        // The far core had forgotten a dialog that rested, so the request begins another.
        if let Some(group) = self.tcf.trunks.get(&claim.trunk).map(|own| own.group.clone())
            && status == 481
            && claim.channel.is_confirmed
            && claim.stage == Stage::Asking
            && let Some(new) =
                self.open_claim(&group, claim.trunk.clone(), claim.user.clone(), claim.id.clone())
        {
            self.tcf
                .claims
                .get_mut(&new)
                .into_iter()
                .for_each(|own| own.reference = claim.reference);
            return self.say(&new, Stage::Asking, claim.unsent.unwrap_or(asked));
        }
        if let Some(kept) = self.tcf.claims.get_mut(tag) {
            // The refusal may not be the arbiter's, which would then still have the user's claim.
            let is_arbiters = matches!(Signal::of(response), Some(Ok(Signal::Reject { .. })));
            let release = (!is_arbiters && claim.stage == Stage::Talking)
                .then_some(Signal::Release { cause: None });
            (kept.stage, kept.unsent) = (Stage::Idle, release);
        }
        if claim.stage != Stage::Idle {
            self.feed(
                &claim.trunk,
                &claim.message(Kind::Deny, false).with(denial(syntax::cause_of(response))),
            );
        }
    }

    /// A re-INVITE from the controlling core.
    pub(crate) fn on_networks_word(
        &mut self,
        tag: &String,
        request: &Request,
    ) -> Result<(), Refusal> {
        let claim = self.tcf.claims.get_mut(tag).ok_or((481, "there is no such dialog".into()))?;
        match &request.signal {
            // The member has let go already.
            Some(Signal::Release { .. }) if claim.stage == Stage::Idle => claim.unsent = None,
            Some(Signal::Accept { .. } | Signal::Waiting { .. }) if claim.stage == Stage::Idle => {
                claim.unsent = Some(Signal::Release { cause: None });
            }
            // It is about what came before the request that waits to be sent.
            Some(Signal::Accept { .. } | Signal::Waiting { .. } | Signal::Release { .. })
                if claim.stage == Stage::Asking && claim.unsent.is_some() => {}
            Some(signal @ (Signal::Accept { .. } | Signal::Waiting { .. })) => {
                self.pass_down(tag, signal)
            }
            Some(Signal::Release { cause }) => {
                let before = claim.clone();
                (claim.stage, claim.unsent) = (Stage::Idle, None);
                self.take_away(&before, *cause);
            }
            None => {}
            Some(_) => return refuse(400, format!("{HEADER}: that verb is not the network's")),
        }
        let stage = self.tcf.claims.get(tag).map_or(Stage::Idle, |claim| claim.stage);
        self.agree(tag, &request.incoming.reply(tag), stage, None);
        Ok(())
    }

    fn pass_down(&mut self, tag: &String, signal: &Signal) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        let message = match *signal {
            Signal::Accept { seconds, priority, level } => {
                claim.stage = Stage::Talking;
                // The members must be told the status again when the burst is over.
                self.tcf
                    .trunks
                    .get_mut(&claim.trunk)
                    .into_iter()
                    .for_each(|own| own.is_status_new = true);
                let granted =
                    claim.message(Kind::Granted, false).with(seconds.map(Field::Duration));
                granted
                    .with(priority.map(Field::Priority))
                    .with(Field::Indicator(level.indicator()))
            }
            Signal::Waiting { position } => {
                claim.stage = Stage::Waiting;
                claim
                    .message(Kind::QueuePositionInfo, true)
                    .with(Field::QueueInfo(QueuePosition(position), 0))
            }
            _ => return,
        };
        let trunk = claim.trunk.clone();
        self.feed(&trunk, &message);
    }

    /// Ends a member's burst, or its wait, at once.
    pub(crate) fn take_away(&mut self, claim: &Claim, cause: Option<u16>) {
        let about = |kind| claim.message(kind, false);
        let messages = match claim.stage {
            Stage::Idle => vec![],
            Stage::Asking => vec![about(Kind::Deny).with(denial(DenyCause::NO_RESOURCES.0))],
            Stage::Waiting => vec![
                about(Kind::QueuePositionInfo).with(Field::QueueInfo(QueuePosition::NOT_QUEUED, 0)),
            ],
            Stage::Talking => vec![
                about(Kind::Revoke).with(denial(cause.unwrap_or(RevokeCause::OTHER.0))),
                about(Kind::Idle),
            ],
        };
        messages.iter().for_each(|message| self.feed(&claim.trunk, message));
    }
}

impl Signal {
    fn level(&self) -> Level {
        if let Self::Request { level, .. } = self { *level } else { Level::Normal }
    }
}
