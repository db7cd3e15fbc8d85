//! What the data plane reports of legs.

use std::mem::replace;
use std::time::Duration;

use floorcast_wire::beat::Beat;
use floorcast_wire::floor::{self as wire, Kind};
use floorcast_wire::{mcpc, report};

use super::{Leg, Switchboard, event};
use crate::event::Happening;
use crate::floor::Level;
use crate::plane::{Plane, Signal};
use crate::{LegId, Time};

/// The floor messages of one datagram that are acted on; real stacks bundle two or three.
const MESSAGES_PER_DATAGRAM: usize = 8;

impl<P: Plane> Switchboard<P> {
    /// Acts on news from the plane. The error is the first fault of a floor datagram, whose sound
    /// messages have been acted on.
    pub fn handle_signal(
        &mut self,
        id: LegId,
        signal: Signal,
        now: Time,
    ) -> Result<(), floorcast_wire::Error> {
        let Some(leg) = self.legs.get_mut(&id) else { return Ok(()) };
        let call = leg.call;
        let mut outcome = Ok(());
        match signal {
            Signal::Floor(datagram) => {
                leg.note_reception(&datagram);
                if let Some(mcpc::Message::Acknowledge(code)) = mcpc::Message::find(&datagram) {
                    let answer = Happening::Acknowledged { code };
                    self.events.push_back(event(&self.calls[&call].name, Some(leg), answer));
                }
                if let Some(beat) = Beat::find(&datagram) {
                    self.on_beat(id, &beat, now);
                }
                self.detect_profile(id, &datagram);
                let mut has_requested = false;
                for message in wire::messages(&datagram).take(MESSAGES_PER_DATAGRAM) {
                    match message {
                        // A grant is told to the whole call, and `max_floor_rate` counts datagrams.
                        Ok(message)
                            if message.kind == Kind::Request
                                && replace(&mut has_requested, true) => {}
                        Ok(message) => {
                            self.time_message(id, message.kind);
                            self.note_asked_level(id, &message);
                            self.drive(call, now, |floor, _| {
                                floor.handle_message(id, &message, now)
                            })
                        }
                        Err(error) => outcome = outcome.and(Err(error)),
                    }
                }
            }
            Signal::Rtcp(datagram) => leg.note_reception(&datagram),
            Signal::Dtmf(packet) => {
                if let Some(key) = leg.presses.detect(&packet, Duration::from_nanos(now.0)) {
                    self.on_key(call, id, key, now);
                }
            }
            Signal::VoiceBegan(at) => {
                self.drive(call, now, |floor, _| floor.handle_voice_began(id, at));
                self.learn_ssrc(id, now);
            }
            Signal::Moved => {
                self.unsaved.leg(id);
                self.drive(call, now, |floor, _| floor.handle_moved(id));
            }
            Signal::Latched => self.unsaved.leg(id),
            Signal::StrayVoice => {
                self.drive(call, now, |floor, _| floor.handle_stray_voice(id, now))
            }
            Signal::Denied(cause) => {
                let denied = Happening::Denied { cause: cause.0, reason: cause.meaning() };
                self.events.push_back(event(&self.calls[&call].name, Some(leg), denied));
            }
        }
        outcome
    }

    fn note_asked_level(&mut self, id: LegId, message: &wire::Message) {
        if let Some(leg) = self.legs.get_mut(&id).filter(|_| message.kind == Kind::Request) {
            leg.asked_level =
                Level::of(message.indicator().unwrap_or_default()).min(leg.spec.level);
        }
    }

    /// The level of a leg's latest Floor Request, once. A denial's event does not have it.
    pub(crate) fn take_asked_level(&mut self, call: &str, leg: &str) -> Level {
        let leg = self.leg_id(call, leg).ok().and_then(|(_, id)| self.legs.get_mut(&id));
        leg.map(|leg| std::mem::take(&mut leg.asked_level)).unwrap_or_default()
    }
}

impl Leg {
    fn note_reception(&mut self, datagram: &[u8]) {
        let worst = report::receptions(datagram).max_by_key(|reception| reception.fraction_lost);
        self.reception = worst.or(self.reception);
    }
}
