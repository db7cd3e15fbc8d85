//! A recent copy of every call's state, which all who watch share.
//!
//! The arbiter gives it up a slice at a time, and it is taken only when asked for. Sorting and
//! searching are then done on other threads.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use floorcast_core::Stamp;
use floorcast_core::exchange::{Alarm, AlarmKind};
use floorcast_core::trunk::TrunkState;
use floorcast_core::value::{Name, Uri};
use floorcast_core::view::{CallView, Claim};
use floorcast_dataplane::now;
use nix::time::ClockId;
use serde::Serialize;
use tokio::sync::Mutex;

use crate::engine::{Engine, Unserved};
use crate::node::Node;

/// The calls that the arbiter copies before it looks for floor messages again.
const SLICE: usize = 64;
/// The most conditions, and the most alerts, that are copied apart from the calls.
const MOST_ALARMS: usize = 256;
/// A census is kept for this many times what it cost the arbiter, who so spends at most 2% on it.
const THRIFT: u32 = 50;
const SHORTEST_LIFE: Duration = Duration::from_millis(200);

/// A call, in brief.
#[derive(Debug, Clone, Serialize)]
pub struct Row {
    pub name: Name,
    pub group: Uri,
    pub leg_count: usize,
    pub talkers: Vec<Claim>,
    pub waiting: usize,
    pub bearers: usize,
    /// The one to the upstream, and then those that lead here.
    pub trunks: Vec<TrunkState>,
    /// Its gravest.
    pub alarm: Option<AlarmKind>,
    /// What a search looks in, in lower case.
    #[serde(skip)]
    pub words: String,
}

#[derive(Debug)]
pub struct Census {
    /// Alarms first, then calls with a talker or a queue, then broken trunks; otherwise by name.
    pub rows: Vec<Row>,
    /// The gravest first.
    pub alarms: Vec<Alarm>,
    pub taken_ms: u64,
    expires: Instant,
}

/// Holds the latest census.
#[derive(Debug, Clone, Default)]
pub struct Registrar(Arc<Mutex<Option<Arc<Census>>>>);

/// What the arbiter copies of one call: its view, how many bearers it has, and its condition.
type Entry = (CallView, usize, Option<Alarm>);

impl Registrar {
    pub async fn census(&self, engine: Engine) -> Result<Arc<Census>, Unserved> {
        let mut latest = self.0.clone().lock_owned().await;
        if let Some(census) = latest.as_ref().filter(|census| Instant::now() < census.expires) {
            return Ok(census.clone());
        }
        // A task of its own, so that a client that hangs up does not waste the arbiter's work.
        let taking = async move { Ok(latest.insert(Arc::new(take(&engine).await?)).clone()) };
        tokio::spawn(taking).await.map_err(|_| Unserved::Stopped)?
    }
}

pub fn wall_clock_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

async fn take(engine: &Engine) -> Result<Census, Unserved> {
    let taken_ms = wall_clock_ms();
    let (mut alarms, mut cost) = engine.consult(|node| costed(|| group_alarms(node))).await?;
    let mut rows: Vec<Row> = Vec::new();
    loop {
        let after = rows.last().map(|row| row.name.to_string()).unwrap_or_default();
        let (entries, spent) = engine.consult(move |node| costed(|| slice(node, &after))).await?;
        cost += spent;
        let is_last = entries.len() < SLICE;
        rows.extend(entries.into_iter().map(|entry| abridge(entry, taken_ms, &mut alarms)));
        if is_last {
            break;
        }
    }
    let alarms = rank(&mut rows, alarms);
    Ok(Census {
        rows,
        alarms,
        taken_ms,
        expires: Instant::now() + SHORTEST_LIFE.max(cost * THRIFT),
    })
}

/// In the thread's own time, so that a busy host does not make the census stale as well.
fn costed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let clock = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default();
    let before = clock();
    (work(), clock().saturating_sub(before))
}

fn group_alarms(node: &Node) -> Vec<Alarm> {
    let conditions = node.exchange.condition_alarms().take(MOST_ALARMS);
    conditions.chain(node.exchange.alert_alarms().take(MOST_ALARMS)).collect()
}

fn slice(node: &mut Node, after: &str) -> Vec<Entry> {
    let calls: Vec<CallView> = node.board().calls(after, now()).take(SLICE).collect();
    let entry = |call: CallView| {
        let bearers = node.board().bearers(call.name.as_str(), "").map_or(0, Iterator::count);
        let alarm = node.exchange.call_alarm(&call.name);
        (call, bearers, alarm)
    };
    calls.into_iter().map(entry).collect()
}

/// Also adds the call's alarms, which include floor requests above the normal level.
fn abridge((call, bearers, condition): Entry, taken_ms: u64, alarms: &mut Vec<Alarm>) -> Row {
    let mut words = format!("{}\n{}", call.name, call.spec.group);
    alarms.extend(condition);
    for claim in call.floor.talkers.iter().chain(&call.floor.queue) {
        words.extend(["\n", claim.user.as_str()]);
        alarms.extend(AlarmKind::of(claim.rank.level).map(|kind| Alarm {
            kind,
            call: call.name.clone(),
            user: Some(claim.user.clone()),
            since: Some(Stamp(taken_ms.saturating_sub(claim.elapsed_ms))),
        }));
    }
    let below = call.trunk_legs.iter().map(|leg| leg.state);
    Row {
        trunks: call.trunk.iter().map(|trunk| trunk.state).chain(below).collect(),
        name: call.name,
        group: call.spec.group,
        leg_count: call.leg_count,
        waiting: call.floor.queue.len(),
        talkers: call.floor.talkers,
        bearers,
        alarm: None,
        words: words.to_lowercase(),
    }
}

/// Puts the rows in order, and returns the alarms in order, each once.
fn rank(rows: &mut [Row], alarms: Vec<Alarm>) -> Vec<Alarm> {
    let (mut distinct, mut gravest) = (BTreeMap::new(), HashMap::new());
    for alarm in alarms {
        distinct.entry((alarm.kind, alarm.call.clone(), alarm.user.clone())).or_insert(alarm);
    }
    for (kind, call, _) in distinct.keys() {
        gravest.entry(call.clone()).or_insert(*kind);
    }
    rows.iter_mut().for_each(|row| row.alarm = gravest.get(&row.name).copied());
    rows.sort_by_cached_key(|row| {
        let is_idle = row.talkers.is_empty() && row.waiting == 0;
        let is_sound = row.trunks.iter().all(|&state| state == TrunkState::Up);
        (row.alarm.is_none(), row.alarm, is_idle, is_sound)
    });
    distinct.into_values().collect()
}
