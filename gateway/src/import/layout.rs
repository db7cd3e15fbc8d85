//! What a list's rows are, and what each of its columns is for. Where that is wrong, the error says
//! what the file was taken for, and why.

use std::sync::Arc;

use super::columns::{self, Column, field_name, snake_case};
use super::{Kind, Options};
use crate::config::did_you_mean;

/// These show groups even if they are empty. Other fields of groups, such as `home`, may well be
/// spare columns in a list of users.
const SURELY_OF_GROUPS: [&str; 6] =
    ["model", "members", "regroups", "phones", "codecs", "hang_time_ms"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The row's name, or a member's group.
    Key,
    Field(&'static Column),
    Ignored,
    Unknown,
}

/// What wrote the rows, where that bears on their meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    File,
    /// One of a workbook's.
    Sheet,
    /// It leaves most settings out.
    GroupList,
    /// It fills in the priority and the security level that are in effect.
    GroupShow,
}

impl Source {
    /// How to have the rows read as that kind. `--kind` would bear on a workbook's other sheets.
    pub fn way_to(self, kind: Kind) -> String {
        if self == Self::Sheet {
            format!("call the sheet `{kind}`")
        } else {
            format!("give --kind {kind}")
        }
    }
}

#[derive(Debug)]
pub struct Layout {
    pub kind: Kind,
    /// Nothing shows that these are users and not groups.
    pub is_guess: bool,
    pub source: Source,
    /// One for each heading.
    pub roles: Vec<Role>,
    headings: Vec<String>,
    /// The heading that showed the kind.
    pub sign: Option<Arc<str>>,
}

impl Layout {
    /// `given` is the kind, if that is certain; `hint` is the one that a sheet is named for.
    /// `filled` says of each column whether it has a value, and is called only if that matters.
    pub fn new(
        headings: Vec<String>,
        filled: impl FnOnce() -> Vec<bool>,
        given: Option<Kind>,
        hint: Option<Kind>,
        options: &Options,
    ) -> Result<Self, String> {
        let ignored: Vec<String> = options.ignore.split(',').map(field_name).collect();
        let is_read = |field: &String| field.is_empty() || !ignored.contains(field);
        let fields: Vec<_> =
            headings.iter().map(|own| Some(field_name(own)).filter(is_read)).collect();
        let named = headings.iter().zip(&fields).enumerate();
        let named: Vec<_> =
            named.filter_map(|(at, (own, field))| Some((&**own, field.as_deref()?, at))).collect();
        let (kind, sign) = match given {
            Some(_) => (given, None),
            None => kind_of(&named, filled, hint)?,
        };
        let (is_guess, kind) = (kind.or(hint).is_none(), kind.or(hint).unwrap_or(Kind::Users));
        let has_user = named.iter().any(|own| own.1 == "user");
        let role = |field: &Option<String>| match field.as_deref() {
            None => Role::Ignored,
            Some(field) if field == kind.key() => Role::Key,
            Some(field) => {
                let is_user = kind == Kind::Members && field == "id" && !has_user;
                let column = columns::find(kind, if is_user { "user" } else { field });
                column.map_or(Role::Unknown, Role::Field)
            }
        };
        let roles = fields.iter().map(role).collect();
        let sign = sign.map(Arc::from);
        Ok(Self { kind, is_guess, source: Source::File, roles, headings, sign })
    }

    /// Passes over what the API's answers have beside the settings.
    pub fn accepting_answers(mut self) -> Self {
        let extra: &[&str] = match self.kind {
            Kind::Users => &["has_password", "affiliated"],
            Kind::Groups => &[
                "affiliated",
                "regrouped_into",
                "level",
                "raised_by",
                "alerts",
                "unknown_members",
                "member_count",
            ],
            Kind::Members => &[],
        };
        for (heading, role) in self.headings.iter().zip(&mut self.roles) {
            if extra.contains(&heading.as_str()) {
                *role = Role::Ignored;
                match &**heading {
                    "member_count" => self.source = Source::GroupList,
                    "raised_by" => self.source = Source::GroupShow,
                    _ => {}
                }
            }
        }
        self
    }

    /// Whether the headings have what tells one row from another.
    pub fn identifies(&self) -> bool {
        let id = Role::Field(&columns::all(self.kind)[0]);
        self.roles.contains(&id) || self.kind != Kind::Members && self.roles.contains(&Role::Key)
    }

    fn way_to(&self, other: Kind) -> String {
        let heading = |field| self.headings.iter().find(|own| field_name(own) == field);
        match (self.kind, other, heading("user"), heading("id")) {
            (Kind::Members, Kind::Users, Some(user), None) => {
                format!("call `{user}` `id` and give --ignore group")
            }
            (Kind::Members, Kind::Users, ..) => "give --ignore group,user".into(),
            _ => self.source.way_to(other),
        }
    }

    /// The complaint about every unknown column.
    pub fn unknown(&self) -> String {
        let all = self.headings.iter().zip(&self.roles);
        let all = all.filter(|(heading, role)| **role == Role::Unknown && !heading.is_empty());
        let unknown: Vec<&str> = all.map(|(heading, _)| &**heading).take(50).collect();
        let (kind, mut text) = (self.kind, String::new());
        for heading in unknown.iter().take(5) {
            let field = field_name(heading);
            let has_it =
                |other: &Kind| other.key() == field || columns::find(*other, &field).is_some();
            let known = columns::all(kind).iter().map(|own| &*own.path).chain([kind.key()]);
            text += &format!("`{heading}` is not a field of {kind}");
            text += &match (Kind::ALL.into_iter().find(has_it), &self.sign) {
                (Some(other), Some(sign)) => format!(
                    ", which `{sign}` makes these rows; if they are {other}, {}. ",
                    self.way_to(other)
                ),
                (Some(other), None) => format!(", but of {other}. "),
                _ => did_you_mean(&field, known).map_or(". ".into(), |own| format!("; {own} ")),
            };
        }
        let it = if unknown.len() == 1 { "it" } else { "them" };
        format!("{text}Rename or remove {it}, or give {}", ignoring(unknown))
    }
}

fn ignoring<'a>(headings: impl IntoIterator<Item = &'a str>) -> String {
    let fields: Vec<String> = headings.into_iter().map(snake_case).collect();
    let list = fields.join(",");
    let is_plain = list.chars().all(|c| c.is_alphanumeric() || "_.,".contains(c));
    if is_plain { format!("--ignore {list}") } else { format!("--ignore '{list}'") }
}

/// A heading, its field, and its column's number.
type Heading<'a> = (&'a str, &'a str, usize);

/// The kind that headings show, and the heading that shows it.
fn kind_of<'a>(
    named: &[Heading<'a>],
    filled: impl FnOnce() -> Vec<bool>,
    hint: Option<Kind>,
) -> Result<(Option<Kind>, Option<&'a str>), String> {
    let heading = |field| named.iter().find(|own| own.1 == field).map(|own| own.0);
    let only = |kind, other| -> Vec<Heading<'a>> {
        let is_only =
            |field| columns::find(kind, field).is_some() && columns::find(other, field).is_none();
        let is_named = |heading| kind == Kind::Groups && snake_case(heading) == "mcptt_group_id";
        named.iter().copied().filter(|own| is_only(own.1) || is_named(own.0)).collect()
    };
    let (users, groups) = (only(Kind::Users, Kind::Groups), only(Kind::Groups, Kind::Users));
    match (heading("group"), heading("user"), heading("id")) {
        (Some(group), None, Some(_)) if groups.len() > users.len() => Err(format!(
            "`{group}` makes these rows members, but they have no `user` and look like groups; \
             call that column `name`"
        )),
        (Some(group), None, Some(_)) => {
            // A user's `priority` is not a member's.
            let is_spare = |field| {
                let has_it = |kind| columns::find(kind, field).is_some();
                !["group", "id", ""].contains(&field)
                    && (has_it(Kind::Users) || !has_it(Kind::Members))
            };
            let spare: Vec<_> =
                named.iter().filter(|own| is_spare(own.1)).map(|own| own.0).collect();
            let spare = if spare.is_empty() { "".into() } else { format!(" {}", ignoring(spare)) };
            let or = if users.is_empty() && heading("name").is_none() {
                ". Or, if they are groups, call that column `name` and give --kind groups"
            } else {
                ""
            };
            Err(format!(
                "`{group}` makes these rows members, but they have no `user` and look like users, \
                 who have no such field. Import the users with --ignore group; then, to put them \
                 in their groups, import the file again with --kind members{spare}{or}"
            ))
        }
        (Some(group), ..) => Ok((Some(Kind::Members), Some(group))),
        (None, Some(user), None) => Err(format!(
            "`{user}` makes these rows members, but they have no `group`; add that column, or if \
             they are users, call their MCPTT ID `id`"
        )),
        _ if matches!(hint, Some(Kind::Users | Kind::Groups)) => Ok((hint, None)),
        _ => {
            let filled = if groups.is_empty() { Vec::new() } else { filled() };
            let is_filled = |own: &&Heading| filled.get(own.2) == Some(&true);
            let count = |all: &[Heading]| all.iter().filter(is_filled).count();
            let of_groups = match (count(&users), count(&groups)) {
                (0, 0) => groups.iter().find(|own| SURELY_OF_GROUPS.contains(&own.1)),
                (of_users, of_groups) => {
                    groups.iter().find(is_filled).filter(|_| of_groups > of_users)
                }
            };
            let of_users = || users.iter().find(is_filled).or(users.first());
            Ok(match of_groups {
                Some(sign) => (Some(Kind::Groups), Some(sign.0)),
                None => of_users().map(|sign| (Kind::Users, sign.0)).unzip(),
            })
        }
    }
}
