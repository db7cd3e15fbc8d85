//! A path may give a user or a group by name or by ID. Before it is routed, each is put in the form
//! that its route takes. What already has that form always wins.

use axum::extract::{Request, State};
use axum::http::Method;
use axum::middleware::Next;
use axum::response::Response;
use floorcast_core::directory::Directory;
use floorcast_core::value::{Name, Uri};
use floorcast_core::{Error, Id};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::calls::Answer;
use crate::engine::Engine;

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
        (text.parse::<Uri>().is_ok() != matches!(form, Form::UserId)).then_some((at, form, text))
    };
    let doubtful: Vec<_> = forms(&parts).iter().filter_map(doubtful).collect();
    if !doubtful.is_empty() {
        let mut parts: Vec<String> = parts.into_iter().map(str::to_owned).collect();
        let path = engine.consult(move |node| {
            for (at, form, text) in doubtful {
                match convert(node.exchange.directory(), form, &text) {
                    Ok(own) => parts[at] = utf8_percent_encode(&own, NON_ALPHANUMERIC).to_string(),
                    Err(_) if may_create => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(parts.join("/"))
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

fn convert(directory: &Directory, form: Form, text: &str) -> Result<String, Error> {
    let (name, id) = (text.parse::<Name>().ok(), text.parse::<Id>().ok());
    let user = name.as_ref().and_then(|name| directory.user(name));
    let is_group = name.is_some_and(|name| directory.group_settings(&name).is_some());
    let found = match form {
        Form::UserName if user.is_some() => Some(text),
        Form::GroupName if is_group => Some(text),
        Form::UserName => id.and_then(|id| directory.user_named_by(&id)).map(Name::as_str),
        Form::GroupName => id.and_then(|id| directory.group_named_by(&id)).map(Name::as_str),
        Form::UserId => user.map(|user| user.id.uri().as_str()),
    };
    let what = if matches!(form, Form::GroupName) { "group" } else { "user" };
    found.map(str::to_owned).ok_or_else(|| Error::NotFound { what, name: text.into() })
}
