//! Users and groups.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::directory::{Batch, Directory, Draft, Group, Model, User};
use floorcast_core::exchange::Affiliated;
use floorcast_core::floor::Level;
use floorcast_core::value::Name;
use floorcast_core::{Error, Id};
use schemars::JsonSchema;
use serde::Serialize;

use super::calls::Answer;
use super::extract::{Body, Path, Query};
use super::page::{Page, page};
use super::rendered::Rendered;
use crate::editing::apart;
use crate::engine::Engine;
use crate::node::Node;

/// Room for a group of 100,000.
pub const LARGEST_LIST: usize = 16 << 20;
/// The groups whose levels the arbiter looks up before it looks for floor messages again.
const LEVELS_AT_ONCE: usize = 64;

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

pub fn check_group(directory: &Directory, name: &Name) -> Result<(), Error> {
    directory.group_settings(name).map(drop).ok_or_else(|| missing("group", name))
}

fn view_user(
    directory: &Directory,
    affiliated: &Affiliated,
    name: &Name,
) -> Result<UserView, Error> {
    Ok(UserView {
        name: name.clone(),
        user: directory.user(name).ok_or_else(|| missing("user", name))?.clone(),
        has_password: directory.digest(name).is_some(),
        affiliated: affiliated.groups_of(name).into(),
    })
}

/// Shows a group as `edited` has it, or else as it now is.
async fn view_group(
    engine: Engine,
    name: Name,
    edited: Option<Directory>,
) -> Answer<Rendered<GroupView>> {
    let look = engine.consult(move |Node { exchange, .. }| {
        let directory = exchange.directory();
        let serving = directory.serving(&name);
        let (level, raised_by) = exchange.condition(serving);
        let alerts = exchange.alerts().filter(|(_, group, _)| directory.serving(group) == serving);
        let alarms = (level, raised_by.cloned(), alerts.map(|(user, ..)| user.clone()).collect());
        (edited.unwrap_or_else(|| directory.clone()), exchange.affiliations().clone(), alarms, name)
    });
    let (directory, affiliated, (level, raised_by, alerts), name) = look.await?;
    let view = apart(move || {
        let mut group = directory.copy_group(&name).ok_or_else(|| missing("group", &name))?;
        let (priority, security_level) = directory.grades(&name);
        let grade = |grade: u8| Some(floorcast_core::value::Bounded::clamped(grade.into()));
        (group.priority, group.security_level) = (grade(priority), grade(security_level));
        let members = group.members.iter().map(|member| &member.user);
        Ok(Rendered::from(GroupView {
            regrouped_into: Some(directory.serving(&name)).filter(|&own| *own != name).cloned(),
            level,
            raised_by,
            alerts,
            affiliated: affiliated.users_of(&directory, &name).into_iter().collect(),
            unknown_members: members
                .filter(|id| directory.user_named_by(id).is_none())
                .cloned()
                .collect(),
            group,
            name,
        }))
    });
    view.await?
}

pub fn status(is_new: bool) -> StatusCode {
    if is_new { StatusCode::CREATED } else { StatusCode::OK }
}

fn apply(draft: &mut Draft, batch: Batch) -> Answer<()> {
    Ok(draft.apply(batch).map_err(|fault| fault.error)?)
}

async fn provision(engine: Engine, batch: Batch) -> Answer<StatusCode> {
    engine.edit(|draft| apply(draft, batch)).await?.map(|()| StatusCode::NO_CONTENT)
}

/// Puts the user that `make` gives, if it gives one, and shows the outcome.
pub async fn edit_user(
    engine: Engine,
    name: Name,
    make: impl FnOnce(&Directory, &Name) -> Answer<Option<User>> + Send + 'static,
) -> Answer<(StatusCode, Json<UserView>)> {
    let edit = engine.edit(move |draft| -> Answer<_> {
        let is_new = draft.user(&name).is_none();
        let users = Vec::from_iter(make(draft, &name)?.map(|user| (name.clone(), Some(user))));
        apply(draft, Batch { users, ..Batch::default() })?;
        Ok((is_new, view_user(draft, &Affiliated::default(), &name)?))
    });
    let (is_new, mut view) = edit.await??;
    let view = engine.consult(|node| {
        view.affiliated.extend(node.exchange.affiliations_of(&view.name).cloned());
        view
    });
    Ok((status(is_new), Json(view.await?)))
}

/// The same for a group.
pub async fn edit_group(
    engine: Engine,
    name: Name,
    make: impl FnOnce(&Directory, &Name) -> Answer<Option<Group>> + Send + 'static,
) -> Answer<(StatusCode, Rendered<GroupView>)> {
    let edit = engine.edit(move |draft| -> Answer<_> {
        let is_new = draft.group_settings(&name).is_none();
        let groups = Vec::from_iter(make(draft, &name)?.map(|group| (name.clone(), Some(group))));
        apply(draft, Batch { groups, ..Batch::default() })?;
        Ok((is_new, name, Directory::clone(draft)))
    });
    let (is_new, name, edited) = edit.await??;
    Ok((status(is_new), view_group(engine, name, Some(edited)).await?))
}

pub async fn list_users(
    State(engine): State<Engine>,
    Query(page): Query<Page>,
) -> Answer<Rendered<UserPage>> {
    let copies = |Node { exchange, .. }: &mut Node| {
        (exchange.directory().clone(), exchange.affiliations().clone())
    };
    let (directory, affiliated) = engine.consult(copies).await?;
    let list = apart(move || {
        let names = directory.users(&page.after);
        let views = names.filter_map(|(name, _)| view_user(&directory, &affiliated, name).ok());
        let (users, next) = page.take(views, |user| &user.name);
        UserPage { users, next }.into()
    });
    Ok(list.await?)
}

pub async fn get_user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<Json<UserView>> {
    let look = engine.consult(move |node| {
        view_user(node.exchange.directory(), node.exchange.affiliations(), &name)
    });
    Ok(Json(look.await??))
}

pub async fn put_user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(user): Body<User>,
) -> Answer<(StatusCode, Json<UserView>)> {
    edit_user(engine, name, |_, _| Ok(Some(user))).await
}

pub async fn delete_user(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<StatusCode> {
    provision(engine, Batch { users: vec![(name, None)], ..Batch::default() }).await
}

/// Members are left out, since a page of large groups would have no bound.
pub async fn list_groups(
    State(engine): State<Engine>,
    Query(page): Query<Page>,
) -> Answer<Json<GroupPage>> {
    let list = engine.read(move |directory| {
        let summaries = directory.group_names(&page.after).filter_map(|name| {
            let group = directory.group_settings(name)?;
            Some(GroupSummary {
                name: name.clone(),
                id: group.id.clone(),
                model: group.model,
                enabled: group.enabled,
                regroups: group.regroups.clone(),
                member_count: directory.member_count(name),
                level: Level::Normal,
            })
        });
        page.take(summaries, |own| &own.name)
    });
    let (mut groups, next) = list.await?;
    for slice in groups.chunks_mut(LEVELS_AT_ONCE) {
        let names = Vec::from_iter(slice.iter().map(|own| own.name.clone()));
        let levels = engine.consult(move |Node { exchange, .. }| {
            Vec::from_iter(
                names.iter().map(|name| exchange.condition(exchange.directory().serving(name)).0),
            )
        });
        slice.iter_mut().zip(levels.await?).for_each(|(own, level)| own.level = level);
    }
    Ok(Json(GroupPage { groups, next }))
}

pub async fn get_group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<Rendered<GroupView>> {
    view_group(engine, name, None).await
}

pub async fn put_group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(group): Body<Group, LARGEST_LIST>,
) -> Answer<(StatusCode, Rendered<GroupView>)> {
    edit_group(engine, name, |_, _| Ok(Some(group))).await
}

pub async fn delete_group(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
) -> Answer<StatusCode> {
    provision(engine, Batch { groups: vec![(name, None)], ..Batch::default() }).await
}
