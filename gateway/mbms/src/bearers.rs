//! When bearers start and stop.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use floorcast_core::bearer::{Announcement, Tmgi, managed};
use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Error, Put, Stamp};
use serde::{Deserialize, Serialize};

use crate::backoff::Backoff;
use crate::leases::Terms;
use crate::{Desk, Plan};

const MOST_BEARERS: usize = 256;

#[derive(Debug, Serialize, Deserialize)]
pub struct Bearer {
    pub plan: Plan,
    /// It is from the configuration file.
    pub declared: bool,
    pub run: Option<Run>,
}

/// One spell on the air.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Run {
    pub tmgi: Tmgi,
    pub tunnel: Option<SocketAddr>,
    /// Tells it from the bearer's other runs, which may have had the same TMGI.
    pub since: Stamp,
}

impl Record for Bearer {
    const TABLE: &'static str = "mbms_bearer";
}

/// What is known of a bearer and is not stored.
#[derive(Debug, Default)]
pub struct Life {
    /// By call.
    pub audience: BTreeMap<Name, Crowd>,
    /// Each call that is on it, with its slot.
    pub carried: BTreeMap<Name, u16>,
    pub next_slot: u16,
    pub announcement: Option<Arc<Announcement>>,
    /// What the BM-SC has agreed to since it was last out of reach.
    pub agreed: Option<Terms>,
    /// It may not be on the air, so it carries nothing.
    pub is_suspended: bool,
    pub too_few_since: Option<Stamp>,
    pub retry_at: Stamp,
    pub backoff: Backoff,
    pub failure: Option<String>,
}

/// The legs of one call that a bearer could serve.
#[derive(Debug, Default)]
pub struct Crowd {
    pub present: usize,
    pub listening: BTreeSet<Name>,
}

impl Life {
    pub fn largest_crowd(&self) -> usize {
        self.audience.values().map(|crowd| crowd.present).max().unwrap_or(0)
    }
}

impl<P: Plane> Desk<'_, P> {
    /// Declares a bearer, or changes it. It starts anew only if its listeners must tune anew.
    pub fn put_bearer(&mut self, name: &Name, plan: Plan) -> Result<Put, Error> {
        let control = &*self.control;
        plan.check(control.settings.has_bmsc)?;
        managed(name).ok_or(Error::invalid("name", "it may have 123 bytes at most"))?;
        for (other, Bearer { plan: theirs, .. }) in control.bearers.iter() {
            let same_tmgi = plan.tmgi.is_some() && plan.tmgi == theirs.tmgi;
            if other != name && (same_tmgi || plan.multicast == theirs.multicast) {
                let field = if same_tmgi { "tmgi" } else { "multicast" };
                return Err(Error::invalid(field, format!("bearer `{other}` has it")));
            }
        }
        let before = control.bearers.get(name);
        if before.is_none() && control.lives.len() >= MOST_BEARERS {
            return Err(Error::limit("mbms_bearers", MOST_BEARERS));
        }
        let put = before.map_or(Put::Created, |_| Put::Replaced);
        let declared = before.is_some_and(|before| before.declared);
        if before.is_some_and(|before| !before.plan.is_received_like(&plan)) {
            self.end_run(name);
        }
        let control = &mut *self.control;
        let run = control.bearers.get(name).and_then(|before| before.run);
        let life = control.lives.entry(name.clone()).or_default();
        life.announcement = run.map(|run| plan.announcement(run.tmgi).into());
        (life.retry_at, life.backoff) = (self.now, Backoff::default());
        control.bearers.insert(name.clone(), Bearer { plan, declared, run });
        control.unreviewed_bearers.insert(name.clone());
        control.contacts.sweep();
        self.exchange.board().follow_legs();
        Ok(put)
    }

    /// Stops a bearer and forgets it.
    pub fn remove_bearer(&mut self, name: &Name) -> Result<(), Error> {
        self.control.bearer(name)?;
        self.end_run(name);
        self.control.bearers.remove(name);
        self.control.lives.remove(name);
        // A later bearer of this name starts with no audience.
        self.control.seats.values_mut().for_each(|seat| seat.bearers.retain(|own| own != name));
        Ok(())
    }

    /// Replaces the bearers that were from the configuration file.
    pub fn declare(&mut self, plans: &BTreeMap<Name, Plan>) -> Result<(), (Name, Error)> {
        // One that must start anew goes first, so that two can swap their groups.
        let stale = self.control.bearers.iter().filter(|(name, bearer)| match plans.get(*name) {
            Some(plan) => !plan.is_received_like(&bearer.plan),
            None => bearer.declared,
        });
        for name in stale.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            _ = self.remove_bearer(&name);
        }
        for (name, plan) in plans {
            self.put_bearer(name, plan.clone()).map_err(|error| (name.clone(), error))?;
            self.control.bearers.get_mut(name).into_iter().for_each(|own| own.declared = true);
        }
        Ok(())
    }

    pub(crate) fn resume_bearers(&mut self) {
        for name in self.control.lives.keys().cloned().collect::<Vec<_>>() {
            let control = &mut *self.control;
            let Some((bearer, life)) = control.bearers.get(&name).zip(control.lives.get_mut(&name))
            else {
                continue;
            };
            life.announcement = bearer.run.map(|run| bearer.plan.announcement(run.tmgi).into());
            // Without a run, a start may have gone unanswered; giving the TMGI back undoes it.
            if bearer.run.is_none() || (bearer.plan.tmgi.is_none() && !control.settings.has_bmsc) {
                self.end_run(&name);
            }
            self.control.unreviewed_bearers.insert(name);
        }
    }

    pub(crate) fn review_bearer(&mut self, name: &Name) {
        let (control, now) = (&mut *self.control, self.now);
        let Some((bearer, life)) = control.bearers.get(name).zip(control.lives.get_mut(name))
        else {
            return;
        };
        let (plan, crowd) = (&bearer.plan, life.largest_crowd());
        let has_begun = bearer.run.is_some() || control.leases.held_for(name).is_some();
        life.too_few_since =
            (has_begun && crowd < plan.least()).then(|| life.too_few_since.unwrap_or(now));
        let stop_at = life.too_few_since.map(|since| since + plan.linger_ms.duration());
        let wake = [stop_at, Some(life.retry_at)].into_iter().flatten().filter(|&due| due > now);
        if let Some(due) = wake.min() {
            control.bearer_timers.start(name.clone(), due);
        }
        let may_begin = crowd >= plan.start_at.get() as usize && life.retry_at <= now;
        if stop_at.is_some_and(|due| due <= now) {
            return self.end_run(name);
        }
        match plan.tmgi {
            _ if !has_begun && !may_begin => {}
            Some(tmgi) if !has_begun => self.begin_run(name, tmgi, None),
            Some(_) => self.carry_calls(name),
            None => {
                self.carry_calls(name);
                self.ask_bmsc_for(name);
            }
        }
    }

    pub(crate) fn begin_run(&mut self, name: &Name, tmgi: Tmgi, tunnel: Option<SocketAddr>) {
        let control = &mut *self.control;
        let Some((bearer, life)) = control.bearers.get_mut(name).zip(control.lives.get_mut(name))
        else {
            return;
        };
        bearer.run = Some(Run { tmgi, tunnel: tunnel.or(bearer.plan.bmsc), since: self.now });
        life.announcement = Some(bearer.plan.announcement(tmgi).into());
        (life.failure, life.is_suspended) = (None, false);
        control.unreviewed_bearers.insert(name.clone());
        control.contacts.sweep();
    }

    /// Listeners are on unicast when this returns. The BM-SC and the clients are told later.
    pub(crate) fn end_run(&mut self, name: &Name) {
        self.drop_calls(name);
        let control = &mut *self.control;
        control.leases.give_up(name, self.now);
        if control.bearers.get(name).is_some_and(|bearer| bearer.run.is_some()) {
            control.bearers.get_mut(name).into_iter().for_each(|bearer| bearer.run = None);
            control.contacts.sweep();
        }
        if let Some(life) = control.lives.get_mut(name) {
            (life.announcement, life.agreed, life.too_few_since) = (None, None, None);
        }
        control.unreviewed_bearers.insert(name.clone());
    }

    /// Ends a run against our will. Another is tried after a wait.
    pub(crate) fn fail(&mut self, name: &Name, why: impl ToString) {
        self.end_run(name);
        if let Some(life) = self.control.lives.get_mut(name) {
            life.retry_at = life.backoff.fail(self.control.settings.retry, self.now);
            life.failure = Some(why.to_string());
        }
    }
}
