//! Reading the TOML file, so that every complaint has a line and a field.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use floorcast_core::directory::{Group, Owner, User};
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_core::value::Name;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::btrunc::BtruncOptions;
use super::{
    ApiOptions, ClusterOptions, DiameterOptions, LIST_KEYS, MbmsTables, Options, SipOptions,
};
use crate::text;

#[derive(Debug, Default)]
pub(super) struct File {
    pub options: Options,
    pub api: ApiOptions,
    pub sip: SipOptions,
    pub cluster: ClusterOptions,
    pub btrunc: BtruncOptions,
    pub mbms: (DiameterOptions, MbmsTables),
    pub declared: Declared,
    pub origin: Origin,
}

/// What the file has beside settings.
#[derive(Debug, Default)]
pub struct Declared {
    pub calls: Vec<DeclaredCall>,
    pub users: Vec<(Name, User)>,
    pub groups: Vec<(Name, Group)>,
}

impl Declared {
    /// The users and the groups.
    pub fn entries(&self) -> impl Iterator<Item = Owner> {
        let users = self.users.iter().map(|(name, _)| Owner::User(name.clone()));
        users.chain(self.groups.iter().map(|(name, _)| Owner::Group(name.clone())))
    }
}

/// A `[calls.NAME]` table with its `[calls.NAME.legs.NAME]` tables.
#[derive(Debug)]
pub struct DeclaredCall {
    pub name: Name,
    pub spec: CallSpec,
    pub legs: Vec<(Name, LegSpec)>,
}

/// The file that settings came from.
#[derive(Debug, Default)]
pub struct Origin {
    path: PathBuf,
    text: String,
}

type Value<'a> = Spanned<DeValue<'a>>;

pub(super) fn read(path: &Path) -> anyhow::Result<File> {
    let origin = Origin { path: path.into(), text: text::read(path)? };
    let mut file = origin.parse()?;
    for DeclaredCall { name: call, spec, legs } in &file.declared.calls {
        spec.check().map_err(|error| origin.blame(&["calls", call.as_str()], &error))?;
        for (name, leg) in legs {
            leg.check(spec).map_err(|error| {
                origin.blame(&["calls", call.as_str(), "legs", name.as_str()], &error)
            })?;
        }
    }
    // Paths in a file are relative to the file, wherever the daemon is started.
    let File { options, api, sip, cluster, .. } = &mut file;
    let paths = [
        &mut api.api_token_file,
        &mut api.api_read_token_file,
        &mut api.api_tls_cert,
        &mut api.api_tls_key,
        &mut options.state_dir,
        &mut options.pin_dir,
        &mut options.recording_dir,
        &mut options.call_log,
        &mut sip.sip_tls_cert,
        &mut sip.sip_tls_key,
        &mut sip.sip_tls_ca,
        &mut cluster.cluster_etcd_ca,
        &mut cluster.cluster_etcd_cert,
        &mut cluster.cluster_etcd_key,
        &mut cluster.cluster_etcd_password_file,
    ];
    for relative in paths.into_iter().flatten() {
        *relative = path.parent().unwrap_or(path).join(&*relative);
    }
    Ok(File { origin, ..file })
}

/// A line that cannot be read is quoted, and may have a key or a salt, perhaps mistyped.
fn without_keys(line: &str) -> String {
    let is_secret = |word: &str| word.bytes().filter(u8::is_ascii_hexdigit).count() >= 12;
    let is_break = |c: char| !c.is_ascii_alphanumeric();
    let shown = |piece: &str| match piece.trim_end_matches(is_break) {
        word if is_secret(word) => piece.replacen(word, "...", 1),
        _ => piece.to_owned(),
    };
    line.split_inclusive(is_break).map(shown).collect()
}

impl Origin {
    /// An error about what is under `keys`, placed at the deepest of them that the file has.
    pub fn blame(&self, keys: &[&str], error: &floorcast_core::Error) -> anyhow::Error {
        let mut keys = keys.to_vec();
        let message = match error {
            floorcast_core::Error::Invalid { field, reason } => {
                keys.extend(field.split('.'));
                reason.clone()
            }
            other => other.to_string(),
        };
        let document = DeTable::parse(&self.text).map(Spanned::into_inner).unwrap_or_default();
        let (mut table, mut span) = (Some(&document), 0..0);
        for key in &keys {
            let Some((key, value)) = table.and_then(|table| {
                table.get_key_value(*key).or_else(|| table.get_key_value(&*key.replace('_', "-")))
            }) else {
                break;
            };
            (table, span) = (value.get_ref().as_table(), key.span());
        }
        self.error(span, &keys.join("."), &message)
    }

    /// The top-level keys that are not written as they were in an earlier reading of the file.
    pub fn keys_changed_since(&self, earlier: &Self) -> BTreeSet<String> {
        let [now, then] = [self, earlier].map(|Self { text, .. }| {
            let document = DeTable::parse(text).map(Spanned::into_inner).unwrap_or_default();
            let written = document
                .iter()
                .map(|(key, value)| (key.get_ref().replace('-', "_"), text.get(value.span())));
            written.collect::<BTreeMap<_, _>>()
        });
        now.keys()
            .chain(then.keys())
            .filter(|&key| now.get(key) != then.get(key))
            .cloned()
            .collect()
    }

    fn parse(&self) -> anyhow::Result<File> {
        let document = DeTable::parse(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let line = self.text.lines().nth(text::line_at(self.text.as_bytes(), span.start) - 1);
            let line = without_keys(line.unwrap_or_default().trim());
            self.error(span, &format!("`{line}`"), error.message())
        })?;
        let mut document = document.into_inner();
        let mut calls = Vec::new();
        for (name, mut call) in self.named_tables(document.remove("calls"), "calls")? {
            let at = format!("calls.{name}");
            let legs =
                if let DeValue::Table(call) = call.get_mut() { call.remove("legs") } else { None };
            calls.push(DeclaredCall {
                spec: self.value(call, &at)?,
                legs: self.named_values(legs, &format!("{at}.legs"))?,
                name,
            });
        }
        let users = self.named_values(document.remove("users"), "users")?;
        let groups = self.named_values(document.remove("groups"), "groups")?;
        let mut settings = self.settings(document)?;
        Ok(File {
            api: self.section(&mut settings, "api_")?,
            sip: self.section(&mut settings, "sip_")?,
            cluster: self.section(&mut settings, "cluster_")?,
            btrunc: self.section(&mut settings, "btrunc_")?,
            mbms: (
                self.section(&mut settings, "diameter_")?,
                self.section(&mut settings, "mbms_")?,
            ),
            options: self.section(&mut settings, "")?,
            declared: Declared { calls, users, groups },
            origin: Self::default(),
        })
    }

    /// A key may be spelt as its flag is, with hyphens.
    fn settings<'a>(&self, written: DeTable<'a>) -> anyhow::Result<DeTable<'a>> {
        let mut table = DeTable::new();
        for (key, mut value) in written {
            let name = key.get_ref().replace('-', "_");
            if LIST_KEYS.contains(&name.as_str()) && !value.get_ref().is_array() {
                value = Spanned::new(value.span(), DeValue::Array([value].into_iter().collect()));
            }
            if table.insert(Spanned::new(key.span(), name.clone().into()), value).is_some() {
                return Err(self.error(key.span(), &name, "the key is given twice"));
            }
        }
        Ok(table)
    }

    /// Takes out the settings whose keys begin with `prefix`.
    fn section<T: DeserializeOwned>(
        &self,
        settings: &mut DeTable<'_>,
        prefix: &str,
    ) -> anyhow::Result<T> {
        let section;
        (section, *settings) = std::mem::take(settings)
            .into_iter()
            .partition(|(key, _)| key.get_ref().starts_with(prefix));
        self.value(Spanned::new(0..0, DeValue::Table(section)), "")
    }

    fn named_values<T: DeserializeOwned>(
        &self,
        tables: Option<Value<'_>>,
        at: &str,
    ) -> anyhow::Result<Vec<(Name, T)>> {
        let read = |(name, table): (Name, _)| {
            Ok((name.clone(), self.value(table, &format!("{at}.{name}"))?))
        };
        self.named_tables(tables, at)?.into_iter().map(read).collect()
    }

    /// In the order of the file, so that the same file always gives the same ports.
    fn named_tables<'a>(
        &self,
        tables: Option<Value<'a>>,
        at: &str,
    ) -> anyhow::Result<Vec<(Name, Value<'a>)>> {
        let Some(tables) = tables else { return Ok(Vec::new()) };
        let span = tables.span();
        let DeValue::Table(tables) = tables.into_inner() else {
            return Err(self.error(
                span,
                at,
                &format!("expected tables with names, such as [{at}.NAME]"),
            ));
        };
        let mut tables: Vec<_> = tables.into_iter().collect();
        tables.sort_by_key(|(name, _)| name.span().start);
        let checked = tables.into_iter().map(|(name, table)| {
            Ok((name.get_ref().parse().map_err(|why| self.error(name.span(), at, why))?, table))
        });
        checked.collect()
    }

    fn value<T: DeserializeOwned>(&self, value: Value<'_>, at: &str) -> anyhow::Result<T> {
        let span = value.span();
        serde_path_to_error::deserialize(ValueDeserializer::from(value)).map_err(|error| {
            let field = format!("{at}.{}", error.path());
            let message = super::suggest::explain(error.inner().message(), at);
            self.error(error.inner().span().unwrap_or(span), field.trim_matches('.'), &message)
        })
    }

    fn error(&self, span: Range<usize>, field: &str, message: &str) -> anyhow::Error {
        let line = text::line_at(self.text.as_bytes(), span.start);
        anyhow!("{}, line {line}: {field}: {message}", self.path.display())
    }
}
