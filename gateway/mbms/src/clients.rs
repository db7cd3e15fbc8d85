//! Where clients are, and what they listen to.

use std::collections::{BTreeMap, BTreeSet};

use floorcast_core::bearer::{Location, Report, Reporting, Tidings};
use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Error, Stamp};
use serde::{Deserialize, Serialize};

use crate::bearers::Bearer;
use crate::{Desk, Output, Plan};

const MOST_CLIENTS: usize = 1_000_000;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Client {
    pub location: Option<Location>,
    pub located_at: Option<Stamp>,
    /// By bearer, the start of the run that it listens to.
    pub listening: BTreeMap<Name, Stamp>,
    pub reporting: Option<Reporting>,
    /// It has been asked for its location, and has not answered.
    pub is_asked: bool,
}

impl Record for Client {
    const TABLE: &'static str = "mbms_client";
}

impl Client {
    pub fn listens_to(&self, name: &Name, bearer: &Bearer) -> bool {
        bearer.run.is_some_and(|run| self.listening.get(name) == Some(&run.since))
    }

    pub fn is_within(&self, plan: &Plan) -> bool {
        self.location.as_ref().is_some_and(|location| plan.covers(location))
    }
}

impl<P: Plane> Desk<'_, P> {
    /// Takes what a client has said by SIP. A TMGI that is not on the air is passed over.
    pub fn handle_report(&mut self, user: &Uri, report: Report) -> Result<(), Error> {
        match report {
            Report::Registered => {
                self.control.contacts.set_registered(user, true);
                Ok(())
            }
            Report::Reset => {
                self.control.contacts.set_registered(user, false);
                self.edit(user, |client| client.listening.clear())
            }
            Report::Location(location) => self.set_location(user, Some(location)),
            Report::Listening(tmgis, is_listening) => {
                let is_named = |(_, bearer): &(_, &Bearer)| {
                    bearer.run.is_some_and(|run| tmgis.iter().any(|own| own.may_be(&run.tmgi)))
                };
                let named = self.control.bearers.iter().filter(is_named);
                let names: Vec<Name> = named.map(|(name, _)| name.clone()).collect();
                names.iter().try_for_each(|name| self.set_listening(user, name, is_listening))
            }
        }
    }

    /// Says where a client is, or that nobody knows. It no longer listens to a bearer that it has
    /// left behind.
    pub fn set_location(&mut self, user: &Uri, location: Option<Location>) -> Result<(), Error> {
        if location.as_ref().is_some_and(|own| own.area.is_none() && own.cell.is_none()) {
            return Err(Error::invalid("area", "a location needs an `area`, a `cell` or both"));
        }
        let is_outside = |plan: &Plan| {
            let tells = |own: &&Location| own.area.is_some() || !plan.cells.is_empty();
            location.as_ref().filter(tells).is_some_and(|own| !plan.covers(own))
        };
        let left = self.control.bearers.iter().filter(|(_, bearer)| is_outside(&bearer.plan));
        let (left, now): (BTreeSet<Name>, _) = (left.map(|own| own.0.clone()).collect(), self.now);
        self.edit(user, |client| {
            client.listening.retain(|name, _| !left.contains(name));
            (client.located_at, client.is_asked) = (location.as_ref().map(|_| now), false);
            client.location = location;
        })
    }

    /// Says whether a client receives a bearer. That holds until the bearer stops.
    pub fn set_listening(&mut self, user: &Uri, name: &Name, listens: bool) -> Result<(), Error> {
        match self.control.bearer(name)?.run {
            _ if !listens => self.edit(user, |client| _ = client.listening.remove(name)),
            Some(run) => self.edit(user, |own| _ = own.listening.insert(name.clone(), run.since)),
            None => Err(Error::Conflict(format!("bearer `{name}` is not on the air"))),
        }
    }

    /// Gives a client its own rules for reporting, or the usual ones.
    pub fn set_reporting(&mut self, user: &Uri, reporting: Option<Reporting>) -> Result<(), Error> {
        self.edit(user, |client| client.reporting = reporting)
    }

    /// Asks a client where it is.
    pub fn request_location(&mut self, user: &Uri) -> Result<(), Error> {
        self.edit(user, |client| client.is_asked = true)?;
        self.control.outputs.push_back(Output::Tell(user.clone(), Tidings::Locate));
        Ok(())
    }

    /// Drops all that is stored of a client.
    pub fn forget_client(&mut self, user: &Uri) -> Result<(), Error> {
        self.edit(user, |client| *client = Client::default())
    }

    /// The client's legs are reviewed at once, so one that stops listening waits behind nobody.
    fn edit(&mut self, user: &Uri, change: impl FnOnce(&mut Client)) -> Result<(), Error> {
        let control = &mut *self.control;
        let before = control.clients.get(user);
        let mut client = before.cloned().unwrap_or_default();
        change(&mut client);
        client.listening.retain(|name, since| {
            control.bearers.get(name).and_then(|own| own.run).is_some_and(|run| run.since == *since)
        });
        if client == Client::default() {
            control.clients.remove(user);
        } else if before.is_none() && control.clients.iter().len() >= MOST_CLIENTS {
            return Err(Error::limit("mbms_clients", MOST_CLIENTS));
        } else if before != Some(&client) {
            control.clients.insert(user.clone(), client);
        }
        control.contacts.touch(user);
        control.contacts.legs_of(user).iter().for_each(|leg| self.review_leg(leg));
        Ok(())
    }
}
