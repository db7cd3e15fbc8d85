//! Serving a scrape.

use axum::Extension;
use axum::extract::State;
use floorcast_cluster::Warden;
use metrics_exporter_prometheus::PrometheusHandle;

use super::calls::Answer;
use crate::engine::{Board, Engine, Unserved};
use crate::telemetry::{self, Readings};

/// The calls that the arbiter looks through before it serves the floor again.
const CALLS_AT_ONCE: usize = 1000;

pub async fn scrape(
    State(engine): State<Engine>,
    Extension(counted): Extension<PrometheusHandle>,
    Extension(warden): Extension<Option<Warden>>,
) -> Answer<String> {
    let readings = match read(&engine).await {
        Err(Unserved::Stopped) => None,
        outcome => Some(outcome?),
    };
    Ok(telemetry::render(&counted, || {
        telemetry::read_process(readings.is_some(), warden.as_ref().map(Warden::standing));
        readings.into_iter().for_each(Readings::show);
    }))
}

async fn read(engine: &Engine) -> Result<Readings, Unserved> {
    let (mut readings, mut next) = (engine.consult(Readings::take).await?, Some(String::new()));
    while let Some(after) = next {
        let look = move |board: &mut Board| {
            let (mut states, mut last) = (Vec::new(), None);
            for (call, trunks) in board.trunk_states(&after).take(CALLS_AT_ONCE) {
                states.extend(trunks);
                last = Some(call);
            }
            (states, last.map(ToString::to_string))
        };
        let states;
        (states, next) = engine.ask(look).await?;
        readings.trunks.extend(states);
    }
    Ok(readings)
}
