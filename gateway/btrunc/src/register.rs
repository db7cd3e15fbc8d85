//! What an HSS would say of users and groups.

use std::collections::BTreeMap;
use std::net::IpAddr;

use floorcast_core::exchange::Format;
use floorcast_core::floor::Level;
use floorcast_core::ledger::{Record, Table};
use floorcast_core::plane::Plane;
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Error, Id, Put};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Desk, Tcf, of, syntax, tags};

const MOST_USERS: usize = 100_000;
const MOST_GROUPS: usize = 10_000;

/// A user, by number (UDN).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "BtruncUser")]
#[serde(default, deny_unknown_fields, expecting = "an object that describes a user")]
pub struct User {
    /// Its home core, if that is not this one.
    pub home: Option<Name>,
    /// The other core that serves it now.
    pub visiting: Option<Name>,
    /// This core serves it now.
    pub attached: bool,
    /// The MCPTT ID that it goes by in calls here.
    pub id: Option<Id>,
}

/// A group, by number (GDN).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "BtruncGroup")]
#[serde(deny_unknown_fields, expecting = "an object that describes a group")]
pub struct Group {
    /// Its call on the switchboard, if it has members here.
    pub call: Option<Name>,
    /// Its controlling core, if that is not this one.
    pub controller: Option<Name>,
    /// At the controlling core: the others that serve members.
    #[serde(default)]
    pub cores: BTreeMap<Name, Presence>,
    /// What its voice is coded in.
    #[serde(default = "wideband")]
    pub codec: Format,
    /// The media address for its trunks.
    pub via: Option<IpAddr>,
    /// At a visited core: this one arbitrates while it has no trunk.
    #[serde(default)]
    pub local_fallback: bool,
}

/// A core's part in a group.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "BtruncPresence")]
#[serde(default, deny_unknown_fields, expecting = "an object that describes a core's part")]
pub struct Presence {
    /// The member whose arrival brought it in. The invitation goes through that one's home.
    pub user: Option<Name>,
    /// The highest priority that its users may ask for.
    pub priority: u8,
    /// The highest level.
    pub level: Level,
}

impl Record for User {
    const TABLE: &'static str = "btrunc_user";
}

impl Record for Group {
    const TABLE: &'static str = "btrunc_group";
}

fn wideband() -> Format {
    Format::new(96, "AMR-WB", 16_000)
}

pub(crate) fn missing(what: &'static str, name: impl ToString) -> Error {
    Error::NotFound { what, name: name.to_string() }
}

fn check_room<V: Record>(table: &Table<Name, V>, number: &Name, most: usize) -> Result<Put, Error> {
    syntax::number(number.as_str()).map_err(|why| Error::invalid("number", why))?;
    match table.get(number) {
        Some(_) => Ok(Put::Replaced),
        None if table.iter().len() < most => Ok(Put::Created),
        None => Err(Error::Conflict(format!("there are {most} already"))),
    }
}

impl Tcf {
    /// Adds a user, or replaces what is known of it.
    pub fn put_user(&mut self, number: &Name, user: User) -> Result<Put, Error> {
        let put = check_room(&self.users, number, MOST_USERS)?;
        self.settings.check_peer("home", user.home.as_ref())?;
        self.settings.check_peer("visiting", user.visiting.as_ref())?;
        if user.attached && user.visiting.is_some() {
            return Err(Error::invalid("visiting", "a user that is `attached` is not elsewhere"));
        }
        let holder = user.id.as_ref().and_then(|id| self.number_of_id.get(id));
        if let Some(other) = holder.filter(|&other| other != number) {
            return Err(Error::Conflict(format!("id: user `{other}` has it")));
        }
        _ = self.remove_user(number);
        self.number_of_id.extend(user.id.clone().map(|id| (id, number.clone())));
        self.users.insert(number.clone(), user);
        Ok(put)
    }

    /// Forgets a user.
    pub fn remove_user(&mut self, number: &Name) -> Result<(), Error> {
        let user = self.users.remove(number).ok_or_else(|| missing("user", number))?;
        user.id.inspect(|id| _ = self.number_of_id.remove(id));
        Ok(())
    }

    /// The number of whoever has an MCPTT ID; by default what stands before its `@`.
    pub(crate) fn number_of(&self, uri: &str) -> Option<Name> {
        let id: Id = uri.parse().ok()?;
        self.number_of_id.get(&id).cloned().or_else(|| syntax::number(id.user()).ok())
    }

    pub(crate) fn uri_of(&self, number: &Name) -> Uri {
        let id = self.users.get(number).and_then(|user| user.id.clone());
        id.map_or_else(|| format!("tel:{number}").parse().expect("a number is plain"), Uri::from)
    }

    pub(crate) fn home_of(&self, number: &Name) -> Option<&Name> {
        self.users.get(number)?.home.as_ref()
    }

    fn check_group(&self, number: &Name, group: &Group) -> Result<(), Error> {
        self.settings.check_peer("controller", group.controller.as_ref())?;
        group.cores.keys().try_for_each(|core| self.settings.check_peer("cores", Some(core)))?;
        let Format { number: payload_type, name, parameters, .. } = &group.codec;
        if !matches!(payload_type, 0..64 | 96..128)
            || syntax::number(name).is_err()
            || parameters.contains(char::is_control)
        {
            return Err(Error::invalid("codec", "it cannot be written in SDP"));
        }
        if group.controller.is_some() && !group.cores.is_empty() {
            return Err(Error::invalid("cores", "only the controlling core has them"));
        }
        let Some(call) = &group.call else { return Ok(()) };
        if group.controller.is_some() && call.as_str().contains(':') {
            return Err(Error::invalid("call", "a call of the directory is arbitrated here"));
        }
        match self.group_of_call.get(call).filter(|&other| other != number) {
            Some(other) => Err(Error::Conflict(format!("call: group `{other}` has it"))),
            None => Ok(()),
        }
    }
}

impl<P: Plane> Desk<'_, P> {
    /// Adds a group, or replaces it. Its trunks go on unless more than `cores` has changed.
    pub fn put_group(&mut self, number: &Name, group: Group) -> Result<Put, Error> {
        let put = check_room(&self.tcf.groups, number, MOST_GROUPS)?;
        self.tcf.check_group(number, &group)?;
        if let Some(before) = self.tcf.groups.get(number).cloned() {
            if (Group { cores: group.cores.clone(), ..before.clone() }) == group {
                let gone = before.cores.keys().filter(|core| !group.cores.contains_key(*core));
                gone.for_each(|core| self.dismiss(number, core));
            } else {
                self.remove_group(number)?;
            }
        }
        self.tcf.group_of_call.extend(group.call.clone().map(|call| (call, number.clone())));
        self.tcf.groups.insert(number.clone(), group);
        tags(&self.tcf.trunks, &of(number)).iter().for_each(|tag| self.reseat(tag));
        self.tcf.unreviewed.insert(number.clone());
        self.work();
        Ok(put)
    }

    /// Ends a group's trunks. Its call goes on by itself.
    pub fn remove_group(&mut self, number: &Name) -> Result<(), Error> {
        let group = self.tcf.groups.get(number).cloned().ok_or_else(|| missing("group", number))?;
        group.cores.keys().for_each(|core| self.dismiss(number, core));
        tags(&self.tcf.trunks, &of(number)).iter().for_each(|tag| self.remove_trunk(tag));
        if let Some(call) = &group.call {
            self.tcf.group_of_call.remove(call);
            self.detach(call);
        }
        self.tcf.groups.remove(number);
        Ok(())
    }

    /// A core has members of a group, or with `None` no longer has: the HSS's Push-Profile-Request.
    pub fn set_core(
        &mut self,
        number: &Name,
        core: &Name,
        part: Option<Presence>,
    ) -> Result<(), Error> {
        let mut group =
            self.tcf.groups.get(number).cloned().ok_or_else(|| missing("group", number))?;
        match part {
            Some(part) => _ = group.cores.insert(core.clone(), part),
            None => _ = group.cores.remove(core).ok_or_else(|| missing("core", core))?,
        }
        self.put_group(number, group).map(drop)
    }
}
