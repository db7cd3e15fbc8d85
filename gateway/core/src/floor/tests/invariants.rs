//! What must hold after every input, judged from the orders that the arbiter gave.

use std::collections::{BTreeMap, BTreeSet};

use floorcast_wire::floor::{DenyCause, Field, Kind, Message};

use super::request_at;
use crate::event::Happening;
use crate::floor::burst::{Phase, Talker};
use crate::floor::{Floor, Hears, Output, Override, Rank, Timer};
use crate::plane::{Audience, Bar, Gate, Order, Recipients, Refusal, Standing};
use crate::{LegId, Time};

macro_rules! require {
    ($condition:expr, $($complaint:tt)*) => {
        if !$condition {
            return Err(format!($($complaint)*));
        }
    };
}

/// What a data plane would hold after carrying out the arbiter's orders.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Mirror {
    pub gates: BTreeMap<LegId, Gate>,
    pub standings: BTreeMap<LegId, Standing>,
    bar: Option<Bar>,
    queue: Vec<(LegId, Rank)>,
    /// Those in the queue who have no place there, or are next after a talker who is stopping.
    pending: BTreeSet<LegId>,
    /// Those who were left out of a Floor Taken, and have been told nothing since.
    left_out: BTreeSet<LegId>,
    /// A planted fault, to show that the checks can fail.
    pub ignores_close_gate: bool,
    /// Another.
    pub notifies_all: bool,
}

/// What one input led to.
#[derive(Default)]
pub struct Effects {
    pub messages: Vec<(LegId, Message)>,
    pub events: Vec<(Option<LegId>, Happening)>,
    pub opened: Vec<LegId>,
    /// The highest that the bar stood while a message left.
    bar_at_messages: Option<Rank>,
}

impl Mirror {
    /// Carries out the arbiter's outputs, checking each step and the result.
    pub fn follow(&mut self, floor: &mut Floor) -> Result<Effects, String> {
        let mut effects = Effects::default();
        while let Some(output) = floor.poll_output() {
            match output {
                Output::Order(order) => self.obey(order, floor, &mut effects)?,
                Output::Event(leg, what) => effects.events.push((leg, what)),
                other => panic!("{other:?} in a call without trunks"),
            }
        }
        self.standings.retain(|leg, _| floor.members.contains_key(leg));
        let is_late = effects.bar_at_messages > self.bar_rank();
        require!(!is_late, "a request in answer to a message would meet the old bar");
        self.check_gates(floor)?;
        self.check_pending(floor, &effects)?;
        self.check_queue(floor)?;
        effects.messages.iter().try_for_each(|(_, message)| check_fields(message))?;
        check_progress(floor)?;
        Ok(effects)
    }

    fn obey(&mut self, order: Order, floor: &Floor, effects: &mut Effects) -> Result<(), String> {
        if matches!(order, Order::Send(..)) {
            effects.bar_at_messages = effects.bar_at_messages.max(self.bar_rank());
        }
        match order {
            Order::OpenGate(leg, gate) => {
                self.gates.insert(leg, gate);
                effects.opened.push(leg);
                require!(self.gates.len() <= floor.policy.most_gates(), "too many gates are open");
            }
            Order::AmendGate(leg, gate) => {
                require!(self.gates.insert(leg, gate).is_some(), "a closed gate was amended");
            }
            Order::CloseGate(_) if self.ignores_close_gate => {}
            Order::CloseGate(leg) => _ = self.gates.remove(&leg),
            Order::Standing(leg, standing) => _ = self.standings.insert(leg, standing),
            Order::Bar(bar) => self.bar = Some(bar),
            Order::Transmit(..) => require!(false, "an arbiter sends only floor messages"),
            Order::Send(Recipients::Leg(leg), message) => {
                let is_early = message.kind == Kind::Granted && !self.gates.contains_key(&leg);
                require!(!is_early, "Floor Granted left before the gate opened");
                if matches!(message.kind, Kind::Granted | Kind::Taken | Kind::Idle) {
                    self.left_out.remove(&leg);
                }
                effects.messages.push((leg, message));
            }
            Order::Send(Recipients::Audience(audience, except), message) => {
                for (leg, standing) in self.audience(audience, except).collect::<Vec<_>>() {
                    if standing.notices || (self.notifies_all && standing.voice) {
                        self.left_out.remove(&leg);
                        effects.messages.push((leg, message.clone()));
                    } else if standing.voice {
                        self.left_out.insert(leg);
                    }
                }
            }
        }
        Ok(())
    }

    fn bar_rank(&self) -> Option<Rank> {
        self.bar?.rank
    }

    pub fn audience(
        &self,
        audience: Audience,
        except: Option<LegId>,
    ) -> impl Iterator<Item = (LegId, Standing)> {
        let deaf = match audience {
            Audience::Everyone => None,
            Audience::OfOverriding => Some(Hears::Overridden),
            Audience::OfOverridden => Some(Hears::Overriding),
        };
        let legs = self.standings.iter().map(|(&leg, &standing)| (leg, standing));
        legs.filter(move |(leg, standing)| Some(*leg) != except && Some(standing.hears) != deaf)
    }

    /// The cause with which a data plane would deny the leg's request by itself.
    pub fn denial(&self, leg: LegId) -> Option<DenyCause> {
        match self.standings.get(&leg)?.refusal {
            Refusal::Always => Some(DenyCause::RECEIVE_ONLY),
            Refusal::WhenOutranked(best) if !self.gates.contains_key(&leg) => {
                (Some(best) <= self.bar_rank()).then_some(DenyCause::FLOOR_TAKEN)
            }
            _ => None,
        }
    }

    /// A plane's denial must be what the arbiter would have sent, and all it would have done.
    pub fn check_denial(&self, floor: &Floor, leg: LegId, now: Time) -> Result<(), String> {
        let Some(cause) = self.denial(leg) else { return Ok(()) };
        let mut asked = floor.clone();
        asked.handle_message(leg, &request_at(Rank::HIGHEST.level, u8::MAX), now);
        let answers = self.clone().follow(&mut asked)?.messages;
        let agrees = matches!(&answers[..], [(to, deny)] if *to == leg
            && deny.kind == Kind::Deny
            && deny.cause() == Some(cause.0)
            && deny.indicator() == self.bar.map(|bar| bar.indicator).filter(|bits| !bits.is_normal()));
        require!(agrees, "the plane denies {leg:?} with {cause}, the arbiter says {answers:?}");
        require!(asked == *floor, "the plane denies {leg:?} a request that changes state");
        Ok(())
    }

    /// A request is never denied while someone whom it overrides goes on talking.
    pub fn check_precedence(&self, floor: &Floor, leg: LegId, now: Time) -> Result<(), String> {
        let Some(rank) = floor.members.get(&leg).map(|member| member.profile.ceiling) else {
            return Ok(());
        };
        let mut asked = floor.clone();
        asked.handle_message(leg, &request_at(rank.level, rank.priority), now);
        let events = self.clone().follow(&mut asked)?.events;
        let is_denied = |(who, what): &(_, _)| {
            *who == Some(leg) && matches!(what, Happening::Denied { cause: 1 | 7, .. })
        };
        let is_beaten = |talker: &Talker| {
            talker.phase == Phase::Talking && asked.policy.overrides(rank, talker.request.rank)
        };
        let beaten = asked.talkers.iter().filter(|talker| is_beaten(talker)).count();
        let needed =
            if asked.policy.overriding == Override::Dual { asked.talkers.len() } else { 1 };
        require!(
            beaten < needed || !events.iter().any(is_denied),
            "{leg:?} was denied in favour of a weaker talker"
        );
        Ok(())
    }

    fn check_gates(&self, floor: &Floor) -> Result<(), String> {
        require!(self.gates.len() <= floor.policy.most_gates(), "too many gates are open");
        let expected = floor.talkers.len() + floor.tails.len();
        require!(self.gates.len() == expected, "the gates do not match the arbiter");
        for talker in &floor.talkers {
            let leg = talker.request.leg;
            require!(self.gates.get(&leg) == Some(&talker.gate), "{leg:?} has the wrong gate");
        }
        for &tail in &floor.tails {
            require!(floor.timers.is_running(Timer::Tail(tail)), "a tail would stay open");
        }
        for leg in self.gates.keys() {
            require!(floor.members[leg].profile.may_talk(&floor.policy), "{leg:?} may not talk");
        }
        Ok(())
    }

    /// No Floor Taken comes between a request and its grant, unless its sender had a place in the
    /// queue with others to wait for. Whoever stops waiting is not left ignorant.
    fn check_pending(&mut self, floor: &Floor, effects: &Effects) -> Result<(), String> {
        let stopping = floor.talkers.iter().filter(|talker| talker.phase != Phase::Talking).count();
        let mut pending = BTreeSet::new();
        for (place, waiting) in floor.queue().enumerate() {
            if place < stopping || !floor.members[&waiting.leg].profile.may_queue(&floor.policy) {
                pending.insert(waiting.leg);
            }
        }
        for leg in pending.iter().chain(&effects.opened) {
            let had_place =
                self.queue.iter().any(|own| own.0 == *leg) && !self.pending.contains(leg);
            let kinds = effects.messages.iter().filter(|own| own.0 == *leg).map(|own| own.1.kind);
            let mut before_grant = kinds.take_while(|&kind| kind != Kind::Granted);
            require!(
                had_place || before_grant.all(|kind| kind != Kind::Taken),
                "{leg:?} got Floor Taken while its request was pending"
            );
        }
        self.pending = pending;
        self.left_out.retain(|leg| self.standings.get(leg).is_some_and(|own| own.notices));
        for &leg in &self.left_out {
            require!(floor.queue.get(leg).is_some(), "{leg:?} was never told who talks");
        }
        Ok(())
    }

    /// Ranks descend, and no request passes one of its own rank that was there before it.
    fn check_queue(&mut self, floor: &Floor) -> Result<(), String> {
        let queue: Vec<_> = floor.queue().map(|waiting| (waiting.leg, waiting.rank)).collect();
        let arrival = |entry| self.queue.iter().position(|old| old == entry).unwrap_or(usize::MAX);
        for pair in queue.windows(2) {
            let in_order = pair[0].1 > pair[1].1
                || (pair[0].1 == pair[1].1 && arrival(&pair[0]) <= arrival(&pair[1]));
            require!(in_order, "the queue went from {:?} to {queue:?}", self.queue);
        }
        for (leg, _) in &queue {
            require!(floor.talker(*leg).is_none(), "{leg:?} talks and waits");
            require!(
                queue.iter().filter(|(other, _)| other == leg).count() == 1,
                "{leg:?} waits twice"
            );
        }
        self.queue = queue;
        Ok(())
    }
}

/// What clients crash on, discard or stay silent for.
fn check_fields(message: &Message) -> Result<(), String> {
    let has_phrase = message.fields.iter().any(|field| {
        matches!(field, Field::RejectCause(_, phrase) if phrase.starts_with(char::is_uppercase))
    });
    let is_marked_normal = message.indicator().is_some_and(|bits| bits.0 & !0x0480 == 0x8000);
    let is_sound = match message.kind {
        Kind::Deny => has_phrase && !is_marked_normal,
        Kind::Revoke => !is_marked_normal,
        Kind::Granted | Kind::Taken => message.audio_ssrc().is_some(),
        _ => true,
    };
    require!(is_sound, "a client could not use {message:?}");
    Ok(())
}

fn check_progress(floor: &Floor) -> Result<(), String> {
    // Only an implicit request may wait for a second member.
    let is_excused =
        floor.members.len() < 2 && floor.queue.iter().all(|waiting| waiting.request.ssrc.is_none());
    let has_room = floor.talkers.len() < floor.policy.slots();
    require!(!has_room || is_excused || floor.queue.len() == 0, "a request waits for a free floor");
    for talker in floor.talkers() {
        require!(floor.timers.is_running(Timer::EndOfMedia(talker.leg)), "T1 is not running");
    }
    require!(floor.talkers.is_empty() == floor.idle_sent.is_some(), "Floor Idle is out of step");
    Ok(())
}

/// If every client falls silent, the timers alone must bring the floor to rest.
pub fn check_comes_to_rest(floor: &Floor, mirror: &Mirror, mut now: Time) -> Result<(), String> {
    let (mut floor, mut mirror) = (floor.clone(), mirror.clone());
    for _ in 0..1000 {
        let Some(due) = floor.next_deadline() else {
            let waits = floor.queue.len() > 0 && floor.members.len() >= 2;
            require!(mirror.gates.is_empty() && !waits, "the floor is stuck");
            return Ok(());
        };
        now = now.max(due);
        floor.handle_timeout(now, |_| None);
        mirror.follow(&mut floor)?;
    }
    Err("the timers never stop".into())
}
