//! PATCH: some fields of a user, a group or a member. Reading the entry and changing it are one
//! step, so two changes to different fields both hold.

use std::borrow::Cow;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use floorcast_core::directory::Member;
use floorcast_core::value::Name;
use floorcast_core::{Error, Id};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::sync::oneshot;

use super::calls::Answer;
use super::directory::{
    GroupView, LARGEST_LIST, UserView, check_group, edit_group, edit_user, missing,
};
use super::extract::{Body, Path};
use super::operation::{Operation, Output};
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

impl<T: Output> Output for (HeaderMap, T) {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

/// A header is ASCII, and this one's text is in quotes.
pub fn warning(text: &str) -> Option<HeaderValue> {
    const UNFIT: &AsciiSet = &CONTROLS.add(b'"').add(b'\\');
    format!("299 - \"{}\"", utf8_percent_encode(text, UNFIT)).try_into().ok()
}

pub async fn user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(MergePatch(fields)): Body<MergePatch>,
) -> Answer<(HeaderMap, Json<UserView>)> {
    let (patch, (warn, mut warned)) = (Patch::of_json(Kind::Users, fields)?, oneshot::channel());
    let change = edit_user(engine, name, move |directory, name| {
        let old = &directory.user(name).ok_or_else(|| missing("user", name))?.id;
        let user = edit::user(directory, name, &patch, true, &mut Differences::default())?;
        if user.as_ref().is_some_and(|user| user.id != *old) {
            _ = warn.send(edit::left_behind(directory, name, old));
        }
        Ok(user)
    });
    let view = change.await?.1;
    let value = warned.try_recv().ok().flatten().and_then(|text| warning(&text));
    Ok((value.into_iter().map(|own| (header::WARNING, own)).collect(), view))
}

pub async fn group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(MergePatch(fields)): Body<MergePatch, LARGEST_LIST>,
) -> Answer<Rendered<GroupView>> {
    let change = edit_group(engine, name, move |directory, name| {
        let patch = Patch::of_json(Kind::Groups, fields)?;
        check_group(directory, name)?;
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
