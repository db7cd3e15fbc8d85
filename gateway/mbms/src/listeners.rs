//! Counting each leg into the audiences of bearers, and moving it to and from them.

use floorcast_core::Stamp;
use floorcast_core::bearer::{is_managed, managed, manager_of};
use floorcast_core::plane::Plane;
use floorcast_core::value::{Name, Uri};

use crate::{Control, Desk, LegKey};

/// A leg, as it was last reviewed.
#[derive(Debug)]
pub struct Seat {
    user: Uri,
    /// Those whose audiences count it.
    pub bearers: Vec<Name>,
    /// The bearer that is to replace its unicast, and when.
    moving: Option<(Name, Stamp)>,
}

impl<P: Plane> Desk<'_, P> {
    pub(crate) fn review_leg(&mut self, key: &LegKey) {
        let (call, leg) = key;
        self.control.sessions.review(key, self.exchange, self.now);
        let before = self.control.unseat(key);
        let spec = self.exchange.board().leg_spec(call.as_str(), leg.as_str()).cloned();
        let user = spec.as_ref().map(|spec| &spec.user);
        if before.as_ref().map(|seat| &seat.user) != user {
            before.iter().for_each(|seat| self.control.contacts.part(&seat.user, key));
            user.inspect(|user| self.control.contacts.join(user, key));
        }
        let Some(spec) = spec else { return };
        let could_listen = !(spec.barred || spec.on_hold() || spec.continuous_stream)
            // These bearers have no key.
            && spec.floor_key.is_none()
            && spec.bearer.as_ref().is_none_or(is_managed);
        let bearers = if could_listen { self.bearers_for(call, &spec.user) } else { Vec::new() };

        let (control, current) = (&mut *self.control, spec.bearer.as_ref().and_then(manager_of));
        let mut choice = None;
        for (name, is_listening) in &bearers {
            let Some(life) = control.lives.get_mut(name) else { continue };
            let crowd = life.audience.entry(call.clone()).or_default();
            crowd.present += 1;
            crowd.listening.extend(is_listening.then(|| leg.clone()));
            let is_better = choice.is_none() || current.as_ref() == Some(name);
            if *is_listening && life.carried.contains_key(call) && is_better {
                choice = Some(name.clone());
            }
            control.unreviewed_bearers.insert(name.clone());
        }
        let moving = choice.clone().filter(|_| choice != current).and_then(|name| {
            let begun = before.and_then(|seat| seat.moving).filter(|(own, _)| *own == name);
            let overlap = control.bearers.get(&name)?.plan.overlap_ms.duration();
            begun.or(Some((name, self.now + overlap)))
        });
        let moving = moving.filter(|&(_, due)| due > self.now);
        if let Some(&(_, due)) = moving.as_ref() {
            control.leg_timers.start(key.clone(), due);
        }
        let target = choice.filter(|_| moving.is_none());
        if target != current {
            // If the data plane refuses, the leg stays as it is until its next review.
            let known_as = target.as_ref().and_then(managed);
            _ = self.exchange.board().move_listener(call.as_str(), leg, known_as, self.time);
        }
        let bearers = bearers.into_iter().map(|(name, _)| name).collect();
        control.seats.insert(key.clone(), Seat { user: spec.user, bearers, moving });
    }

    /// The bearers that could bring a call to a user, and whether the user listens to each.
    fn bearers_for(&mut self, call: &Name, user: &Uri) -> Vec<(Name, bool)> {
        let group = self.exchange.board().call_spec(call.as_str()).map(|spec| spec.group.clone());
        let Some((client, group)) = self.control.clients.get(user).zip(group) else {
            return Vec::new();
        };
        let serving = self.control.bearers.iter().filter_map(|(name, bearer)| {
            let (plan, is_listening) = (&bearer.plan, client.listens_to(name, bearer));
            let serves = (is_listening || client.is_within(plan))
                && plan.groups.as_ref().is_none_or(|groups| groups.contains(&group))
                && self.exchange.suits_bearer(call, &plan.format());
            serves.then(|| (name.clone(), is_listening))
        });
        serving.collect()
    }
}

impl Control {
    fn unseat(&mut self, key: &LegKey) -> Option<Seat> {
        let ((call, leg), seat) = (key, self.seats.remove(key)?);
        self.leg_timers.stop(key.clone());
        for name in &seat.bearers {
            let Some(life) = self.lives.get_mut(name) else { continue };
            let Some(crowd) = life.audience.get_mut(call) else { continue };
            crowd.listening.remove(leg);
            crowd.present -= 1;
            if crowd.present == 0 {
                life.audience.remove(call);
            }
            self.unreviewed_bearers.insert(name.clone());
        }
        Some(seat)
    }
}
