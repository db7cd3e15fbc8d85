//! Telephone numbers, which cores and phones write in many forms (RFC 3966; RFC 3261, 19.1.6).
//!
//! The directory's own entries refer to each other by [`Id`]. Only what arrives in signalling is
//! matched by number, and only where that leaves one user or group.

use imbl::OrdMap;
use percent_encoding::percent_decode_str;

use super::Directory;
use crate::Id;

const VISUAL_SEPARATORS: [char; 5] = ['-', '.', '(', ')', ' '];

/// The directory's IDs that are numbers, by their digits.
#[derive(Debug, Clone, Default)]
pub(super) struct Numbers(OrdMap<String, Vec<Id>>);

impl Numbers {
    pub fn insert(&mut self, id: &Id) {
        if let Some(number) = Number::of(id) {
            self.0.entry(number.digits).or_default().push(id.clone());
        }
    }

    pub fn remove(&mut self, id: &Id) {
        let Some(Number { digits, .. }) = Number::of(id) else { return };
        let Some(ids) = self.0.get_mut(&digits) else { return };
        ids.retain(|own| own != id);
        if ids.is_empty() {
            self.0.remove(&digits);
        }
    }
}

#[derive(Debug)]
struct Number {
    /// Without separators. A global number keeps its `+`.
    digits: String,
    /// The domain in which it is valid: its `phone-context`, or else its URI's host.
    context: Option<String>,
    /// That is a `phone-context`.
    is_explicit: bool,
    /// The URI says that it is a telephone number, and not a name that happens to be digits.
    is_marked: bool,
}

impl Number {
    fn of(id: &Id) -> Option<Self> {
        let (scheme, rest) = id.uri().as_str().split_once(':')?;
        let is_tel = scheme.eq_ignore_ascii_case("tel");
        let is_sip = ["sip", "sips"].iter().any(|own| scheme.eq_ignore_ascii_case(own));
        // Most IDs are names, and are passed over before anything is allocated.
        if !(is_tel || is_sip) || rest.starts_with(char::is_alphabetic) {
            return None;
        }
        let (subscriber, place) = if is_tel { (rest, "") } else { rest.split_once('@')? };
        let subscriber = percent_decode_str(subscriber).decode_utf8().ok()?.to_lowercase();
        let written = subscriber.split(';').next()?;
        let mut digits = written.replace(VISUAL_SEPARATORS, "");
        let dialled = digits.strip_prefix('+').unwrap_or(&digits);
        if dialled.is_empty() || !dialled.chars().all(|c| c.is_ascii_digit() || "*#".contains(c)) {
            return None;
        }
        // It is part of the subscriber. One after the host is not what a core has authenticated.
        let context = subscriber.split(';').find_map(|own| own.strip_prefix("phone-context="));
        let says_so = |own: &str| ["user=phone", "user=dialstring"].contains(&&*own.to_lowercase());
        let is_marked = is_tel || context.is_some() || place.split([';', '?']).any(says_so);
        // In a name, `7.00` is not `700`.
        if !is_marked && !digits.starts_with('+') && digits != written {
            return None;
        }
        if let Some(prefix) = context.filter(|own| own.starts_with('+') && !digits.starts_with('+'))
        {
            digits.insert_str(0, &prefix.replace(VISUAL_SEPARATORS, ""));
        }
        let domain = context.or((!is_tel).then(|| id.host()));
        Some(Self {
            digits,
            context: domain.map(|own| own.trim_end_matches('.').into()),
            is_explicit: context.is_some(),
            is_marked,
        })
    }

    /// Whether two with the same digits are the same number. `home` is the domain of the user who
    /// dialled this one, in which a local number may be any of the directory's.
    fn is(&self, other: &Self, home: Option<&str>) -> bool {
        if self.digits.starts_with('+') {
            return self.is_marked || other.is_marked || self.context == other.context;
        }
        let Some((context, theirs)) = self.context.as_ref().zip(other.context.as_ref()) else {
            return true;
        };
        // A geo-local context puts the access network before the domain (TS 24.229, 7.2A.10.3).
        let is_within = |domain: &str| {
            let before = context.strip_suffix(domain);
            before.is_some_and(|own| own.is_empty() || (self.is_explicit && own.ends_with('.')))
        };
        is_within(theirs) || home.is_some_and(is_within)
    }
}

impl Directory {
    /// The ID under which the directory has whoever a URI in signalling names. `home` is the
    /// domain of the user who dialled it, if it was dialled.
    pub fn resolve<'a>(&'a self, id: &Id, home: Option<&str>) -> Option<&'a Id> {
        let exact = |id: &Id| self.owners.get_key_value(id).map(|(own, _)| own);
        let without_dot = || {
            let host = id.host().strip_suffix('.')?;
            exact(&id.at(host)?)
        };
        exact(id).or_else(without_dot).or_else(|| self.resolve_number(id, home))
    }

    fn resolve_number(&self, id: &Id, home: Option<&str>) -> Option<&Id> {
        let number = Number::of(id)?;
        let listed = self.numbers.0.get(&number.digits)?;
        let only = |is_match: &dyn Fn(&Number) -> bool| {
            let mut found =
                listed.iter().filter(|id| Number::of(id).as_ref().is_some_and(is_match));
            let first = found.next()?;
            found.all(|other| self.owner(other) == self.owner(first)).then_some(first)
        };
        // One in the domain that is named, or else in the caller's, goes before any other.
        let domain = number.context.as_deref().or(home);
        only(&|own| own.context.as_deref() == domain && number.is(own, home))
            .or_else(|| only(&|own| number.is(own, home)))
    }
}
