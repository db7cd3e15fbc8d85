//! What the arbiter tells everybody, and the relay tells its own members.

use floorcast_wire::floor::{Field, Indicator, Kind, Message, RevokeCause, TrackInfo};

use super::{MOST_TALKERS, Progress, Remote};
use crate::event::{Ending, Happening};
use crate::floor::burst::Talker;
use crate::floor::{Floor, Output, Timer};
use crate::plane::{Audience, Order, Recipients};
use crate::{LegId, Time};

impl Floor {
    pub(super) fn on_notice(&mut self, message: &Message, now: Time) {
        let indicator = message.indicator().unwrap_or_default();
        match message.kind {
            Kind::Taken => self.on_taken(message, now),
            Kind::Idle if indicator.contains(Indicator::DUAL_FLOOR) => {
                let is_dual = |remote: &Remote| remote.indicator.contains(Indicator::DUAL_FLOOR);
                self.clear_floor(|talker| talker.overriding, is_dual, now);
                self.pass_on(message);
                self.announce_own_talkers();
            }
            Kind::Idle => {
                self.note_kind(message);
                let granted = self.talkers().map(|talker| talker.leg);
                let granted = granted.filter(|&leg| self.progress(leg) == Progress::Answered);
                granted.collect::<Vec<_>>().into_iter().for_each(|leg| self.end_relayed(leg, now));
                self.drop_remote(|_| true);
                self.note_idle(now);
            }
            Kind::ReleaseMultiTalker => {
                let (user, ssrc) = (message.user_id(), message.audio_ssrc());
                self.drop_remote(|remote| {
                    Some(&*remote.user) == user && (ssrc.is_none() || ssrc == remote.ssrc)
                });
                self.pass_on(message);
            }
            _ => {}
        }
    }

    fn on_taken(&mut self, message: &Message, now: Time) {
        let (user, ssrc) = (message.granted_party().unwrap_or_default(), message.audio_ssrc());
        let indicator = message.indicator().unwrap_or_default();
        // Another make of server may tell a trunk of its own talker.
        let is_echo = self.relay.as_ref().is_some_and(|relay| !relay.supervised)
            && self.talkers().any(|talker| {
                self.progress(talker.leg) == Progress::Answered && self.user(talker.leg) == user
            });
        if is_echo {
            return;
        }
        self.note_kind(message);
        if !indicator.contains(Indicator::DUAL_FLOOR)
            && !indicator.contains(Indicator::MULTI_TALKER)
        {
            let is_other = |remote: &Remote| remote.identity() != (user, ssrc);
            self.clear_floor(|talker| !talker.overriding, is_other, now);
        }
        self.note_taken();
        let Some(relay) = &mut self.relay else { return };
        let talker = Remote { user: user.into(), ssrc, indicator, since: now };
        match relay.remote.iter().position(|remote| remote.identity() == (user, ssrc)) {
            Some(known) => relay.remote[known].indicator = indicator,
            None if relay.remote.len() >= MOST_TALKERS => {}
            None => {
                relay.remote.push(talker.clone());
                self.report_remote(&talker, Happening::Granted(talker.rank()));
            }
        }
        self.publish_uplink(now);
        let missing = self.upstream_ssrc().filter(|_| ssrc.is_none());
        self.pass_on(&message.clone().with(missing.map(Field::Ssrc)));
    }

    /// Ends the bursts that have given way to another.
    pub(super) fn clear_floor(
        &mut self,
        own: impl Fn(&Talker) -> bool,
        remote: impl Fn(&Remote) -> bool,
        now: Time,
    ) {
        let ended = self.talkers.iter().filter(|talker| own(talker));
        for leg in ended.map(|talker| talker.request.leg).collect::<Vec<_>>() {
            match self.progress(leg) {
                Progress::Answered => self.end_relayed(leg, now),
                _ => self.revoke(leg, RevokeCause::PRE_EMPTED, false, now),
            }
        }
        self.drop_remote(remote);
    }

    /// The arbiter does not say why a burst ended.
    pub(super) fn drop_remote(&mut self, is_over: impl Fn(&Remote) -> bool) {
        let Some(relay) = &mut self.relay else { return };
        for remote in relay.remote.extract_if(.., |remote| is_over(remote)).collect::<Vec<_>>() {
            self.report_remote(&remote, Happening::Released { reason: Ending::Release });
        }
    }

    fn report_remote(&mut self, remote: &Remote, what: Happening) {
        if let Some(leg) = self.upstream() {
            self.outputs.push_back(Output::Distant(leg, remote.user.parse().ok(), what));
        }
    }

    pub(super) fn note_taken(&mut self) {
        self.timers.stop(Timer::Inactivity);
        self.timers.stop(Timer::IdleRepeat);
        self.idle_sent = None;
        self.close_tails_beyond(0);
    }

    /// Only Floor Idle shows the level of the call apart from a talker's.
    pub(super) fn note_kind(&mut self, message: &Message) {
        let lasting = Indicator::BROADCAST
            | Indicator::SYSTEM
            | Indicator::TEMPORARY_GROUP
            | Indicator::MULTI_TALKER;
        let levels = Indicator::EMERGENCY | Indicator::IMMINENT_PERIL;
        let told = if message.kind == Kind::Idle { lasting | levels } else { lasting };
        if let Some((relay, indicator)) = self.relay.as_mut().zip(message.indicator()) {
            relay.kind = Indicator(relay.kind.0 & !told.0 | indicator.0 & told.0);
        }
    }

    pub(super) fn announce_own_talkers(&mut self) {
        for talker in self.talkers().collect::<Vec<_>>() {
            self.announce_taken(talker.leg);
        }
    }

    /// Copies a notice to every member, numbered in this gateway's own sequence.
    fn pass_on(&mut self, message: &Message) {
        let mut notice = Message { ssrc: self.ssrc, ack_wanted: false, ..message.clone() };
        for field in notice.fields.iter_mut().filter(|field| matches!(field, Field::Sequence(_))) {
            *field = self.next_sequence();
        }
        self.order(Order::Send(Recipients::Audience(Audience::Everyone, None), notice));
    }

    /// Tells one member of the talkers elsewhere.
    pub(in crate::floor) fn tell_remote(&mut self, leg: LegId, track: Option<&TrackInfo>) {
        for remote in self.remote().to_vec() {
            let taken = self.remote_taken(remote);
            self.reply(leg, taken, track);
        }
    }

    /// Tells every member of the latest of them.
    pub(in crate::floor) fn announce_remote(&mut self) {
        if let Some(latest) = self.remote().last().cloned() {
            let taken = self.remote_taken(latest);
            self.order(Order::Send(Recipients::Audience(Audience::Everyone, None), taken));
        }
    }

    /// The upstream's voice has this SSRC. That is news only where its Floor Taken named none.
    pub(in crate::floor) fn on_remote_ssrc(&mut self, ssrc: u32) {
        let Some(relay) = &mut self.relay else { return };
        let is_new = relay.heard_ssrc.replace(ssrc) != Some(ssrc);
        if is_new && matches!(self.remote(), [Remote { ssrc: None, .. }]) {
            self.announce_remote();
        }
    }

    /// The SSRC to name for a talker elsewhere, if the upstream names none.
    pub(in crate::floor) fn upstream_ssrc(&self) -> Option<u32> {
        let relay = self.relay.as_ref()?;
        Some(relay.heard_ssrc.unwrap_or_else(|| self.spare_ssrc(relay.link.leg)))
    }

    fn remote_taken(&mut self, Remote { user, ssrc, indicator, .. }: Remote) -> Message {
        Message::new(Kind::Taken, self.ssrc)
            .with((!user.is_empty()).then_some(Field::GrantedParty(user)))
            .with(Field::MayRequest(!indicator.contains(Indicator::BROADCAST)))
            .with(self.next_sequence())
            .with(ssrc.or(self.upstream_ssrc()).map(Field::Ssrc))
            .with(Field::Indicator(indicator))
    }
}
