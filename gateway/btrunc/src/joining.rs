//! Bringing a core into a group's call, at the start or late, and giving its trunk a leg.

use std::net::SocketAddr;

use floorcast_core::Error;
use floorcast_core::exchange::{Format, Media};
use floorcast_core::plane::Plane;
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_core::trunk::{Trunking, Upstream};
use floorcast_core::value::{Bounded, Name};
use floorcast_core::view::CallView;
use floorcast_sip::Message;
use floorcast_sip::body::{Content, Description};

use crate::channel::{Channel, Refusal, Request, refuse};
use crate::register::missing;
use crate::syntax::Signal;
use crate::trunk::{LONGEST_INVITATION, Phase, Trunk};
use crate::{Desk, Group, of, rows, tags};

fn nowhere() -> SocketAddr {
    ([0; 4], 0).into()
}

fn leg_of(core: &Name) -> Name {
    format!("btrunc:{core}").parse().expect("a peer's name is short and plain")
}

/// The far side's description, with only the group's codec.
fn agreed(sdp: Option<&Description>, codec: &Format) -> Result<Media, String> {
    let media = &sdp.ok_or("there is no SDP")?.media;
    let format = media.codecs().find(|own| own.suits(codec));
    let format =
        format.ok_or_else(|| format!("the group uses {}/{}", codec.name, codec.clock_rate))?;
    Ok(Media { secure: media.secure, ..Media::new(media.rtp, vec![format.clone()]) })
}

impl<P: Plane> Desk<'_, P> {
    /// Gives a group the trunks that it should have. Returns its call, if that is running.
    pub(crate) fn review_trunks(&mut self, number: &Name) -> Option<CallView> {
        let group = self.tcf.groups.get(number)?.clone();
        let view =
            group.call.as_ref().and_then(|call| self.board.call(call.as_str(), self.now).ok());
        for tag in tags(&self.tcf.trunks, &of(number)) {
            let trunk = self.tcf.trunks.get(&tag)?;
            let own = match &trunk.leg {
                Some(leg) => self
                    .board
                    .connection(trunk.call.as_str(), leg.as_str())
                    .map(|own| own.gateway_media),
                None => view.as_ref().and_then(|view| view.trunk.as_ref()).map(|own| own.media),
            };
            if view.is_none() {
                self.remove_trunk(&tag);
            } else if own != Some(trunk.ours.rtp) {
                self.lose_trunk(&tag, "its leg has gone or moved", true);
            }
        }
        let view = view?;
        if group.controller.is_some()
            && view.spec.upstream.is_none()
            && self.attach(&group, nowhere()).is_ok()
        {
            _ = self.board.set_trunk_state(view.name.as_str(), None, false, self.now);
        }
        for core in group.cores.keys() {
            if !rows(&self.tcf.trunks, &of(number)).any(|(_, own)| own.core == *core) {
                self.invite(number, core, true, None);
            }
        }
        self.board.call(view.name.as_str(), self.now).ok()
    }

    /// A home core that did not get the invitation through is passed by the next time.
    pub(crate) fn invite_again(&mut self, tag: &String) {
        let Some(Trunk { group, core, channel, failure, .. }) = self.tcf.trunks.remove(tag) else {
            return;
        };
        self.invite(&group, &core, channel.is_confirmed || channel.peer == core, failure);
    }

    fn invite(
        &mut self,
        number: &Name,
        core: &Name,
        by_home: bool,
        failure: Option<String>,
    ) -> Option<()> {
        let group = self.tcf.groups.get(number)?.clone();
        let (call, user) = (group.call.clone()?, group.cores.get(core)?.user.clone());
        let known = user.as_ref().and_then(|user| self.tcf.users.get(user));
        let known = known.filter(|user| by_home && user.visiting.as_ref() == Some(core));
        let next = known.and_then(|user| user.home.clone()).unwrap_or_else(|| core.clone());
        let tag = self.tcf.new_tag(number);
        let channel = self.tcf.dial(&next, &tag, [number, number])?;
        let ours = Media::new(nowhere(), vec![group.codec]);
        let mut trunk = Trunk {
            leg: Some(leg_of(core)),
            failure,
            ..self.draft(number, &call, core, channel, ours)
        };
        match self.seat(&trunk) {
            Ok(own) => {
                (trunk.ours.rtp, trunk.ours.secure) = own;
                trunk.due = self.stamp + LONGEST_INVITATION;
                let signal =
                    Signal::Call { call: trunk.number, user: user.filter(|_| next != *core) };
                self.tcf.commands.push_back(trunk.channel.ask("INVITE", signal, Some(&trunk.ours)));
            }
            Err(why) => (trunk.phase, trunk.failure) = (Phase::Down, Some(why.to_string())),
        }
        self.tcf.trunks.insert(tag, trunk);
        Some(())
    }

    fn draft(
        &mut self,
        group: &Name,
        call: &Name,
        core: &Name,
        channel: Channel,
        ours: Media,
    ) -> Trunk {
        Trunk {
            group: group.clone(),
            call: call.clone(),
            core: core.clone(),
            leg: None,
            number: self.tcf.tokens.number() as u32,
            phase: Phase::Inviting,
            channel,
            ours,
            theirs: None,
            status: None,
            is_status_new: false,
            heard: self.stamp,
            due: self.stamp + self.tcf.settings.heartbeat,
            failure: None,
        }
    }

    pub(crate) fn on_accepted(&mut self, tag: &String, response: &Message) {
        let Some(trunk) = self.tcf.trunks.get(tag) else { return };
        let sdp = Content::of(response).map_err(|why| why.to_string());
        let theirs = sdp.and_then(|own| agreed(own.sdp.as_ref(), &trunk.ours.formats[0]));
        match theirs.and_then(|theirs| self.connect(tag, theirs)) {
            Ok(()) => self.report(tag, true),
            Err(why) => self.lose_trunk(tag, &why, true),
        }
    }

    /// An invitation from a controlling core, for this core or for one that a user visits.
    pub(crate) fn on_invitation(
        &mut self,
        request: &Request,
        call: u32,
        user: Option<&Name>,
    ) -> Result<(), Refusal> {
        let number = request.number("To")?;
        let group =
            self.tcf.groups.get(&number).cloned().ok_or((404, "there is no such group".into()))?;
        let user = user.and_then(|user| self.tcf.users.get(user)).cloned().unwrap_or_default();
        let is_by_home = user.attached && user.home.as_ref() == Some(&request.peer);
        let Some(controller) =
            group.controller.as_ref().filter(|&own| is_by_home || *own == request.peer)
        else {
            return refuse(403, "that core does not control the group");
        };
        if let (None, Some(visited)) = (&user.home, &user.visiting) {
            return self.tcf.pass_on(request, visited, self.stamp);
        }
        let offer = request.offer()?;
        let theirs = agreed(offer.as_ref(), &group.codec).map_err(|why| (488, why))?;
        let tag = self.tcf.new_tag(&number);
        let mut channel = self.tcf.accept(request, &tag)?;
        offer.inspect(|offer| channel.follow(offer));
        let (name, rtp) = self.attach(&group, theirs.rtp).map_err(|why| match why {
            Error::Invalid { .. } => (488, why.to_string()),
            _ => (480, why.to_string()),
        })?;
        // The controlling core has given up any earlier one.
        tags(&self.tcf.trunks, &of(&number)).iter().for_each(|old| self.remove_trunk(old));
        let ours = Media { rtp, ..theirs.clone() };
        self.tcf.commands.push_back(channel.agree(&request.incoming.reply(&tag), None, &ours));
        let draft = self.draft(&number, &name, controller, channel, ours);
        self.tcf.trunks.insert(
            tag.clone(),
            Trunk { number: call, phase: Phase::Up, theirs: Some(theirs), ..draft },
        );
        self.report(&tag, true);
        Ok(())
    }

    /// A re-INVITE that refreshes a trunk, or moves its voice.
    pub(crate) fn renegotiate(&mut self, tag: &String, request: &Request) -> Result<(), Refusal> {
        if let (Some(offer), Some(trunk)) = (request.offer()?, self.tcf.trunks.get(tag)) {
            let theirs = agreed(Some(&offer), &trunk.ours.formats[0]);
            theirs.and_then(|theirs| self.connect(tag, theirs)).map_err(|why| (488, why))?;
        }
        let trunk = self.tcf.trunks.get_mut(tag).ok_or((481, "the trunk has ended".into()))?;
        self.tcf.commands.push_back(trunk.channel.agree(
            &request.incoming.reply(tag),
            None,
            &trunk.ours,
        ));
        Ok(())
    }

    /// Points a trunk's voice at the far side.
    fn connect(&mut self, tag: &String, theirs: Media) -> Result<(), String> {
        let trunk = self.tcf.trunks.get(tag).ok_or("the trunk has ended")?.clone();
        let (rtp, heard, due) = (theirs.rtp, self.stamp, self.stamp + self.tcf.settings.heartbeat);
        let trunk =
            Trunk { phase: Phase::Up, theirs: Some(theirs), failure: None, heard, due, ..trunk };
        let outcome = match self.tcf.groups.get(&trunk.group).cloned() {
            Some(group) if trunk.leg.is_none() => self.attach(&group, rtp).map(drop),
            _ => self.seat(&trunk).map(drop),
        };
        outcome.map_err(|why| why.to_string())?;
        self.tcf.trunks.insert(tag.clone(), trunk);
        Ok(())
    }

    /// Gives a trunk's leg the settings that it should now have.
    pub(crate) fn reseat(&mut self, tag: &String) {
        let Some(trunk) = self.tcf.trunks.get(tag).filter(|own| own.leg.is_some()).cloned() else {
            return;
        };
        if let Err(why) = self.seat(&trunk) {
            self.lose_trunk(tag, &why.to_string(), true);
        }
    }

    /// The upper end. Returns its address, and whether the call's voice is SRTP.
    fn seat(&mut self, trunk: &Trunk) -> Result<(SocketAddr, bool), Error> {
        let (call, leg) = (trunk.call.as_str(), leg_of(&trunk.core));
        let group =
            self.tcf.groups.get(&trunk.group).ok_or_else(|| missing("group", &trunk.group))?;
        let part = group.cores.get(&trunk.core).ok_or_else(|| missing("core", &trunk.core))?;
        let is_secure = self.board.call(call, self.now)?.spec.end_to_end_srtp;
        let theirs = trunk.theirs.as_ref().filter(|_| trunk.phase == Phase::Up);
        let user = format!("urn:floorcast:{leg}").parse().expect("a peer's name is plain");
        let mut spec = LegSpec::new(user, theirs.map_or_else(nowhere, |own| own.rtp));
        (spec.trunk, spec.via, spec.queueing) = (Trunking::Adapter, group.via, true);
        (spec.priority, spec.level) = (Bounded::clamped(part.priority.into()), part.level);
        let format = theirs.and_then(|own| own.formats.first()).filter(|_| !is_secure);
        spec.payload_types.speech = format.map(|own| Bounded::clamped(own.number.into()));
        self.board.put_leg(call, &leg, spec, self.now)?;
        Ok((self.board.leg(call, leg.as_str())?.media, is_secure))
    }

    /// The lower end. Returns its call and its address.
    fn attach(&mut self, group: &Group, far: SocketAddr) -> Result<(Name, SocketAddr), Error> {
        let call = group
            .call
            .clone()
            .ok_or_else(|| Error::Conflict("the group has no members here".into()))?;
        let spec = self.board.call(call.as_str(), self.now)?.spec;
        if spec.upstream.as_ref().is_some_and(|own| !own.adapter) {
            return Err(Error::Conflict("the group's call has another upstream".into()));
        }
        let upstream = Upstream {
            via: group.via,
            local_fallback: group.local_fallback,
            ..Upstream::by_adapter(far)
        };
        self.board.put_call(&call, CallSpec { upstream: Some(upstream), ..spec }, self.now)?;
        let trunk = self.board.call(call.as_str(), self.now)?.trunk;
        Ok((call.clone(), trunk.ok_or_else(|| missing("trunk", call))?.media))
    }

    /// Makes a visited core's call its own arbiter again.
    pub(crate) fn detach(&mut self, call: &Name) {
        let spec = self.board.call(call.as_str(), self.now).ok().map(|view| view.spec);
        if let Some(spec) =
            spec.filter(|spec| spec.upstream.as_ref().is_some_and(|own| own.adapter))
        {
            _ = self.board.put_call(call, CallSpec { upstream: None, ..spec }, self.now);
        }
    }

    /// Takes a core out of a group's call.
    pub(crate) fn dismiss(&mut self, group: &Name, core: &Name) {
        let found = rows(&self.tcf.trunks, &of(group)).find(|(_, own)| own.core == *core);
        if let Some((tag, call)) = found.map(|(tag, own)| (tag.clone(), own.call.clone())) {
            self.remove_trunk(&tag);
            _ = self.board.remove_leg(call.as_str(), leg_of(core).as_str(), self.now);
        }
    }
}
