//! The settings of recording and of the call log.

use std::path::{Path, PathBuf};
use std::time::Duration;

use floorcast_core::value::Bounded;

use super::Options;

#[derive(Debug, Clone)]
pub struct Recording {
    pub dir: Option<PathBuf>,
    pub max_age: Option<Duration>,
    pub max_bytes: u64,
    pub call_log: Option<PathBuf>,
    pub call_log_bytes: u64,
}

impl Recording {
    pub(super) fn merge(flags: &Options, file: &Options) -> Self {
        let state_dir = flags.state_dir.as_deref().or(file.state_dir.as_deref());
        let path = |flag: &Option<PathBuf>, key: &Option<PathBuf>, usual: &str| {
            flag.clone().or(key.clone()).or(state_dir.map(|dir| Path::join(dir, usual)))
        };
        let days = flags.recording_max_days.or(file.recording_max_days).map_or(30, Bounded::get);
        let size = flags.recording_max_mb.or(file.recording_max_mb).map_or(10_000, Bounded::get);
        let log_size = flags.call_log_max_mb.or(file.call_log_max_mb).map_or(100, Bounded::get);
        Self {
            dir: path(&flags.recording_dir, &file.recording_dir, "recordings"),
            max_age: (days != 0).then(|| Duration::from_hours(24 * u64::from(days))),
            max_bytes: u64::from(size) * 1_000_000,
            call_log: path(&flags.call_log, &file.call_log, "calls.jsonl")
                .filter(|_| log_size != 0),
            call_log_bytes: u64::from(log_size) * 1_000_000,
        }
    }
}
