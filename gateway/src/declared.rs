//! Bringing calls, users and groups into line with the configuration file.

use std::collections::{BTreeMap, BTreeSet};

use floorcast_core::directory::{Batch, Directory, Draft, Fault, Owner};
use floorcast_core::ledger::{Record, Table};
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_core::value::Name;
use floorcast_dataplane::now;
use serde::{Deserialize, Serialize};
use tracing::info;

use crate::config::{Config, DeclaredCall};
use crate::node::{Board, Node};

/// The legs that the file gave a call. They go when it no longer has them; the API's stay.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Declaration {
    legs: BTreeSet<Name>,
}

impl Record for Declaration {
    const TABLE: &'static str = "declared";
}

/// What a call or a leg was before it was put, if it was there.
enum Undo {
    Call(Name, Option<CallSpec>),
    Leg(Name, Name, Option<LegSpec>),
}

/// What is wrong with the entry under some keys of the file.
#[derive(Debug)]
pub struct Refusal(Vec<String>, floorcast_core::Error);

impl Refusal {
    fn new(keys: &[&str], error: floorcast_core::Error) -> Self {
        Self(keys.iter().map(|&key| key.into()).collect(), error)
    }

    /// Finds its place in the file. That parses all of it, so it is not for the arbiter's thread.
    pub fn blame(&self, config: &Config) -> anyhow::Error {
        config.origin.blame(&Vec::from_iter(self.0.iter().map(String::as_str)), &self.1)
    }
}

impl From<Fault> for Refusal {
    fn from(Fault { entry, error }: Fault) -> Self {
        match entry {
            Owner::User(name) => Self::new(&["users", name.as_str()], error),
            Owner::Group(name) => Self::new(&["groups", name.as_str()], error),
        }
    }
}

/// Puts what the file has, and removes what it used to have, before any floor is served.
pub fn apply(node: &mut Node, config: &Config) -> anyhow::Result<()> {
    let keeps_directory = node.exchange.rules().homes.of_directory().is_none();
    let directory = node.exchange.directory();
    let batch = if keeps_directory { batch(directory, config) } else { Batch::default() };
    let checked = directory.check(&batch).map_err(Refusal::from);
    let applied = checked
        .and_then(|()| apply_calls(node, config))
        .and_then(|()| Ok(node.exchange.provision(batch)?));
    applied.map_err(|refusal| refusal.blame(config))
}

/// The same for the users and groups alone, on any thread.
pub fn apply_directory(draft: &mut Draft, config: &Config) -> Result<(), Refusal> {
    Ok(draft.apply(batch(draft, config))?)
}

/// The same for the calls. On failure nothing has changed.
pub fn apply_calls(node: &mut Node, config: &Config) -> Result<(), Refusal> {
    let is_ours = |call: &&DeclaredCall| node.exchange.post_of_call(&call.name).is_none();
    let calls: Vec<&DeclaredCall> = config.declared.calls.iter().filter(is_ours).collect();
    let mut done = Vec::new();
    // A leg that is given to another user loses its floor, which no undoing brings back; so
    // that is done only when all else has been accepted.
    let mut steps =
        [false, true].into_iter().flat_map(|swaps| calls.iter().map(move |own| (*own, swaps)));
    if let Err(error) =
        steps.try_for_each(|(call, swaps)| put(node.board(), call, swaps, &mut done))
    {
        done.into_iter().rev().for_each(|step| undo(node.board(), step));
        return Err(error);
    }
    forget_the_rest(node.exchange.board(), &mut node.declarations, &calls);
    Ok(())
}

fn put(
    board: &mut Board,
    DeclaredCall { name: call, spec, legs }: &DeclaredCall,
    swaps: bool,
    done: &mut Vec<Undo>,
) -> Result<(), Refusal> {
    let before = board.call(call.as_str(), now()).ok().map(|call| call.spec);
    let outcome = board.put_call(call, spec.clone(), now());
    outcome.map_err(|error| Refusal::new(&["calls", call.as_str()], error))?;
    done.push(Undo::Call(call.clone(), before));
    for (name, spec) in legs {
        let before = board.leg(call.as_str(), name.as_str()).ok().map(|leg| leg.client);
        if swaps != before.as_ref().is_some_and(|own| own.user != spec.user) {
            continue;
        }
        done.push(Undo::Leg(call.clone(), name.clone(), before));
        let leg = replace_leg(board, call, name, spec.clone())
            .and_then(|()| board.leg(call.as_str(), name.as_str()))
            .map_err(|error| {
                Refusal::new(&["calls", call.as_str(), "legs", name.as_str()], error)
            })?;
        info!("call {call}, leg {name}: media at {}, floor at {}", leg.media, leg.floor);
    }
    Ok(())
}

/// Unlike the API, the file may give a leg to another user.
fn replace_leg(
    board: &mut Board,
    call: &Name,
    name: &Name,
    spec: LegSpec,
) -> Result<(), floorcast_core::Error> {
    if board.leg(call.as_str(), name.as_str()).is_ok_and(|leg| leg.user != spec.user) {
        board.remove_leg(call.as_str(), name.as_str(), now())?;
    }
    board.put_leg(call.as_str(), name, spec, now()).map(drop)
}

fn undo(board: &mut Board, step: Undo) {
    _ = match step {
        Undo::Call(call, Some(spec)) => board.put_call(&call, spec, now()).map(drop),
        Undo::Call(call, None) => board.remove_call(call.as_str()),
        Undo::Leg(call, name, Some(spec)) => replace_leg(board, &call, &name, spec),
        Undo::Leg(call, name, None) => board.remove_leg(call.as_str(), name.as_str(), now()),
    };
}

fn forget_the_rest(
    board: &mut Board,
    known: &mut Table<Name, Declaration>,
    calls: &[&DeclaredCall],
) {
    let legs = |call: &DeclaredCall| call.legs.iter().map(|(name, _)| name.clone()).collect();
    let wanted: BTreeMap<&Name, Declaration> =
        calls.iter().map(|call| (&call.name, Declaration { legs: legs(call) })).collect();
    for (call, before) in known.iter() {
        match wanted.get(call) {
            None => _ = board.remove_call(call.as_str()),
            Some(after) => (before.legs.difference(&after.legs))
                .for_each(|leg| _ = board.remove_leg(call.as_str(), leg.as_str(), now())),
        }
    }
    known.retain(|call, _| wanted.contains_key(call));
    for (call, declaration) in wanted {
        if known.get(call) != Some(&declaration) {
            known.insert(call.clone(), declaration);
        }
    }
}

/// The file's users and groups replace those of their names, and those that it used to have go.
fn batch(directory: &Directory, config: &Config) -> Batch {
    let (mut users, mut groups) = (BTreeMap::new(), BTreeMap::new());
    for entry in directory.declared() {
        match entry {
            Owner::User(name) => _ = users.insert(name, None),
            Owner::Group(name) => _ = groups.insert(name, None),
        }
    }
    let declared = &config.declared;
    users.extend(declared.users.iter().map(|(name, user)| (name.clone(), Some(user.clone()))));
    groups.extend(declared.groups.iter().map(|(name, own)| (name.clone(), Some(own.clone()))));
    Batch {
        users: users.into_iter().collect(),
        groups: groups.into_iter().collect(),
        declared: true,
    }
}
