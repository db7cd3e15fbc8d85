//! The dialog in which one user asks for the floor, as both of its ends keep it.

use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::exchange::{Direction, Media};
use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::{Name, Uri};
use floorcast_core::view::FloorView;
use floorcast_sip::{Message, Reply};
use floorcast_wire::floor::{self, DenyCause, Field, Kind, TrackInfo};
use serde::{Deserialize, Serialize};

use crate::channel::{Channel, Refusal, Request, refuse};
use crate::syntax::Signal;
use crate::{Desk, of, rows};

/// The most claims in one group.
pub const MOST_CLAIMS: usize = 4096;
/// How long a visited core keeps a dialog for the user's next request. The other end waits twice that.
const REST: Duration = Duration::from_secs(30);
/// When two re-INVITEs cross, the controlling core's is repeated first.
const AFTER_GLARE: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(50)];
const MOST_REPEATS: u8 = 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Claim {
    /// The tag of the trunk that carries its voice.
    pub trunk: String,
    pub is_controlling: bool,
    pub user: Name,
    /// What the call knows the user as, by name and in Track Info.
    pub id: Uri,
    pub reference: u32,
    pub stage: Stage,
    pub channel: Channel,
    /// What is to be said when the dialog is free. Only the latest counts.
    pub unsent: Option<Signal>,
    /// The request that the arbiter has yet to decide, and its transaction.
    pub undecided: Option<(u64, Reply)>,
    pub repeats: u8,
    pub due: Option<Stamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Idle,
    Asking,
    Waiting,
    Talking,
}

impl Record for Claim {
    const TABLE: &'static str = "btrunc_claim";

    fn due(&self) -> Option<Stamp> {
        self.due
    }
}

impl Claim {
    pub fn new(trunk: String, user: Name, id: Uri, channel: Channel) -> Self {
        let (is_controlling, reference, unsent, undecided, repeats, due) = Default::default();
        let stage = Stage::Idle;
        Self {
            trunk,
            is_controlling,
            user,
            id,
            reference,
            stage,
            channel,
            unsent,
            undecided,
            repeats,
            due,
        }
    }

    pub fn is_at_rest(&self) -> bool {
        self.stage == Stage::Idle && self.unsent.is_none() && self.channel.awaited.is_none()
    }

    /// A floor message from the user, or for it.
    pub fn message(&self, kind: Kind, queueing: bool) -> floor::Message {
        let track = TrackInfo {
            queueing,
            participant_type: "unknown".into(),
            references: vec![self.reference],
        };
        floor::Message::new(kind, self.reference)
            .with(Field::UserId(self.id.to_string()))
            .with(Field::TrackInfo(track))
    }

    /// The trunk's media, with the direction that the user's voice has or is to have.
    pub fn media(&self, trunk: &Media) -> Media {
        let users = match self.stage {
            Stage::Asking | Stage::Talking => Direction::SendOnly,
            Stage::Waiting if self.is_controlling => {
                return Media { direction: Direction::Inactive, ..trunk.clone() };
            }
            Stage::Idle | Stage::Waiting => Direction::RecvOnly,
        };
        Media {
            direction: if self.is_controlling { users.reversed() } else { users },
            ..trunk.clone()
        }
    }
}

impl<P: Plane> Desk<'_, P> {
    pub(crate) fn find_claim(&self, group: &Name, test: impl Fn(&Claim) -> bool) -> Option<String> {
        rows(&self.tcf.claims, &of(group)).find(|(_, own)| test(own)).map(|(tag, _)| tag.clone())
    }

    /// Moves a claim on, and tells the far end by a re-INVITE.
    pub(crate) fn say(&mut self, tag: &String, stage: Stage, signal: Signal) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        (claim.stage, claim.unsent, claim.repeats) = (stage, Some(signal), 0);
        self.proceed(tag);
    }

    /// Sends what waits if the dialog is free, or else lets it rest.
    pub(crate) fn proceed(&mut self, tag: &String) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        let Some(trunk) = self.tcf.trunks.get(&claim.trunk) else { return };
        if claim.channel.awaited.is_some() || claim.undecided.is_some() {
            return;
        }
        if let Some(signal) = claim.unsent.take() {
            let media = claim.media(&trunk.ours);
            self.tcf.commands.push_back(claim.channel.ask("INVITE", signal, Some(&media)));
        }
        let rest = if claim.is_controlling { REST * 2 } else { REST };
        claim.due = claim.is_at_rest().then(|| self.stamp + rest);
    }

    /// Answers the far end's INVITE with 200.
    pub(crate) fn agree(
        &mut self,
        tag: &String,
        reply: &Reply,
        stage: Stage,
        signal: Option<Signal>,
    ) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        let Some(trunk) = self.tcf.trunks.get(&claim.trunk) else { return };
        (claim.stage, claim.channel.is_confirmed) = (stage, true);
        let media = claim.media(&trunk.ours);
        self.tcf.commands.push_back(claim.channel.agree(reply, signal, &media));
        self.proceed(tag);
    }

    /// Says again, after a pause, what has had no answer.
    pub(crate) fn retry_claim(&mut self, tag: &String, pause: Duration) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        let unanswered = claim.channel.awaited.take().map(|(_, signal)| signal);
        claim.unsent = claim.unsent.take().or(unanswered);
        if claim.unsent.is_some() {
            claim.due = Some(self.stamp + pause);
        }
    }

    pub(crate) fn on_claim_due(&mut self, tag: &String) {
        match self.tcf.claims.get(tag) {
            Some(claim) if claim.undecided.is_some() => self.stall(tag),
            Some(claim) if claim.is_at_rest() => self.end_claim(tag, true),
            _ => self.proceed(tag),
        }
    }

    /// Ends the dialog, and whatever the user had of the floor.
    pub(crate) fn end_claim(&mut self, tag: &String, says_bye: bool) {
        self.reject(tag, DenyCause::NO_RESOURCES, None);
        let Some(mut claim) = self.tcf.claims.remove(tag) else { return };
        self.tcf.commands.extend(claim.channel.hang_up(tag).filter(|_| says_bye));
        match (claim.is_controlling, claim.stage) {
            (_, Stage::Idle) => {}
            (true, _) => self.feed(&claim.trunk, &claim.message(Kind::Release, false)),
            (false, _) => self.take_away(&claim, None),
        }
    }

    /// Ends the claims that the call no longer has.
    pub(crate) fn review_claims(&mut self, group: &Name, floor: &FloorView) {
        let is_over = |claim: &Claim| {
            let leg = self.tcf.trunks.get(&claim.trunk).and_then(|trunk| trunk.leg.as_ref());
            let mut held = floor.talkers.iter().chain(&floor.queue);
            claim.stage != Stage::Idle
                && !held.any(|own| own.user == claim.id && leg.is_none_or(|leg| *leg == own.leg))
        };
        let over = rows(&self.tcf.claims, &of(group)).filter(|(_, own)| is_over(own));
        for (tag, is_controlling) in
            over.map(|(tag, own)| (tag.clone(), own.is_controlling)).collect::<Vec<_>>()
        {
            if is_controlling {
                self.withdraw(&tag, DenyCause::OTHER, Signal::ENDED);
            } else {
                self.say(&tag, Stage::Idle, Signal::Release { cause: None });
            }
        }
    }

    pub(crate) fn on_claim_request(
        &mut self,
        tag: &String,
        request: &Request,
    ) -> Result<(), Refusal> {
        let claim = self.tcf.claims.get_mut(tag).ok_or((481, "there is no such dialog".into()))?;
        claim.channel.admit(request)?;
        match request.message().method() {
            "INVITE" if claim.channel.awaited.is_some() => {
                return refuse(491, "another INVITE is on its way");
            }
            "INVITE" => {
                request.offer()?.inspect(|offer| claim.channel.follow(offer));
                return if claim.is_controlling {
                    self.on_users_word(tag, request)
                } else {
                    self.on_networks_word(tag, request)
                };
            }
            "BYE" => self.end_claim(tag, false),
            "OPTIONS" => {}
            _ => return refuse(488, "a floor dialog does not carry that"),
        }
        self.acknowledge(request);
        Ok(())
    }

    pub(crate) fn on_claim_response(&mut self, tag: &String, response: &Message) {
        let Some(claim) = self.tcf.claims.get_mut(tag) else { return };
        let (ack, asked) = claim.channel.conclude(response);
        self.tcf.commands.extend(ack);
        let Some(asked) = asked else { return };
        match response.status() {
            491 if claim.repeats < MOST_REPEATS => {
                claim.repeats += 1;
                claim.unsent.get_or_insert(asked);
                claim.due = Some(self.stamp + AFTER_GLARE[usize::from(claim.is_controlling)]);
                return;
            }
            _ if matches!(asked, Signal::Request { .. }) => self.on_decision(tag, asked, response),
            // The talker has stopped, so the next need not wait out its grace.
            ..300 if claim.is_controlling && claim.stage == Stage::Idle => {
                let (trunk, release) = (claim.trunk.clone(), claim.message(Kind::Release, false));
                self.feed(&trunk, &release);
            }
            ..300 => {}
            status => self.end_claim(tag, status != 481),
        }
        self.proceed(tag);
    }
}
