//! A session's leg on the switchboard.
//!
//! A leg needs ports before it may hear anything: while it is invited, while its call is being set
//! up, and between the calls of a pre-established session. It then waits in the lobby, a call in
//! which nobody talks, and moves from there with its ports.

use std::net::SocketAddr;

use super::negotiation::{NOWHERE, conform, overrules};
use super::session::{Part, Session, Stage};
use super::{Direction, Exchange, Media, Output, Reason, SessionId, compound};
use crate::directory::{Member, Phones, Right};
use crate::floor::{Level, Rank};
use crate::plane::Plane;
use crate::protection::Sdes;
use crate::spec::{CallSpec, FloorProfile, Latch, LegSpec, PayloadTypes};
use crate::trunk::Trunking;
use crate::value::{Bounded, Name};

/// One part in this many of the legs and calls is kept for urgent ones.
const RESERVE: usize = 20;

pub(super) fn lobby() -> Name {
    compound("sip", "lobby")
}

impl<P: Plane> Exchange<P> {
    /// The gateway's side of a session, for an offer or an answer.
    pub fn terms(&mut self, id: SessionId) -> Option<Media> {
        let gateway = self.gateway_addresses(id)?;
        let session = self.sessions.get(&id)?;
        let call = session.part.as_ref().and_then(|part| self.calls.get(&part.call));
        let theirs = session.described().or(call.map(|call| &call.media))?;
        let formats = match call.filter(|_| session.is_presumed) {
            Some(call) => self.formats_to_offer(call),
            None => theirs.formats.clone(),
        };
        // It is for the system that arbitrates to bound a trunk.
        let (asked, entitled) = if session.is_uplink {
            (Some(u8::MAX), None)
        } else {
            (theirs.priority, self.entitlement(session))
        };
        // Release 13 clients are known to read one digit of `mc_priority`.
        let is_first_offer = session.described().is_none();
        let most = if is_first_offer && self.is_release_13(id) { 9 } else { u8::MAX };
        let terms = Media {
            floor: theirs.floor.and(Some(gateway[1])),
            direction: theirs.direction.reversed(),
            secure: theirs.secure,
            key_management: theirs.key_management.clone().filter(|_| session.media.is_none()),
            sdes: session.media.as_ref().and_then(|own| own.sdes.as_ref()?.reversed()),
            queueing: theirs.queueing,
            // Between calls nothing limits it.
            priority: asked.map(|asked| asked.min(entitled.unwrap_or(asked)).min(most)),
            ..Media::new(gateway[0], formats)
        };
        if session.told != Some(gateway) {
            self.sessions.get_mut(&id)?.told = Some(gateway);
        }
        Some(terms)
    }

    /// Whether a session's client is known to need the Release 13 profile.
    pub fn is_release_13(&self, id: SessionId) -> bool {
        self.sessions.get(&id).is_some_and(|own| self.floor_profile(own) == FloorProfile::Release13)
    }

    /// Starts or stops refusing new calls. Urgent ones are still made, and running ones joined.
    pub fn set_draining(&mut self, is_draining: bool) {
        self.is_draining = is_draining;
    }

    /// Whether new calls are refused.
    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    /// How many calls the switchboard has in which somebody could talk.
    pub fn running_calls(&self) -> usize {
        self.board.call_count() - usize::from(self.board.size_of(lobby().as_str()).is_some())
    }

    /// Whether a call is of a group or private, or else has a leg or a bearer.
    pub fn is_in_use(&self, call: &Name) -> bool {
        let has_leg = self.board.size_of(call.as_str()).is_some_and(|legs| legs > 0);
        let has_bearer =
            || self.board.bearers(call.as_str(), "").is_ok_and(|mut all| all.next().is_some());
        self.calls.get(call).is_some() || (*call != lobby() && (has_leg || has_bearer()))
    }

    /// Refuses an ordinary call the room that is kept for urgent ones.
    pub(super) fn check_room(&self, level: Level, is_new_call: bool) -> Result<(), Reason> {
        let limits = self.board.limits();
        let is_short = |used, most: u32| used >= most as usize - most as usize / RESERVE;
        let is_full = is_short(self.board.leg_count(), limits.max_legs)
            || (is_new_call && self.is_draining)
            || (is_new_call && is_short(self.board.call_count(), limits.max_calls));
        if is_full && level == Level::Normal { Err(Reason::Overloaded) } else { Ok(()) }
    }

    /// Puts the session's leg where it belongs, with the settings that it should now have.
    pub(super) fn seat(&mut self, id: SessionId) -> Result<(), Reason> {
        self.narrow_call(id);
        let session = self.sessions.get(&id).ok_or(Reason::NoSuchCall)?;
        if session.is_uplink {
            return self.seat_uplink(id);
        }
        let is_live = |part: &&Part| {
            part.stage == Stage::Connected
                && self.ending_of(id).is_none()
                && self.calls.get(&part.call).is_some_and(|call| call.setup.is_none())
        };
        let part = session.part.as_ref().filter(is_live);
        let (leg, spec) = (session.leg(id), self.leg_spec(id, session, part)?);
        let is_duplex = part.is_some_and(|part| self.is_duplex(&part.call));
        let to = part.map_or_else(lobby, |part| part.call.clone());
        if part.is_none() && self.board.size_of(to.as_str()).is_none() {
            let nobody = "urn:floorcast:lobby".parse().expect("it is a URI");
            self.board.put_call(&to, CallSpec::new(nobody), self.now)?;
        }
        if spec.codec.is_some() {
            self.start_mixing(&to)?;
        }
        let from = self.seat_of(id).map(|(from, _)| from).filter(|from| *from != to);
        let calls = (from.as_ref().map(Name::as_str), to.as_str());
        let outcome = self.board.put_session_leg(calls, &leg, spec, self.now);
        self.close_lobby_if_empty();
        outcome?;
        if to == lobby() {
            self.lobby.insert(id);
        } else {
            self.lobby.remove(&id);
        }
        let gateway = self.board.connection(to.as_str(), leg.as_str());
        let gateway = gateway.map(|ends| [ends.gateway_media, ends.gateway_floor]);
        if let Some(session) = self.sessions.get(&id) {
            if session.told.is_some() && session.told != gateway {
                self.outputs.push_back(Output::Update(id));
            }
            if session.seat.as_ref() != Some(&to) {
                self.sessions.get_mut(&id).into_iter().for_each(|own| own.seat = Some(to.clone()));
            }
        }
        if is_duplex {
            self.unreviewed.insert(to);
        }
        Ok(())
    }

    /// Like [`Self::seat`], and ends a session that can no longer have a leg.
    pub(super) fn reseat(&mut self, id: SessionId) {
        if let Err(reason) = self.seat(id) {
            self.drop_session(id, reason);
        }
    }

    pub(super) fn unseat(&mut self, id: SessionId) {
        self.lobby.remove(&id);
        if let Some((call, leg)) = self.seat_of(id) {
            _ = self.board.remove_leg(call.as_str(), leg.as_str(), self.now);
            self.close_lobby_if_empty();
        }
    }

    /// The call and the name of the session's leg, if it has one.
    pub(super) fn seat_of(&self, id: SessionId) -> Option<(Name, Name)> {
        let session = self.sessions.get(&id)?;
        let (call, leg) = (session.seat.clone()?, session.leg(id));
        self.board.connection(call.as_str(), leg.as_str()).map(|_| (call, leg))
    }

    /// The session whose leg has this name.
    pub(super) fn session_of_leg(&self, leg: &Name) -> Option<SessionId> {
        let id = leg.as_str().rsplit_once(':')?.1.parse().ok()?;
        (self.sessions.get(&id)?.leg(id) == *leg).then_some(id)
    }

    /// Takes the client's new description, which must suit the session or its call.
    pub(super) fn change_media(&mut self, id: SessionId, media: Media) -> Result<(), Reason> {
        let session = self.sessions.get(&id).ok_or(Reason::NoSuchCall)?;
        let call =
            session.part.as_ref().and_then(|own| Some((&own.call, self.calls.get(&own.call)?)));
        let media = match (session.described().map(|own| conform(&media, own)), call) {
            (Some(Ok(narrowed)), _) if !overrules(&media, &narrowed) => narrowed,
            (_, Some(call)) => self.negotiate(id, &media, call)?,
            (outcome, None) => outcome.ok_or(Reason::NoSuchCall)??,
        };
        if media.sdes.is_none() && session.media.as_ref().is_some_and(|own| own.sdes.is_some()) {
            return Err(Reason::Media("the session's floor control is protected".into()));
        }
        if session.media.as_ref() == Some(&media) {
            return Ok(());
        }
        let before = (session.media.clone(), session.is_presumed);
        let set = |exchange: &mut Self, described| {
            if let Some(session) = exchange.sessions.get_mut(&id) {
                (session.media, session.is_presumed) = described;
            }
        };
        set(self, (Some(media), false));
        self.seat(id).inspect_err(|_| set(self, before))
    }

    /// Asks for the floor as the offer did, and says in the answer what came of it. A request at
    /// the normal level is not accepted while somebody talks.
    pub(super) fn request_implicitly(
        &mut self,
        id: SessionId,
        takes_grant: bool,
        answer: &mut Media,
    ) {
        let Some((call, leg)) = self.seat_of(id) else { return };
        let Some(session) = self.sessions.get(&id).filter(|session| !session.is_phone()) else {
            return;
        };
        let rank = Rank { level: self.ceiling(session), priority: u8::MAX };
        let is_alone = self.parties(&call) < 2;
        let Some(roster) = self.rosters.get_mut(&call) else { return };
        if is_alone {
            answer.implicit_request = roster.pending() > 0;
            roster.first_talker = answer.implicit_request.then_some(id);
        } else if self.talkers(&call).contains(&leg) {
            (answer.implicit_request, answer.granted) = (true, takes_grant);
        } else if rank.level > Level::Normal || self.talkers(&call).is_empty() {
            let outcome = self.board.request(call.as_str(), leg.as_str(), rank, self.now);
            answer.implicit_request = outcome.is_ok();
            answer.granted = takes_grant && self.talkers(&call).contains(&leg);
        }
        if answer.implicit_request {
            answer.granted_ssrc = self.board.voice_ssrc(call.as_str(), leg.as_str());
        }
    }

    /// Asks for the floor on a session's behalf, with all the rank that it has.
    pub(super) fn request_floor(&mut self, id: SessionId) {
        if let Some((call, leg)) = self.seat_of(id) {
            // A denial is told by Floor Deny.
            _ = self.board.request(call.as_str(), leg.as_str(), Rank::HIGHEST, self.now);
        }
    }

    /// The legs that have a call's floor.
    pub(super) fn talkers(&self, call: &Name) -> Vec<Name> {
        let talkers = self.board.call(call.as_str(), self.now).map(|call| call.floor.talkers);
        talkers.unwrap_or_default().into_iter().map(|talker| talker.leg).collect()
    }

    fn gateway_addresses(&self, id: SessionId) -> Option<[SocketAddr; 2]> {
        if self.is_uplink(id) {
            return self.uplink_addresses(id);
        }
        let (call, leg) = self.seat_of(id)?;
        let ends = self.board.connection(call.as_str(), leg.as_str())?;
        Some([ends.gateway_media, ends.gateway_floor])
    }

    fn close_lobby_if_empty(&mut self) {
        if self.board.size_of(lobby().as_str()) == Some(0) {
            _ = self.board.remove_call(lobby().as_str());
        }
    }

    fn membership<'a>(&'a self, session: &'a Session) -> Option<&'a Member> {
        let home = session.part.as_ref()?.home.as_ref()?;
        Some(self.directory.member(home, &session.user)?.1)
    }

    /// The directory's word goes before what the client has shown.
    fn floor_profile(&self, session: &Session) -> FloorProfile {
        match self.directory.user(&session.user).map(|user| user.floor_profile).unwrap_or_default()
        {
            FloorProfile::Auto if session.is_release_13 => FloorProfile::Release13,
            profile => profile,
        }
    }

    /// The highest floor priority that the directory gives the user in the session's call.
    fn entitlement(&self, session: &Session) -> Option<u8> {
        let in_private = self.directory.user(&session.user)?.priority;
        session.part.as_ref()?;
        Some(self.membership(session).map_or(in_private, |member| member.priority).get() as u8)
    }

    /// `part` is given if the leg is to be in that call, and not in the lobby.
    fn leg_spec(
        &self,
        id: SessionId,
        session: &Session,
        part: Option<&Part>,
    ) -> Result<LegSpec, Reason> {
        let user = self.enabled_user(&session.user)?;
        let mut spec = LegSpec::new(user.id.uri().clone(), NOWHERE);
        spec.barred = part.is_none();
        spec.floor_profile = self.floor_profile(session);
        let Some(media) = session.described() else { return Ok(spec) };
        spec.ssrc = media.ssrc;
        (spec.media, spec.floor, spec.latch) = (media.rtp, media.floor, self.rules.latch);
        spec.floor_key = media.sdes.as_deref().and_then(Sdes::floor_key);
        let Some(call) = part.and_then(|part| self.calls.get(&part.call)) else {
            return Ok(spec);
        };
        let priority = self.entitlement(session).min(media.priority.or(Some(u8::MAX)));
        spec.priority = Bounded::clamped(priority.unwrap_or(0).into());
        spec.level = self.ceiling(session);
        spec.inactive = media.is_held();
        spec.queueing = media.queueing;
        spec.receive_only = media.direction == Direction::RecvOnly
            || self.membership(session).is_some_and(|member| member.receive_only);
        spec.initiator = call.broadcast.as_ref().is_some_and(|broadcast| broadcast.by == id);
        spec.implicit_request = self.implicit_requester == Some(id);
        spec.dispatcher = user.may(Right::Revoke);
        spec.payload_types = payload_types(media);
        if !media.secure {
            super::transcoding::describe_leg(&mut spec, media, call);
        }
        if user.partner.is_some() && media.floor.is_some() {
            (spec.trunk, spec.latch) = (Trunking::On, Latch::Off);
        }
        let group = call.group.as_ref().and_then(|group| self.directory.group_settings(group));
        if let Some(group) = group.filter(|_| session.is_phone()) {
            if group.phones == Phones::Refuse {
                return Err(Reason::GroupForbids("clients without floor control"));
            }
            spec.continuous_stream = true;
            spec.talk_key = Some(group.talk_key);
            spec.receive_only |= group.phones == Phones::Listen;
        }
        Ok(spec)
    }
}

/// SRTP authenticates the numbers, so there they are left alone.
pub(super) fn payload_types(media: &Media) -> PayloadTypes {
    let number = |format: &super::Format| Bounded::clamped(format.number.into());
    let (speech, dtmf) = (media.codecs().next().map(number), media.dtmf().map(number));
    if media.secure { PayloadTypes::default() } else { PayloadTypes { speech, dtmf } }
}
