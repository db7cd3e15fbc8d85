//! The state as the API shows it.

use floorcast_core::Error;
use floorcast_core::value::{Name, Uri};
use serde_json::{Value, json};

use crate::Control;
use crate::bearers::Bearer;

impl Control {
    /// The links, and how much is held. A peer that is not configured is null.
    pub fn status(&self) -> Value {
        let running = self.bearers.iter().filter(|(name, _)| self.state_of(name) == "on_air");
        json!({
            "bmsc": self.settings.has_bmsc.then_some(&self.leases.peer),
            "pcrf": self.settings.rx.as_ref().map(|_| &self.sessions.peer),
            "bearers": self.lives.len(),
            "on_air": running.count(),
            "tmgis": self.leases.table.iter().len(),
            "clients": self.clients.iter().len(),
            "rx_sessions": self.sessions.table.iter().len(),
        })
    }

    /// Every bearer, in the order of their names.
    pub fn view_bearers(&self) -> Vec<Value> {
        self.lives.keys().filter_map(|name| self.view_bearer(name).ok()).collect()
    }

    /// One bearer: its settings, and how it is doing.
    pub fn view_bearer(&self, name: &Name) -> Result<Value, Error> {
        let (Bearer { plan, run, .. }, life) = (self.bearer(name)?, &self.lives[name]);
        let listening: usize = life.audience.values().map(|crowd| crowd.listening.len()).sum();
        Ok(json!({
            "name": name,
            "settings": plan,
            "state": self.state_of(name),
            "failure": life.failure,
            "tmgi": run.map(|run| run.tmgi),
            "tunnel": run.and_then(|run| run.tunnel),
            "audience": life.largest_crowd(),
            "listening": listening,
            "calls": life.carried.keys().collect::<Vec<_>>(),
        }))
    }

    /// The clients of which something is stored, whose ids sort after `after`.
    pub fn clients(&self, after: &str) -> impl Iterator<Item = &Uri> {
        self.clients.after(after).map(|(user, _)| user)
    }

    /// A client in brief.
    pub fn view_location(&self, user: &Uri) -> Value {
        let client = self.clients.get(user);
        json!({
            "id": user,
            "location": client.map(|client| &client.location),
            "located_ms": client.map(|client| client.located_at),
        })
    }

    /// What a client has said, and what it is to know. Any id has an answer.
    pub fn view_client(&self, user: &Uri) -> Value {
        let client = self.clients.get(user).cloned().unwrap_or_default();
        let listening = self.bearers.iter().filter(|(name, own)| client.listens_to(name, own));
        let announcements = self.announcements_for(user).map(|(name, _, own)| (name, own));
        json!({
            "id": user,
            "location": client.location,
            "located_ms": client.located_at,
            "location_requested": client.is_asked,
            "reporting": self.reporting_for(user),
            "listening": listening.map(|(name, _)| name).collect::<Vec<_>>(),
            "announcements": announcements.collect::<std::collections::BTreeMap<_, _>>(),
        })
    }

    /// A leg's Rx session.
    pub fn view_session(&self, call: &Name, leg: &Name) -> Result<Value, Error> {
        let wish = self.sessions.wishes.get(&(call.clone(), leg.clone()));
        let wish = wish.ok_or(Error::NotFound { what: "Rx session", name: leg.to_string() })?;
        let granted = self.sessions.table.get(&wish.session).and_then(|own| own.granted.as_ref());
        Ok(json!({
            "authorised": granted.is_some() && granted == wish.needs.as_ref(),
            "priority": granted.map(|granted| granted.priority),
            "failure": wish.failure,
        }))
    }

    pub(crate) fn bearer(&self, name: &Name) -> Result<&Bearer, Error> {
        self.bearers
            .get(name)
            .ok_or_else(|| Error::NotFound { what: "bearer", name: name.to_string() })
    }

    fn state_of(&self, name: &Name) -> &'static str {
        let Some((bearer, life)) = self.bearers.get(name).zip(self.lives.get(name)) else {
            return "idle";
        };
        match bearer.run {
            Some(_) if life.is_suspended => "suspended",
            Some(_) => "on_air",
            None if life.largest_crowd() >= bearer.plan.start_at.get() as usize => "starting",
            None => "idle",
        }
    }
}
