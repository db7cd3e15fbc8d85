//! Users, groups and short data as the API shows them.

use floorcast_core::Error;
use floorcast_core::value::Name;
use serde_json::{Value, json};

use crate::claim::Stage;
use crate::data::Datum;
use crate::register::missing;
use crate::{Group, Tcf, User, of, rows};

fn user((number, user): (&Name, &User)) -> Value {
    let mut view = json!(user);
    view["name"] = json!(number);
    view
}

fn datum((id, datum): (&String, &Datum)) -> Value {
    let state = match datum.outcome {
        None => "pending",
        Some(200) => "delivered",
        Some(_) => "failed",
    };
    json!({
        "name": id, "sender": datum.content.from, "to": datum.content.to, "text": datum.content.text,
        "sent": datum.is_sent, "received": datum.is_received, "group": datum.is_for_group,
        "state": state, "status": datum.outcome, "cores_reached": datum.taken,
    })
}

impl Tcf {
    /// One user.
    pub fn view_user(&self, number: &Name) -> Result<Value, Error> {
        Ok(user((number, self.users.get(number).ok_or_else(|| missing("user", number))?)))
    }

    /// The users whose numbers sort after `after`.
    pub fn view_users(&self, after: &str) -> impl Iterator<Item = Value> + use<'_> {
        self.users.after(after).map(user)
    }

    /// One group, with its trunks and with the users who talk or wait through them.
    pub fn view_group(&self, number: &Name) -> Result<Value, Error> {
        Ok(self.group(number, self.groups.get(number).ok_or_else(|| missing("group", number))?))
    }

    /// The groups whose numbers sort after `after`.
    pub fn view_groups(&self, after: &str) -> impl Iterator<Item = Value> + use<'_> {
        self.groups.after(after).map(|(number, group)| self.group(number, group))
    }

    /// One message.
    pub fn view_datum(&self, id: &str) -> Result<Value, Error> {
        Ok(datum((&id.into(), self.data.get(id).ok_or_else(|| missing("message", id))?)))
    }

    /// The messages from or for this core's users that came after the one with this id.
    pub fn view_data(&self, after: &str) -> impl Iterator<Item = Value> + use<'_> {
        self.data.after(after).filter(|(_, own)| own.is_sent || own.is_received).map(datum)
    }

    fn group(&self, number: &Name, group: &Group) -> Value {
        let mut trunks: Vec<_> = rows(&self.trunks, &of(number)).map(|(_, own)| own).collect();
        trunks.sort_by_key(|own| &own.core);
        let trunks = trunks.into_iter().map(|own| {
            json!({
                "core": own.core, "through": own.channel.peer, "state": own.phase,
                "online_call_id": own.number, "failure": own.failure,
            })
        });
        let claims = rows(&self.claims, &of(number)).filter(|(_, own)| own.stage != Stage::Idle);
        let mut view = json!(group);
        view["name"] = json!(number);
        view["trunks"] = trunks.collect();
        view["claims"] =
            claims.map(|(_, own)| json!({"user": own.user, "state": own.stage})).collect();
        view
    }
}
