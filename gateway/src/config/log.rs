//! The settings of the log.

use anyhow::Context;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

use super::Options;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Off,
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Debug, Clone, Copy)]
pub struct Log {
    pub format: LogFormat,
    pub level: LevelFilter,
}

impl Log {
    /// `FLOORCAST_LOG` yields to the flag, and overrides the file.
    pub(super) fn merge(flags: &Options, file: &Options) -> anyhow::Result<Self> {
        let named = std::env::var("FLOORCAST_LOG").ok().filter(|level| !level.is_empty());
        let level = match (flags.log_level, named) {
            (None, Some(name)) => name.parse().context("FLOORCAST_LOG")?,
            (flag, _) => match flag.or(file.log_level).unwrap_or(Level::Info) {
                Level::Off => LevelFilter::OFF,
                Level::Error => LevelFilter::ERROR,
                Level::Warn => LevelFilter::WARN,
                Level::Info => LevelFilter::INFO,
                Level::Debug => LevelFilter::DEBUG,
                Level::Trace => LevelFilter::TRACE,
            },
        };
        Ok(Self { format: flags.log_format.or(file.log_format).unwrap_or_default(), level })
    }
}
