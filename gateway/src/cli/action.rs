//! A command as a row of the catalogue: its arguments, and the request that they make.

use anyhow::Result;
use clap::{Arg, ArgAction, ArgMatches, Args, Command};
use floorcast_client::{Access, Api};
use floorcast_core::value::Uri;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::view::{self, View};
use super::{Failure, fields};
use crate::import::Kind;

#[derive(Debug)]
pub struct Action {
    /// One word, or a noun and a verb.
    pub name: &'static str,
    about: &'static str,
    method: &'static str,
    /// Each `{name}` in it is an argument.
    path: &'static str,
    /// If there is a body: its fields that are arguments. The last may be optional, as in `leg?`.
    body: Option<&'static [&'static str]>,
    view: View,
    /// It refuses to replace what is there, unless it is told to.
    creates: bool,
    /// It changes some fields of one of these.
    patches: Option<Kind>,
    more: fn(Command) -> Command,
    pub run: fn(&Invocation) -> Result<()>,
}

pub struct Invocation<'a> {
    pub action: &'static Action,
    pub matches: &'a ArgMatches,
    pub api: Api,
}

impl Action {
    pub const fn new(
        name: &'static str,
        method: &'static str,
        path: &'static str,
        about: &'static str,
    ) -> Self {
        let (view, more, run) = (View::Record, std::convert::identity, request);
        Self {
            name,
            about,
            method,
            path,
            body: None,
            view,
            creates: false,
            patches: None,
            more,
            run,
        }
    }

    /// It has a body: these fields, and any others as `FIELD=VALUE`.
    pub const fn taking(self, fields: &'static [&'static str]) -> Self {
        Self { body: Some(fields), ..self }
    }

    pub const fn creating(self, fields: &'static [&'static str]) -> Self {
        Self { creates: true, ..self.taking(fields) }
    }

    pub const fn patching(self, kind: Kind) -> Self {
        Self { patches: Some(kind), ..self.taking(&[]) }
    }

    /// Whether an argument is one of the directory's users or groups, as B-TrunC's are not.
    fn is_entry(&self, argument: &str) -> bool {
        matches!(argument, "user" | "group" | "member") && !self.name.starts_with("btrunc")
    }

    pub const fn shown(self, view: View) -> Self {
        Self { view, ..self }
    }

    /// It has arguments of its own, and is more than one request.
    pub const fn special(
        self,
        more: fn(Command) -> Command,
        run: fn(&Invocation) -> Result<()>,
    ) -> Self {
        Self { more, run, ..self }
    }

    fn places(&self) -> impl Iterator<Item = &'static str> {
        self.path.split(['{', '}']).skip(1).step_by(2)
    }

    pub fn command(&self, name: &'static str) -> Command {
        let word = |name: &'static str| {
            let id = name.trim_end_matches('?');
            let parser = clap::builder::NonEmptyStringValueParser::new();
            Arg::new(id).value_name(id.to_uppercase()).required(id == name).value_parser(parser)
        };
        let named = self.places().map(|name| {
            let known_by = if self.is_entry(name) { "name or ID" } else { "name" };
            let is_client = name == "id" && self.name.starts_with("mbms");
            let help = format!("The {name}'s {known_by}");
            word(name).help(if is_client { "The user's name or ID".into() } else { help })
        });
        let given = self
            .body
            .into_iter()
            .flatten()
            .map(|name| word(name).help(format!("The field `{}`", name.trim_end_matches('?'))));
        let mut command = Command::new(name).args(named).args(given);
        if self.body.is_some() {
            command = command.args(fields::arguments());
        }
        if self.creates {
            command = command.arg(switch("replace", "If it exists, replace all its settings"));
        }
        command = (self.more)(command).arg(switch("json", "Print JSON, as the API gives it"));
        Access::augment_args(command).about(self.about)
    }
}

pub fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

pub fn escaped(name: &str) -> String {
    utf8_percent_encode(name, NON_ALPHANUMERIC).to_string()
}

impl Invocation<'_> {
    pub fn word(&self, id: &str) -> Option<&str> {
        self.matches.get_one::<String>(id).map(String::as_str)
    }

    pub fn path(&self) -> String {
        self.action.places().fold(self.action.path.into(), |path, name| {
            path.replace(&format!("{{{name}}}"), &escaped(self.word(name).unwrap_or_default()))
        })
    }

    pub fn body(&self) -> Result<Value> {
        let Some(named) = self.action.body else { return Ok(json!({})) };
        let mut body = fields::gather(self.matches, named)?;
        if let Some(kind) = self.action.patches {
            if body == json!({}) {
                return Err(
                    Failure::Usage("give the fields to change, as FIELD=VALUE".into()).into()
                );
            }
            fields::loosen(kind, &mut body);
        }
        // A call's group and a leg's user are IDs, which the directory has for a name.
        for &field in named.iter().filter(|own| self.action.is_entry(own)) {
            if let Some(name) = self.word(field).filter(|own| own.parse::<Uri>().is_err()) {
                let found = self.api.send("GET", &format!("/v1/{field}s/{}", escaped(name)), "")?;
                if found.status == 200 {
                    body[field] = found.body["id"].clone();
                }
            }
        }
        Ok(body)
    }

    pub fn wants_json(&self) -> bool {
        self.matches.get_flag("json")
    }

    pub fn show(&self, answer: &Value) -> Result<()> {
        match answer {
            Value::String(nothing) if nothing.is_empty() => Ok(()),
            _ if self.wants_json() => view::print(&format!("{answer:#}")),
            _ => view::print(&self.action.view.render(answer)),
        }
    }
}

fn request(given: &Invocation) -> Result<()> {
    let Invocation { action, matches, api } = given;
    let (path, body) = (given.path(), given.body()?);
    if action.creates && !matches.get_flag("replace") {
        let found = api.send("GET", &path, "")?;
        if found.status != 404 {
            return found.ok().and(Err(Failure::Exists.into()));
        }
    }
    let (reply, warning) = api.send_bytes(action.method, &path, body.to_string().as_bytes())?;
    let answer = reply.ok()?;
    warning.iter().for_each(|own| view::warn(own));
    given.show(&match action.view {
        View::List(key, _) => all_pages(api, &path, key, answer)?,
        _ => answer,
    })
}

/// The list under `key`, from the first page to the last.
fn all_pages(api: &Api, path: &str, key: &str, mut page: Value) -> Result<Value> {
    let (mut items, mut last) = (Vec::new(), None);
    loop {
        let more = page.get_mut(key).and_then(Value::as_array_mut);
        items.append(more.ok_or_else(|| anyhow::anyhow!("the answer has no list of {key}"))?);
        let Some(next) = page["next"].as_str().map(escaped) else { return Ok(items.into()) };
        page = api.get(&format!("{path}?after={next}"))?;
        anyhow::ensure!(last.replace(next.clone()) != Some(next), "the list does not advance");
    }
}
