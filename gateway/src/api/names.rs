//! A path may give a user or a group by name or by ID. Before it is routed, each is put in the form
//! that its route takes. What already has that form always wins.

use axum::extract::{FromRequest, Request, State};
use axum::http::Method;
use axum::middleware::Next;
use axum::response::Response;
use floorcast_core::directory::Directory;
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Error, Id};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;

use super::calls::Answer;
use super::directory::LARGEST_LIST;
use super::extract::{Body, File, LARGEST_BODY};
use crate::engine::Engine;
use crate::import::cell::visible_name;

/// What a route takes at one place in its path.
#[derive(Debug, Clone, Copy)]
enum Form {
    UserName,
    GroupName,
    UserId,
}

pub async fn resolve(
    State(engine): State<Engine>,
    mut request: Request,
    next: Next,
) -> Answer<Response> {
    let parts: Vec<&str> = request.uri().path().split('/').collect();
    let may_create = request.method() == Method::PUT && parts.len() == 4;
    let doubtful = |&(at, form): &(usize, Form)| {
        let text = percent_decode_str(parts[at]).decode_utf8().ok()?.into_owned();
        let is_other = text.parse::<Uri>().is_ok() != matches!(form, Form::UserId);
        (is_other || visible_name(&text) != text).then_some((at, form, text))
    };
    let doubtful: Vec<_> = forms(&parts).iter().filter_map(doubtful).collect();
    if !doubtful.is_empty() {
        let mut parts: Vec<String> = parts.into_iter().map(str::to_owned).collect();
        let mut id = None;
        if may_create {
            (request, id) = match doubtful[0].1 {
                Form::GroupName => id_in_body::<LARGEST_LIST>(request).await?,
                _ => id_in_body::<LARGEST_BODY>(request).await?,
            };
        }
        let path = engine.consult(move |node| {
            let directory = node.exchange.directory();
            for (at, form, text) in doubtful {
                let own = if may_create {
                    name_to_put(directory, form, &text, id.as_ref())
                } else {
                    convert(directory, form, &text)?
                };
                parts[at] = utf8_percent_encode(&own, NON_ALPHANUMERIC).to_string();
            }
            Ok::<_, Error>(parts.join("/"))
        });
        let query = request.uri().query().map(|own| format!("?{own}")).unwrap_or_default();
        if let Ok(target) = (path.await?? + &query).parse() {
            *request.uri_mut() = target;
        }
    }
    Ok(next.run(request).await)
}

fn forms(parts: &[&str]) -> &'static [(usize, Form)] {
    match parts {
        ["", "v1", "users", _] => &[(3, Form::UserName)],
        ["", "v1", "users", _, "affiliations", _] => &[(3, Form::UserName), (5, Form::GroupName)],
        ["", "v1", "groups", _, "members", _] => &[(3, Form::GroupName), (5, Form::UserId)],
        ["", "v1", "groups", _, "alerts", _] => &[(3, Form::GroupName), (5, Form::UserName)],
        ["", "v1", "groups", _, ..] => &[(3, Form::GroupName)],
        ["", "v1", "mbms", "clients", _, ..] => &[(4, Form::UserId)],
        _ => &[],
    }
}

/// The request as it was, and its body's `id`. A body that is wrong is left for the route to refuse.
async fn id_in_body<const MOST: usize>(request: Request) -> Answer<(Request, Option<Id>)> {
    #[derive(Deserialize)]
    struct Entry {
        id: Id,
    }
    let (head, body) = request.into_parts();
    let File(bytes) = File::<MOST>::from_request(Request::new(body), &()).await?;
    let entry = Body::<Entry, MOST>::from_request(Request::new(bytes.clone().into()), &()).await;
    Ok((Request::from_parts(head, bytes.into()), entry.ok().map(|own| own.0.id)))
}

/// The ID of the user or the group that has this name.
fn id_of<'a>(directory: &'a Directory, form: Form, name: &str) -> Option<&'a Id> {
    let name = name.parse::<Name>().ok()?;
    match form {
        Form::GroupName => directory.group_settings(&name).map(|own| &own.id),
        Form::UserName | Form::UserId => directory.user(&name).map(|own| &own.id),
    }
}

/// A new entry's name may look like another's ID or alias, and must not replace that one. So an ID
/// finds an entry only if the body has that entry's own.
fn name_to_put(directory: &Directory, form: Form, text: &str, id: Option<&Id>) -> String {
    let is_meant = |name: &String| name == text || id_of(directory, form, name) == id;
    let found = convert(directory, form, text).ok().filter(is_meant);
    let visible = || Some(visible_name(text)).filter(|own| own.parse::<Name>().is_ok());
    found.or_else(visible).unwrap_or_else(|| text.into())
}

fn convert(directory: &Directory, form: Form, text: &str) -> Result<String, Error> {
    let (visible, id) = (visible_name(text), text.parse::<Id>().ok());
    let named =
        [text, &visible].into_iter().find_map(|own| Some((own, id_of(directory, form, own)?)));
    let found = match (form, named) {
        (Form::UserId, _) if id.is_some() => Some(text),
        (Form::UserId, _) => named.map(|(_, id)| id.uri().as_str()),
        (_, Some((name, _))) => Some(name),
        (Form::UserName, None) => id.and_then(|id| directory.user_named_by(&id)).map(Name::as_str),
        (Form::GroupName, None) => {
            id.and_then(|id| directory.group_named_by(&id)).map(Name::as_str)
        }
    };
    let what = if matches!(form, Form::GroupName) { "group" } else { "user" };
    found.map(str::to_owned).ok_or_else(|| Error::NotFound { what, name: text.into() })
}
