//! PATCH: some fields of a user, a group or a member. Reading the entry and changing it are one
//! step, so two changes to different fields both hold.

use std::borrow::Cow;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::directory::{Batch, Member};
use floorcast_core::value::Name;
use floorcast_core::{Error, Id};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::calls::Answer;
use super::directory::{GroupView, UserView, missing, view_group, view_user};
use super::extract::{Body, Path};
use super::{Problem, members};
use crate::engine::Engine;
use crate::import::patch::{Invalid, Patch};
use crate::import::{Differences, Kind, LARGEST_FILE, edit};

#[derive(Debug, Deserialize)]
pub struct MergePatch(Map<String, Value>);

impl JsonSchema for MergePatch {
    fn schema_name() -> Cow<'static, str> {
        "MergePatch".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "object",
            "description": "Any of the fields that PUT takes (RFC 7396). Null is the default.",
        })
    }
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        let problem = Self::new(StatusCode::UNPROCESSABLE_ENTITY, &invalid);
        if invalid.field.is_empty() { problem } else { problem.in_field(invalid.field) }
    }
}

pub async fn user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(MergePatch(fields)): Body<MergePatch>,
) -> Answer<Json<UserView>> {
    let patch = Patch::of_json(Kind::Users, fields)?;
    let change = engine.change(move |node| {
        let directory = node.exchange.directory();
        directory.user(&name).ok_or_else(|| missing("user", &name))?;
        if let Some(user) = edit::user(directory, &name, &patch, true, &mut Differences::default())?
        {
            if edit::loses_password(directory, &name, &user) {
                let why =
                    "it holds only for the present SIP identity; give it again, or an empty one";
                return Err(Error::invalid("password", why).into());
            }
            let batch = Batch { users: vec![(name.clone(), Some(user))], ..Batch::default() };
            node.exchange.provision(batch).map_err(|fault| fault.error)?;
        }
        Ok(Json(view_user(&node.exchange, &name)?))
    });
    change.await?
}

pub async fn group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(MergePatch(fields)): Body<MergePatch, LARGEST_FILE>,
) -> Answer<Json<GroupView>> {
    let patch = Patch::of_json(Kind::Groups, fields)?;
    let change = engine.change(move |node| {
        let directory = node.exchange.directory();
        directory.group(&name).ok_or_else(|| missing("group", &name))?;
        if let Some(group) =
            edit::group(directory, &name, patch, true, &mut Differences::default())?
        {
            let batch = Batch { groups: vec![(name.clone(), Some(group))], ..Batch::default() };
            node.exchange.provision(batch).map_err(|fault| fault.error)?;
        }
        Ok(Json(view_group(&node.exchange, &name)?))
    });
    change.await?
}

pub async fn member(
    State(engine): State<Engine>,
    Path((name, user)): Path<(Name, Id)>,
    Body(MergePatch(fields)): Body<MergePatch>,
) -> Answer<Json<Member>> {
    let patch = Patch::of_json(Kind::Members, fields)?;
    if patch.id("user")?.is_some_and(|given| given != user) {
        return Err(Error::invalid("user", format!("the path names {user}")).into());
    }
    let change = members::edit(engine, name, move |members| {
        let place = members::place(members, &user)?;
        let member = patch.apply(Some(&members[place]));
        Ok(member.inspect(|member| members[place] = member.clone()))
    });
    Ok(Json(change.await??))
}
