//! The directory as files: import and export.

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::task::spawn_blocking;

use super::calls::Answer;
use super::extract::{File, Query};
use super::{Problem, declared};
use crate::config::Live;
use crate::engine::Engine;
use crate::import::{self, Format, Import, Imported, Kind, LARGEST_FILE, Options};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    #[serde(default)]
    format: Format,
    /// By default JSON has users and groups, and CSV has users.
    kind: Option<Kind>,
}

/// The reason may quote a cell, which may have any length.
fn refused(why: impl std::fmt::Display) -> Problem {
    Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        format!("{:.2000}; nothing was imported", why.to_string()),
    )
}

pub async fn import(
    State(engine): State<Engine>,
    Extension(config): Extension<Live>,
    Query(options): Query<Options>,
    File(bytes): File<LARGEST_FILE>,
) -> Answer<Json<Imported>> {
    let (is_dry, config) = (options.dry_run, config.borrow().clone());
    let read = spawn_blocking(move || Import::read(&bytes, options)).await;
    let import = read.map_err(|_| refused("the file is damaged"))?.map_err(refused)?;
    let report = engine.edit(move |draft| {
        let mut plan = import.plan(draft)?;
        plan.report.warnings.extend(declared::warning_of(plan.entries(), &config.declared));
        if is_dry { plan.apply(&mut draft.draft()) } else { plan.apply(draft) }
    });
    report.await?.map(Json).map_err(refused)
}

pub async fn export(
    State(engine): State<Engine>,
    Query(Selection { format, kind }): Query<Selection>,
) -> Answer<Response> {
    let text = engine.read(move |directory| import::export(directory, format, kind));
    let text = text.await?.map_err(|why| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, why))?;
    let media = if format == Format::Csv { "text/csv; charset=utf-8" } else { "application/json" };
    Ok(([(header::CONTENT_TYPE, media)], text).into_response())
}
