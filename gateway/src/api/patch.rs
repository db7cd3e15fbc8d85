//! PATCH: some fields of a user, a group or a member. Reading the entry and changing it are one
//! step, so two changes to different fields both hold.

use std::borrow::Cow;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::directory::Member;
use floorcast_core::value::Name;
use floorcast_core::{Error, Id};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::calls::Answer;
use super::directory::{GroupView, LARGEST_LIST, UserView, edit_group, edit_user, missing};
use super::extract::{Body, Path};
use super::rendered::Rendered;
use super::{Problem, members};
use crate::engine::Engine;
use crate::import::patch::{Invalid, Patch};
use crate::import::{Differences, Kind, edit};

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
    let change = edit_user(engine, name, move |directory, name| {
        directory.user(name).ok_or_else(|| missing("user", name))?;
        let user = edit::user(directory, name, &patch, true, &mut Differences::default())?;
        if user.as_ref().is_some_and(|user| edit::loses_password(directory, name, user)) {
            let why = "it holds only for the present SIP identity; give it again, or an empty one";
            return Err(Error::invalid("password", why).into());
        }
        Ok(user)
    });
    Ok(change.await?.1)
}

pub async fn group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(MergePatch(fields)): Body<MergePatch, LARGEST_LIST>,
) -> Answer<Rendered<GroupView>> {
    let change = edit_group(engine, name, move |directory, name| {
        let patch = Patch::of_json(Kind::Groups, fields)?;
        directory.group_settings(name).ok_or_else(|| missing("group", name))?;
        Ok(edit::group(directory, name, patch, true, &mut Differences::default())?)
    });
    Ok(change.await?.1)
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
    let change = engine.edit(move |draft| {
        let member: Member = patch.apply(Some(members::find(draft, &name, &user)?))?;
        draft.put_member(&name, member.clone())?;
        Ok(Json(member))
    });
    change.await?
}
