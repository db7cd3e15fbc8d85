//! A group's members, one at a time. Each change is one step, whoever else is changing the group.

use std::borrow::Cow;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::directory::{Directory, Member};
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Error, Id};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::calls::Answer;
use super::directory::{check_group, status};
use super::extract::{self, Body, Path, Query};
use super::page::{Page, page};
use crate::engine::Engine;

page!(MemberPage, members: Member, by Uri);

/// A [`Member`] whose `user` may be left to the path.
#[derive(Debug, Deserialize)]
pub struct Membership(Map<String, Value>);

impl JsonSchema for Membership {
    fn schema_name() -> Cow<'static, str> {
        "Membership".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = Member::json_schema(generator);
        schema.remove("required");
        schema
    }
}

pub fn find<'a>(directory: &'a Directory, group: &Name, user: &Id) -> Result<&'a Member, Error> {
    check_group(directory, group)?;
    let member = directory.member_with_id(group, user);
    member.ok_or_else(|| Error::NotFound { what: "member", name: user.to_string() })
}

/// In the order of their IDs, so that a change between two pages skips nobody.
pub async fn list(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Query(page): Query<Page>,
) -> Answer<Json<MemberPage>> {
    let list = engine.read(move |directory| {
        check_group(directory, &name)?;
        let members = directory.members(&name, None);
        let mut rest: Vec<_> =
            members.filter(|own| *own.user.uri().as_str() > *page.after).collect();
        if rest.len() > page.size() {
            rest.select_nth_unstable_by_key(page.size(), |own| own.user.uri());
            rest.truncate(page.size() + 1);
        }
        rest.sort_unstable_by_key(|own| own.user.uri());
        Ok::<_, Error>(page.take(rest.into_iter().cloned(), |own| own.user.uri()))
    });
    let (members, next) = list.await??;
    Ok(Json(MemberPage { members, next }))
}

pub async fn get(
    State(engine): State<Engine>,
    Path((name, user)): Path<(Name, Id)>,
) -> Answer<Json<Member>> {
    let look = engine.consult(move |node| find(node.exchange.directory(), &name, &user).cloned());
    Ok(Json(look.await??))
}

pub async fn put(
    State(engine): State<Engine>,
    Path((name, user)): Path<(Name, Id)>,
    Body(Membership(mut fields)): Body<Membership>,
) -> Answer<(StatusCode, Json<Member>)> {
    fields.entry("user").or_insert(user.to_string().into());
    let member: Member = extract::read(Value::Object(fields))?;
    if member.user != user {
        return Err(Error::invalid("user", format!("the path names {user}")).into());
    }
    let answer = Json(member.clone());
    Ok((status(engine.edit(move |draft| draft.put_member(&name, member)).await??), answer))
}

pub async fn delete(
    State(engine): State<Engine>,
    Path((name, user)): Path<(Name, Id)>,
) -> Answer<StatusCode> {
    engine.edit(move |draft| draft.remove_member(&name, &user)).await??;
    Ok(StatusCode::NO_CONTENT)
}
