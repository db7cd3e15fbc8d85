//! One user or group, as a patch leaves it. Each function notes the differences, and returns `None`
//! if there are none. Unless it `updates`, what the patch does not mention returns to its default.

use std::collections::HashMap;

use floorcast_core::Id;
use floorcast_core::directory::{Directory, Group, Member, Owner, User};
use floorcast_core::value::Name;
use serde_json::json;

use super::Differences;
use super::patch::{Invalid, Patch};

/// The most entries that a warning names.
pub const MOST_NAMED: usize = 10;

pub fn user(
    directory: &Directory,
    name: &Name,
    patch: &Patch,
    updates: bool,
    differences: &mut Differences,
) -> Result<Option<User>, Invalid> {
    let (before, subject) = (directory.user(name), (&Owner::User(name.clone()), None));
    let user: User = patch.apply(before.filter(|_| updates))?;
    let differs = differences.compare(subject, before, &user, patch);
    let (had, is_lost) = (directory.digest(name).is_some(), loses_password(directory, name, &user));
    if is_lost && updates {
        let why = "it holds only for the present SIP identity; give it again, or an empty one";
        return Err(Invalid::new("password", why));
    }
    let sets = user.password.as_ref().map(|own| !own.reveal().is_empty());
    if before.is_some() && (is_lost || sets.is_some_and(|sets| sets || had)) {
        let values =
            || (json!(had.then_some("(hidden)")), json!((sets == Some(true)).then_some("(new)")));
        differences.note(subject, Some("password"), is_lost, values);
        return Ok(Some(user));
    }
    Ok(differs.then_some(user))
}

/// A password is kept only as a hash with the SIP identity, so it goes when that changes.
fn loses_password(directory: &Directory, name: &Name, after: &User) -> bool {
    let moves = directory.user(name).is_some_and(|own| own.sip_identity() != after.sip_identity());
    moves && after.password.is_none() && directory.digest(name).is_some()
}

/// The warning for a user whose ID was `old`, if groups still list that.
pub fn left_behind(directory: &Directory, name: &Name, old: &Id) -> Option<String> {
    let mut groups =
        directory.group_names("").filter(|own| directory.member_with_id(own, old).is_some());
    let mut named: Vec<_> =
        groups.by_ref().take(MOST_NAMED).map(|own| format!("`{own}`")).collect();
    named.extend(
        Some(groups.count()).filter(|&rest| rest > 0).map(|rest| format!("and {rest} more")),
    );
    (!named.is_empty()).then(|| {
        format!("the old ID of user `{name}`, {old}, is still the member in {}; add the new ID there, and remove the old", named.join(", "))
    })
}

/// A patch with no list of members keeps them, even if it replaces.
pub fn group(
    directory: &Directory,
    name: &Name,
    mut patch: Patch,
    updates: bool,
    differences: &mut Differences,
) -> Result<Option<Group>, Invalid> {
    let (entry, list) = (Owner::Group(name.clone()), patch.take_members()?);
    let before = directory.group_settings(name);
    let old = || directory.copy_group(name).map(|own| own.members).unwrap_or_default();
    let mut group: Group = patch.apply(before.filter(|_| updates))?;
    let mut differs = differences.compare((&entry, None), before, &group, &patch);
    group.members = match list {
        None if differs => old(),
        None => return Ok(None),
        Some(list) => {
            let old = &old();
            let new = members(list, if updates { old } else { &[] })?;
            differs |= differences.compare_members(
                &entry,
                old,
                new.iter().map(|(own, patch)| (own, patch)),
            );
            new.into_iter().map(|(member, _)| member).collect()
        }
    };
    Ok(differs.then_some(group))
}

/// The members that a group's list names, each with what the list says of it. Those among `bases`
/// keep the settings that it does not mention.
fn members(list: Vec<Patch>, bases: &[Member]) -> Result<Vec<(Member, Patch)>, Invalid> {
    let bases: HashMap<&Id, &Member> = bases.iter().map(|own| (&own.user, own)).collect();
    let (mut members, mut places) = (Vec::<(Member, Patch)>::new(), HashMap::new());
    for (at, patch) in list.into_iter().enumerate() {
        let blame = |why: Invalid| why.within(&format!("members[{at}]"));
        let base = patch.id("user").map_err(blame)?.and_then(|id| bases.get(&id).copied());
        let member: Member = patch.apply(base).map_err(blame)?;
        let first = *places.entry(member.user.clone()).or_insert(members.len());
        match members.get(first) {
            None => members.push((member, patch)),
            Some((same, _)) if *same == member => {}
            Some(_) => {
                return Err(Invalid::new("members", format!("{} is listed twice", member.user)));
            }
        }
    }
    Ok(members)
}
