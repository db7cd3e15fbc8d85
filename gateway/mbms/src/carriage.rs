//! Which calls a running bearer carries.

use std::cmp::Reverse;

use floorcast_core::bearer::{managed, manager_of};
use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use crate::Desk;
use crate::plan::SLOTS;

impl<P: Plane> Desk<'_, P> {
    /// A call is carried while it has a listener. Urgent calls, and then larger ones, get free
    /// places first; none loses its place to another.
    pub(crate) fn carry_calls(&mut self, name: &Name) {
        let (control, board) = (&mut *self.control, self.exchange.board());
        let Some((bearer, life)) = control.bearers.get(name).zip(control.lives.get_mut(name))
        else {
            return;
        };
        let Some((run, known_as)) = bearer.run.filter(|_| !life.is_suspended).zip(managed(name))
        else {
            return;
        };
        let heard = life.audience.iter().filter(|(_, crowd)| !crowd.listening.is_empty());
        let rank = |call: &Name, listeners: usize| {
            let level = board.call_spec(call.as_str())?.floor.level;
            Some((Reverse((life.carried.contains_key(call), level, listeners)), call.clone()))
        };
        let mut wanted: Vec<_> =
            heard.filter_map(|(call, crowd)| rank(call, crowd.listening.len())).collect();
        wanted.sort();
        wanted.truncate(bearer.plan.max_calls.get() as usize);

        let mut moved = Vec::new();
        let is_unwanted = |call: &Name, _: &mut u16| wanted.iter().all(|(_, own)| own != call);
        for (call, _) in life.carried.extract_if(.., is_unwanted) {
            _ = board.remove_bearer(call.as_str(), known_as.as_str(), self.time);
            moved.push(call);
        }
        for (_, call) in wanted {
            let before = life.carried.get(&call).copied();
            // Ports are taken in turn, so a client that missed an Unmap hears no other call.
            let mut turns = (0..SLOTS).map(|step| (life.next_slot + step) % SLOTS);
            let free = turns.find(|slot| life.carried.values().all(|taken| taken != slot));
            let slot = before.or(free.filter(|_| life.retry_at <= self.now));
            let Some((slot, spec)) = slot.zip(board.call_spec(call.as_str())) else { continue };
            let subchannel = bearer.plan.subchannel(run.tmgi, run.tunnel, slot, spec);
            match board.put_bearer(call.as_str(), &known_as, subchannel, self.time) {
                Ok(_) if before.is_some() => {}
                Ok(_) => {
                    (life.next_slot, life.failure) = (slot + 1, None);
                    life.carried.insert(call.clone(), slot);
                    moved.push(call);
                }
                Err(error) => {
                    _ = board.remove_bearer(call.as_str(), known_as.as_str(), self.time);
                    life.failure = Some(format!("call `{call}`: {error}"));
                    life.retry_at = self.now + control.settings.retry;
                    control.unreviewed_bearers.insert(name.clone());
                    moved.extend(life.carried.remove(&call).map(|_| call));
                }
            }
        }
        for (call, crowd) in moved.iter().filter_map(|call| life.audience.get_key_value(call)) {
            let legs = crowd.listening.iter().map(|leg| (call.clone(), leg.clone()));
            control.unreviewed_legs.extend(legs);
        }
    }

    /// Takes every call off a bearer, which puts its listeners on unicast from the next packet.
    pub(crate) fn drop_calls(&mut self, name: &Name) {
        let control = &mut *self.control;
        let Some((life, known_as)) = control.lives.get_mut(name).zip(managed(name)) else { return };
        for call in std::mem::take(&mut life.carried).into_keys() {
            _ = self.exchange.board().remove_bearer(call.as_str(), known_as.as_str(), self.time);
        }
        for (call, crowd) in &life.audience {
            let legs = crowd.listening.iter().map(|leg| (call.clone(), leg.clone()));
            control.unreviewed_legs.extend(legs);
        }
    }

    pub(crate) fn carries_urgent_call(&mut self, name: &Name) -> bool {
        let board = &*self.exchange.board();
        let calls = self.control.lives.get(name).into_iter().flat_map(|life| life.carried.keys());
        let mut specs = calls.filter_map(|call| board.call_spec(call.as_str()));
        specs.any(|spec| spec.floor.level > Level::Normal)
    }

    /// Adopts the calls that the switchboard has on running bearers, and takes the others off.
    pub(crate) fn resume_carriages(&mut self) {
        let (control, board) = (&mut *self.control, self.exchange.board());
        let ours = |(call, known_as, port): (&Name, &Name, u16)| {
            Some((call.clone(), known_as.clone(), manager_of(known_as)?, port))
        };
        for (call, known_as, name, port) in board.carriages().filter_map(ours).collect::<Vec<_>>() {
            let bearer = control.bearers.get(&name).filter(|bearer| bearer.run.is_some());
            let slot =
                bearer.and_then(|own| (0..SLOTS).find(|&slot| own.plan.media_port(slot) == port));
            match control.lives.get_mut(&name).zip(slot) {
                Some((life, slot)) => _ = life.carried.insert(call, slot),
                None => _ = board.remove_bearer(call.as_str(), known_as.as_str(), self.time),
            }
        }
    }
}
