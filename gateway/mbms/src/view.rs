//! The state as the API shows it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Bound;

use floorcast_core::bearer::{Announcement, Location, Reporting, Tmgi};
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Error, Stamp};
use schemars::JsonSchema;
use serde::Serialize;

use crate::bearers::Bearer;
use crate::{Control, Peer, Plan};

/// The Diameter links, and how much is held.
#[derive(Debug, Serialize, JsonSchema)]
pub struct MbmsStatus {
    /// The BM-SC, if one is configured.
    pub bmsc: Option<Peer>,
    /// The PCRF, if one is configured.
    pub pcrf: Option<Peer>,
    bearers: usize,
    on_air: usize,
    tmgis: usize,
    clients: usize,
    rx_sessions: usize,
}

/// A managed bearer: its settings, and how it is doing.
#[derive(Debug, Serialize, JsonSchema)]
pub struct ManagedBearer {
    /// Its name.
    pub name: Name,
    settings: Plan,
    /// `idle`, `starting`, `on_air` or `suspended`.
    state: &'static str,
    failure: Option<String>,
    tmgi: Option<Tmgi>,
    tunnel: Option<SocketAddr>,
    /// The most legs of one call that it could serve.
    audience: usize,
    listening: usize,
    calls: Vec<Name>,
}

/// A client in brief.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Whereabouts {
    /// Its MCPTT ID.
    pub id: Uri,
    location: Option<Location>,
    located_ms: Option<Stamp>,
}

/// What a client has said, and what it is to know.
#[derive(Debug, Serialize, JsonSchema)]
pub struct ClientView {
    #[serde(flatten)]
    whereabouts: Whereabouts,
    location_requested: bool,
    reporting: Option<Reporting>,
    listening: Vec<Name>,
    announcements: BTreeMap<Name, Announcement>,
}

/// A leg's Rx session.
#[derive(Debug, Serialize, JsonSchema)]
pub struct RxSession {
    authorised: bool,
    priority: Option<u8>,
    failure: Option<String>,
}

impl Control {
    /// The links, and how much is held.
    pub fn status(&self) -> MbmsStatus {
        MbmsStatus {
            bmsc: self.settings.has_bmsc.then(|| self.leases.peer.clone()),
            pcrf: self.settings.rx.as_ref().map(|_| self.sessions.peer.clone()),
            bearers: self.lives.len(),
            on_air: self.bearer_states().filter(|&state| state == "on_air").count(),
            tmgis: self.leases.table.iter().len(),
            clients: self.clients.iter().len(),
            rx_sessions: self.sessions.table.iter().len(),
        }
    }

    /// The state of each bearer.
    pub fn bearer_states(&self) -> impl Iterator<Item = &'static str> {
        self.lives.keys().map(|name| self.state_of(name))
    }

    /// The bearers whose names sort after `after`, in that order.
    pub fn view_bearers(&self, after: &str) -> impl Iterator<Item = ManagedBearer> {
        let lives = self.lives.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        lives.filter_map(|(name, _)| self.view_bearer(name).ok())
    }

    /// One bearer.
    pub fn view_bearer(&self, name: &Name) -> Result<ManagedBearer, Error> {
        let (Bearer { plan, run, .. }, life) = (self.bearer(name)?, &self.lives[name]);
        Ok(ManagedBearer {
            name: name.clone(),
            settings: plan.clone(),
            state: self.state_of(name),
            failure: life.failure.clone(),
            tmgi: run.map(|run| run.tmgi),
            tunnel: run.and_then(|run| run.tunnel),
            audience: life.largest_crowd(),
            listening: life.audience.values().map(|crowd| crowd.listening.len()).sum(),
            calls: life.carried.keys().cloned().collect(),
        })
    }

    /// The clients of which something is stored, whose ids sort after `after`.
    pub fn clients(&self, after: &str) -> impl Iterator<Item = &Uri> {
        self.clients.after(after).map(|(user, _)| user)
    }

    /// A client in brief.
    pub fn view_location(&self, user: &Uri) -> Whereabouts {
        let client = self.clients.get(user);
        Whereabouts {
            id: user.clone(),
            location: client.and_then(|client| client.location.clone()),
            located_ms: client.and_then(|client| client.located_at),
        }
    }

    /// A client in full. Any id has an answer.
    pub fn view_client(&self, user: &Uri) -> ClientView {
        let client = self.clients.get(user).cloned().unwrap_or_default();
        let listening = self.bearers.iter().filter(|(name, own)| client.listens_to(name, own));
        let announcements = self.announcements_for(user);
        ClientView {
            whereabouts: self.view_location(user),
            location_requested: client.is_asked,
            reporting: self.reporting_for(user),
            listening: listening.map(|(name, _)| name.clone()).collect(),
            announcements: announcements
                .map(|(name, _, own)| (name.clone(), Announcement::clone(own)))
                .collect(),
        }
    }

    /// A leg's Rx session.
    pub fn view_session(&self, call: &Name, leg: &Name) -> Result<RxSession, Error> {
        let wish = self.sessions.wishes.get(&(call.clone(), leg.clone()));
        let wish = wish.ok_or(Error::NotFound { what: "Rx session", name: leg.to_string() })?;
        let granted = self.sessions.table.get(&wish.session).and_then(|own| own.granted.as_ref());
        Ok(RxSession {
            authorised: granted.is_some() && granted == wish.needs.as_ref(),
            priority: granted.map(|granted| granted.priority),
            failure: wish.failure.clone(),
        })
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
