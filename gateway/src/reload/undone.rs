//! What the configuration file is about to undo of the changes that were made through the API.

use std::collections::{HashMap, HashSet};

use floorcast_core::directory::{Directory, Group, Owner};
use floorcast_core::value::Name;
use floorcast_dataplane::now;
use tracing::warn;

use crate::config::Declared;
use crate::import::Differences;
use crate::import::patch::Patch;
use crate::node::Node;

/// `before` is what the file had when it was last read; at a start, nothing.
pub fn of(node: &mut Node, before: &Declared, file: &Declared) -> Vec<String> {
    let mut undone = of_calls(node, before, file);
    if node.exchange.rules().homes.of_directory().is_none() {
        undone.append(&mut of_directory(node.exchange.directory(), before, file));
    }
    undone
}

/// Of the users and groups.
pub fn of_directory(directory: &Directory, before: &Declared, file: &Declared) -> Vec<String> {
    let was_declared: HashSet<Owner> = before.entries().collect();
    // The directory takes the mark off an entry when the API changes it.
    let untouched: HashSet<Owner> = directory.declared().collect();
    let is_touched = |entry: &Owner, exists| {
        if exists { !untouched.contains(entry) } else { was_declared.contains(entry) }
    };
    let (mut differences, none) = (Differences::new(true), Patch::default());
    for (name, user) in &file.users {
        let (entry, present) = (Owner::User(name.clone()), directory.user(name));
        if is_touched(&entry, present.is_some()) {
            differences.compare((&entry, None), present, user, &none);
            if present.is_some() && directory.changes_password(name, user) {
                let values = || ("(hidden)".into(), "(the file's)".into());
                differences.note((&entry, None), Some("password"), true, values);
            }
        }
    }
    for (name, group) in &file.groups {
        let (entry, present) = (Owner::Group(name.clone()), directory.group_settings(name));
        if is_touched(&entry, present.is_some()) {
            let settings = Group { members: Vec::new(), ..group.clone() };
            differences.compare((&entry, None), present, &settings, &none);
            if let Some(present) = directory.copy_group(name) {
                let members = group.members.iter().map(|own| (own, &none));
                differences.compare_members(&entry, &present.members, members);
            }
        }
    }
    let rest = (differences.unlisted > 0).then(|| format!("and {} more", differences.unlisted));
    differences.listed.iter().map(ToString::to_string).chain(rest).collect()
}

/// Of the calls and legs that the file had before, and still has.
pub fn of_calls(node: &mut Node, before: &Declared, file: &Declared) -> Vec<String> {
    let before: HashMap<&Name, _> = before.calls.iter().map(|own| (&own.name, own)).collect();
    let mut undone = Vec::new();
    for (call, old) in file.calls.iter().filter_map(|own| Some((own, before.get(&own.name)?))) {
        if node.exchange.post_of_call(&call.name).is_some() {
            continue;
        }
        let (name, board) = (call.name.as_str(), node.board());
        let Ok(present) = board.call(name, now()) else {
            undone.push(format!("call `{name}`: added"));
            continue;
        };
        if present.spec != old.spec && present.spec != call.spec {
            undone.push(format!("call `{name}`: its settings"));
        }
        let old: HashMap<_, _> = old.legs.iter().map(|(leg, spec)| (leg, spec)).collect();
        for (leg, spec) in call.legs.iter().filter(|(leg, _)| old.contains_key(leg)) {
            match board.leg(name, leg.as_str()) {
                Ok(present) if present.client == *old[leg] || present.client == *spec => {}
                Ok(_) => undone.push(format!("call `{name}`, leg `{leg}`: its settings")),
                Err(_) => undone.push(format!("call `{name}`, leg `{leg}`: added")),
            }
        }
    }
    undone
}

pub fn log(undone: &[String]) {
    undone.iter().for_each(|own| warn!("the configuration file undoes a change: {own}"));
}
