//! The warning that a change is to something that the configuration file declares.

use std::collections::HashSet;

use axum::extract::{Request, State};
use axum::http::header;
use axum::middleware::Next;
use axum::response::Response;
use floorcast_core::directory::Owner;
use floorcast_core::value::Name;
use percent_encoding::percent_decode_str;

use super::patch::warning;
use crate::config::{Declared, Live};

const UNDONE: &str = "so a reload or a restart will undo this change; make it in the file too";
/// The most entries that an import's warning names.
const MOST_NAMED: usize = 10;

/// It goes in a `Warning` header, since the answer to a DELETE has no body.
pub async fn warn(State(config): State<Live>, request: Request, next: Next) -> Response {
    let changes = !request.method().is_safe();
    let what = changes.then(|| subject(request.uri().path(), &config.borrow().declared)).flatten();
    let mut response = next.run(request).await;
    let warning = what.filter(|_| response.status().is_success()).and_then(|what| {
        warning(&format!("the configuration file declares this {what}, {UNDONE}"))
    });
    response.headers_mut().extend(warning.map(|own| (header::WARNING, own)));
    response
}

/// What a path leads to, if the file declares that.
fn subject(path: &str, declared: &Declared) -> Option<&'static str> {
    fn has<T>(entries: &[(Name, T)], name: &str) -> bool {
        entries.iter().any(|(own, _)| own.as_str() == name)
    }
    let parts = path.strip_prefix("/v1/")?.split('/');
    let parts: Vec<_> = parts.map(|own| percent_decode_str(own).decode_utf8_lossy()).collect();
    let call = |name: &str| declared.calls.iter().find(|own| own.name.as_str() == name);
    match parts.iter().map(|own| &**own).collect::<Vec<_>>()[..] {
        ["users", name] => has(&declared.users, name).then_some("user"),
        ["groups", name] | ["groups", name, "members", _] => {
            has(&declared.groups, name).then_some("group")
        }
        ["calls", name] => call(name).map(|_| "call"),
        ["calls", name, "legs", leg] => has(&call(name)?.legs, leg).then_some("leg"),
        _ => None,
    }
}

/// The same warning for an import.
pub fn warning_of(changed: impl Iterator<Item = Owner>, declared: &Declared) -> Option<String> {
    let declared: HashSet<Owner> = declared.entries().collect();
    let mut all: Vec<_> =
        changed.filter(|own| declared.contains(own)).map(|own| own.to_string()).collect();
    if all.len() > MOST_NAMED {
        let rest = all.split_off(MOST_NAMED).len();
        all.push(format!("and {rest} more"));
    }
    (!all.is_empty())
        .then(|| format!("the configuration file declares {}, {UNDONE}", all.join(", ")))
}
