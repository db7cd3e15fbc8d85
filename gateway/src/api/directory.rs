//! Users and groups.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::directory::{Batch, Group, Model, User};
use floorcast_core::exchange::Exchange;
use floorcast_core::floor::Level;
use floorcast_core::value::Name;
use floorcast_core::{Error, Id};
use floorcast_dataplane::DataPlane;
use schemars::JsonSchema;
use serde::Serialize;

use super::calls::Answer;
use super::extract::{Body, Path, Query};
use super::page::{Page, page};
use crate::engine::Engine;

/// Room for a group of 100,000.
const LARGEST_LIST: usize = 16 << 20;

#[derive(Debug, Serialize, JsonSchema)]
pub struct UserView {
    name: Name,
    #[serde(flatten)]
    user: User,
    has_password: bool,
    affiliated: Vec<Name>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct GroupView {
    name: Name,
    #[serde(flatten)]
    group: Group,
    /// The temporary group that it is in.
    regrouped_into: Option<Name>,
    level: Level,
    raised_by: Option<Name>,
    alerts: Vec<Name>,
    affiliated: Vec<Name>,
    /// Members for whom there is no user.
    unknown_members: Vec<Id>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct GroupSummary {
    name: Name,
    id: Id,
    model: Model,
    enabled: bool,
    regroups: Vec<Id>,
    member_count: usize,
    level: Level,
}

page!(UserPage, users: UserView);
page!(GroupPage, groups: GroupSummary);

pub fn missing(what: &'static str, name: &Name) -> Error {
    Error::NotFound { what, name: name.to_string() }
}

pub fn view_user(exchange: &Exchange<DataPlane>, name: &Name) -> Result<UserView, Error> {
    Ok(UserView {
        name: name.clone(),
        user: exchange.directory().user(name).ok_or_else(|| missing("user", name))?.clone(),
        has_password: exchange.directory().digest(name).is_some(),
        affiliated: exchange.affiliations_of(name).cloned().collect(),
    })
}

pub fn view_group(exchange: &Exchange<DataPlane>, name: &Name) -> Result<GroupView, Error> {
    let directory = exchange.directory();
    let mut group = directory.group(name).ok_or_else(|| missing("group", name))?.clone();
    let (priority, security_level) = directory.grades(name);
    let grade = |grade: u8| Some(floorcast_core::value::Bounded::clamped(grade.into()));
    (group.priority, group.security_level) = (grade(priority), grade(security_level));
    let serving = directory.serving(name);
    let (level, raised_by) = exchange.condition(serving);
    let alerts = exchange.alerts().filter(|(_, group, _)| directory.serving(group) == serving);
    let members = group.members.iter().map(|member| &member.user);
    Ok(GroupView {
        name: name.clone(),
        regrouped_into: Some(serving.clone()).filter(|serving| serving != name),
        level,
        raised_by: raised_by.cloned(),
        alerts: alerts.map(|(user, ..)| user.clone()).collect(),
        affiliated: exchange.affiliated(name).into_iter().collect(),
        unknown_members: members
            .filter(|id| directory.user_named_by(id).is_none())
            .cloned()
            .collect(),
        group,
    })
}

pub fn status(is_new: bool) -> StatusCode {
    if is_new { StatusCode::CREATED } else { StatusCode::OK }
}

async fn provision(engine: Engine, batch: Batch) -> Answer<StatusCode> {
    engine.change(|node| node.exchange.provision(batch)).await?.map_err(|fault| fault.error)?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn list_users(
    State(engine): State<Engine>,
    Query(page): Query<Page>,
) -> Answer<Json<UserPage>> {
    let (users, next) = (engine.consult(move |node| {
        let names = node.exchange.directory().users(&page.after);
        page.take(names.filter_map(|(name, _)| view_user(&node.exchange, name).ok()), |user| {
            &user.name
        })
    }))
    .await?;
    Ok(Json(UserPage { users, next }))
}

pub async fn get_user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<Json<UserView>> {
    Ok(Json(engine.consult(move |node| view_user(&node.exchange, &name)).await??))
}

pub async fn put_user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(user): Body<User>,
) -> Answer<(StatusCode, Json<UserView>)> {
    let put = engine.change(move |node| {
        let is_new = node.exchange.directory().user(&name).is_none();
        let batch = Batch { users: vec![(name.clone(), Some(user))], ..Batch::default() };
        node.exchange.provision(batch).map_err(|fault| fault.error)?;
        view_user(&node.exchange, &name).map(|view| (status(is_new), Json(view)))
    });
    Ok(put.await??)
}

pub async fn delete_user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<StatusCode> {
    provision(engine, Batch { users: vec![(name, None)], ..Batch::default() }).await
}

/// Members are left out, since a page of large groups would hold up the arbiter.
pub async fn list_groups(
    State(engine): State<Engine>,
    Query(page): Query<Page>,
) -> Answer<Json<GroupPage>> {
    let (groups, next) = (engine.consult(move |node| {
        let exchange = &node.exchange;
        let (groups, next) = page.take(exchange.directory().groups(&page.after), |(name, _)| *name);
        let summary = |(name, group): (&Name, &Group)| GroupSummary {
            name: name.clone(),
            id: group.id.clone(),
            model: group.model,
            enabled: group.enabled,
            regroups: group.regroups.clone(),
            member_count: group.members.len(),
            level: exchange.condition(exchange.directory().serving(name)).0,
        };
        (groups.into_iter().map(summary).collect::<Vec<_>>(), next)
    }))
    .await?;
    Ok(Json(GroupPage { groups, next }))
}

pub async fn get_group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<Json<GroupView>> {
    Ok(Json(engine.consult(move |node| view_group(&node.exchange, &name)).await??))
}

pub async fn put_group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(group): Body<Group, LARGEST_LIST>,
) -> Answer<(StatusCode, Json<GroupView>)> {
    let put = engine.change(move |node| {
        let is_new = node.exchange.directory().group(&name).is_none();
        let batch = Batch { groups: vec![(name.clone(), Some(group))], ..Batch::default() };
        node.exchange.provision(batch).map_err(|fault| fault.error)?;
        view_group(&node.exchange, &name).map(|view| (status(is_new), Json(view)))
    });
    Ok(put.await??)
}

pub async fn delete_group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<StatusCode> {
    provision(engine, Batch { groups: vec![(name, None)], ..Batch::default() }).await
}
