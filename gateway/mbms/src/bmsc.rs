//! Asking the BM-SC for bearers, and what its answers, its news and its silence mean.

use floorcast_core::bearer::Tmgi;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_diameter::mb2::{Answer, BearerId, Notification, Request};
use floorcast_diameter::{Event, Failure, Mb2};

use crate::backoff::Backoff;
use crate::leases::{Errand, Lease, Terms, octets};
use crate::{Desk, is_final};

/// No more are asked for while this many are held, or wait to be given back.
const MOST_LEASES: usize = 1024;

impl<P: Plane> Desk<'_, P> {
    /// Takes the next step towards a bearer that is wanted: allocate, start, or update.
    pub(crate) fn ask_bmsc_for(&mut self, name: &Name) {
        let is_urgent = self.carries_urgent_call(name);
        let control = &mut *self.control;
        let Some((bearer, life)) = control.bearers.get(name).zip(control.lives.get(name)) else {
            return;
        };
        let (leases, plan) = (&mut control.leases, &bearer.plan);
        let terms = Terms { areas: plan.areas.iter().copied().collect(), qos: plan.qos(is_urgent) };
        let held = leases.held_for(name).map(|(tmgi, lease)| (tmgi, lease.flow));
        let is_ours = |errand: &Errand| match errand {
            Errand::Allocate(own) => own == name,
            Errand::Agree(own, _) => held.is_some_and(|(tmgi, _)| tmgi == *own),
            _ => false,
        };
        if !leases.peer.up || life.agreed.as_ref() == Some(&terms) || leases.is_asking(is_ours) {
            return;
        }
        let Terms { areas, qos } = terms.clone();
        let output = match held {
            None if leases.table.iter().len() >= MOST_LEASES => {
                return self.fail(name, format!("{MOST_LEASES} TMGIs are held already"));
            }
            None => leases.ask(Errand::Allocate(name.clone()), Request::Allocate { count: 1 }),
            Some((tmgi, None)) => {
                let start = Request::Start { tmgi: Some(octets(tmgi)), areas, qos };
                leases.ask(Errand::Agree(tmgi, terms), start)
            }
            Some((tmgi, Some(flow))) => {
                // After an outage everything is said again, which shows whether the flow is there.
                let agreed = life.agreed.as_ref();
                let update = Request::Update {
                    bearer: BearerId { tmgi: octets(tmgi), flow },
                    areas: Some(areas).filter(|own| agreed.is_none_or(|old| old.areas != *own)),
                    qos: Some(qos).filter(|own| agreed.is_none_or(|old| old.qos != *own)),
                };
                leases.ask(Errand::Agree(tmgi, terms), update)
            }
        };
        control.outputs.push_back(output);
    }

    pub(crate) fn on_mb2(&mut self, event: Event<Mb2>) {
        let leases = &mut self.control.leases;
        match event {
            Event::Up => {
                leases.is_connected = true;
                self.on_reached();
            }
            Event::Down(reason) => {
                (leases.is_connected, leases.next_heartbeat) = (false, None);
                self.on_out_of_reach(reason.to_string());
            }
            Event::Restarted => {
                leases.peer.restarts += 1;
                // What it refused before, it may grant now.
                for (name, life) in &mut self.control.lives {
                    (life.retry_at, life.backoff) = (self.now, Backoff::default());
                    self.control.unreviewed_bearers.insert(name.clone());
                }
                for tmgi in leases.table.iter().map(|(tmgi, _)| *tmgi).collect::<Vec<_>>() {
                    self.lose_lease(tmgi, "the BM-SC has restarted");
                }
            }
            Event::Notification(Notification::TmgiExpired(tmgi)) => {
                self.lose_lease(tmgi.into(), "the BM-SC says that its TMGI has expired");
            }
            Event::Notification(Notification::BearerTerminated(BearerId { tmgi, flow })) => {
                let lease = leases.table.get_mut(&tmgi.into());
                let ended = lease.and_then(|own| {
                    own.flow.take_if(|own| *own == flow).and_then(|_| own.bearer.clone())
                });
                ended.inspect(|name| self.fail(name, "the BM-SC has ended it"));
            }
            Event::Answer { tag, result } => {
                if let Some(errand) = leases.errands.remove(&tag) {
                    self.on_answer(errand, result);
                }
            }
        }
    }

    fn on_answer(&mut self, errand: Errand, result: Result<Answer, Failure>) {
        let (control, now) = (&mut *self.control, self.now);
        let (leases, is_settled) =
            (&mut control.leases, result.as_ref().err().is_none_or(|why| is_final(*why)));
        match (errand, result) {
            (Errand::Heartbeat, _) if !leases.is_connected => {}
            (Errand::Heartbeat, Err(why)) if !is_settled => {
                leases.next_heartbeat = control.settings.heartbeat.map(|wait| now + wait);
                self.on_out_of_reach(why.to_string());
            }
            // One that refuses a heartbeat is there all the same.
            (Errand::Heartbeat, _) => self.on_reached(),
            (Errand::Allocate(name), Ok(Answer::Allocated { tmgis, lifetime })) => {
                let is_wanted =
                    control.bearers.get(&name).is_some_and(|own| own.plan.tmgi.is_none());
                for (index, tmgi) in tmgis.into_iter().take(MOST_LEASES).enumerate() {
                    let bearer = (is_wanted && index == 0).then(|| name.clone());
                    let backoff = Backoff::default();
                    let mut lease = Lease { bearer, flow: None, due: now, expires: now, backoff };
                    lease.renew(lifetime, now);
                    // Only a BM-SC that has forgotten a TMGI gives it out again.
                    self.lose_lease(tmgi.into(), "the BM-SC has reissued its TMGI");
                    self.control.leases.table.insert(tmgi.into(), lease);
                }
                self.control.unreviewed_bearers.insert(name);
            }
            (Errand::Allocate(name), Err(why))
                if control.bearers.get(&name).is_some_and(|own| own.run.is_none()) =>
            {
                self.fail(&name, why)
            }
            (Errand::Agree(tmgi, terms), result) => self.on_agreement(tmgi, terms, result),
            (Errand::Refresh(tmgi), Ok(Answer::Allocated { lifetime, .. })) => {
                if let Some(lease) = leases.table.get_mut(&tmgi) {
                    lease.renew(lifetime, now);
                    lease.due = if lease.bearer.is_some() { lease.due } else { now };
                }
            }
            (Errand::Refresh(tmgi), Err(why)) if is_settled => {
                let bearer = leases.table.get(&tmgi).and_then(|lease| lease.bearer.clone());
                bearer.inspect(|name| self.fail(name, why));
            }
            (Errand::Stop(tmgi), _) if is_settled => {
                if let Some(lease) = leases.table.get_mut(&tmgi) {
                    (lease.flow, lease.due, lease.backoff) = (None, now, Backoff::default());
                }
            }
            // If it is refused, the TMGI is left to expire.
            (Errand::Deallocate(tmgi), _)
                if is_settled
                    && leases.table.get(&tmgi).is_some_and(|lease| lease.bearer.is_none()) =>
            {
                leases.table.remove(&tmgi);
            }
            // It no longer matters, or the lease comes due again.
            _ => {}
        }
    }

    fn on_agreement(&mut self, tmgi: Tmgi, terms: Terms, result: Result<Answer, Failure>) {
        let control = &mut *self.control;
        let Some(lease) = control.leases.table.get_mut(&tmgi) else { return };
        let Some(name) = lease.bearer.clone() else { return };
        match result {
            Ok(Answer::Started { bearer, .. }) if Tmgi::from(bearer.tmgi) != tmgi => {
                return self.fail(&name, "the BM-SC has started it on another TMGI");
            }
            Ok(Answer::Started { bearer, tunnel, .. }) => {
                lease.flow = Some(bearer.flow);
                self.begin_run(&name, tmgi, Some(tunnel));
            }
            Ok(_) => {}
            // It is suspended, and will be asked about again.
            Err(Failure::LinkDown) if lease.flow.is_some() && !control.leases.peer.up => return,
            Err(why) => return self.fail(&name, why),
        }
        let is_up = self.control.leases.peer.up;
        if let Some(life) = self.control.lives.get_mut(&name) {
            (life.agreed, life.is_suspended) = (is_up.then_some(terms), !is_up);
        }
        self.control.unreviewed_bearers.insert(name);
    }

    fn on_reached(&mut self) {
        let control = &mut *self.control;
        let leases = &mut control.leases;
        if !leases.is_asking(|errand| *errand == Errand::Heartbeat) {
            leases.next_heartbeat = control.settings.heartbeat.map(|wait| self.now + wait);
        }
        if !std::mem::replace(&mut leases.peer.up, true) {
            leases.peer.failure = None;
            control.unreviewed_bearers.extend(control.lives.keys().cloned());
        }
    }

    /// MB2-U has no acknowledgements, so MB2-C is all that shows a BM-SC to be alive.
    fn on_out_of_reach(&mut self, why: String) {
        let leases = &mut self.control.leases;
        (leases.peer.up, leases.peer.failure) = (false, Some(why));
        let held = leases.table.iter().filter_map(|(_, lease)| lease.bearer.clone());
        for name in held.collect::<Vec<_>>() {
            self.drop_calls(&name);
            if let Some(life) = self.control.lives.get_mut(&name) {
                (life.agreed, life.is_suspended) = (None, true);
            }
        }
    }
}
