//! The calls that matter most, and totals over all of them, at a cost that viewers do not add to.

use axum::extract::State;
use axum::{Extension, Json};
use floorcast_core::exchange::Alarm;
use floorcast_core::trunk::TrunkState;
use floorcast_core::value::Bounded;
use serde::{Deserialize, Serialize};

use super::calls::Answer;
use super::extract::Query;
use crate::census::{Census, Registrar, Row, wall_clock_ms};
use crate::engine::Engine;

const USUAL_LIMIT: u32 = 100;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    #[serde(default)]
    search: String,
    only: Option<Only>,
    limit: Option<Bounded<1, 1000>>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Only {
    Active,
    Alarms,
    Bearers,
    Trunks,
}

impl Only {
    fn admits(self, row: &Row) -> bool {
        match self {
            Self::Active => !row.talkers.is_empty() || row.waiting > 0,
            Self::Alarms => row.alarm.is_some(),
            Self::Bearers => row.bearers > 0,
            Self::Trunks => !row.trunks.is_empty(),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Overview {
    time_ms: u64,
    taken_ms: u64,
    totals: Totals,
    alarms: Vec<Alarm>,
    matching: usize,
    calls: Vec<Row>,
}

#[derive(Debug, Serialize)]
struct Totals {
    calls: usize,
    legs: usize,
    talking: usize,
    waiting: usize,
    alarms: usize,
    bearers: usize,
    trunks: usize,
    trunks_up: usize,
}

pub async fn show(
    State(engine): State<Engine>,
    Extension(registrar): Extension<Registrar>,
    Query(selection): Query<Selection>,
) -> Answer<Json<Overview>> {
    let census = registrar.census(engine).await?;
    let search = selection.search.trim().to_lowercase();
    let limit = selection.limit.map_or(USUAL_LIMIT, Bounded::get) as usize;
    let mut matching = census.rows.iter().filter(|row| {
        selection.only.is_none_or(|only| only.admits(row)) && row.words.contains(&search)
    });
    let calls: Vec<Row> = matching.by_ref().take(limit).cloned().collect();
    Ok(Json(Overview {
        time_ms: wall_clock_ms(),
        taken_ms: census.taken_ms,
        totals: totals(&census),
        alarms: census.alarms.iter().take(limit).cloned().collect(),
        matching: calls.len() + matching.count(),
        calls,
    }))
}

fn totals(census: &Census) -> Totals {
    let sum = |count: fn(&Row) -> usize| census.rows.iter().map(count).sum::<usize>();
    Totals {
        calls: census.rows.len(),
        legs: sum(|row| row.leg_count),
        talking: sum(|row| row.talkers.len()),
        waiting: sum(|row| row.waiting),
        alarms: census.alarms.len(),
        bearers: sum(|row| row.bearers),
        trunks: sum(|row| row.trunks.len()),
        trunks_up: sum(|row| row.trunks.iter().filter(|&&own| own == TrunkState::Up).count()),
    }
}
