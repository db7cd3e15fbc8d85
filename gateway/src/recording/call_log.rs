//! The file of JSON lines, and its rotation.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use tracing::{info, warn};

use super::{Job, Loss};
use crate::config;

/// The log and its predecessors, `NAME.1` to `NAME.4`, share the size that is allowed.
const FILES: u64 = 5;

pub struct CallLog {
    path: Option<PathBuf>,
    file_bytes: u64,
}

impl CallLog {
    pub fn new(settings: &config::Recording) -> Self {
        Self { path: settings.call_log.clone(), file_bytes: settings.call_log_bytes / FILES }
    }

    pub(super) fn run(&self, jobs: &Receiver<Job<String>>) {
        let mut is_failing = false;
        for job in jobs {
            let (Job::Write(line), Some(path)) = (job, &self.path) else { continue };
            let outcome = self.append(path, &(line + "\n"));
            match (&outcome, std::mem::replace(&mut is_failing, outcome.is_err())) {
                (Err(why), false) => warn!("lines of {} are being lost: {why}", path.display()),
                (Ok(()), true) => info!("{} is written again", path.display()),
                _ => {}
            }
            outcome.unwrap_or_else(|_| Loss::LineWrite.count());
        }
    }

    /// The file is opened for each line, so a collector may move it away at any time.
    fn append(&self, path: &Path, line: &str) -> io::Result<()> {
        let mut file = open(path)?;
        let mut len = file.metadata()?.len();
        if len != 0 && len + line.len() as u64 > self.file_bytes {
            let older = |age: u64| path.with_added_extension(age.to_string());
            (1..FILES - 1).rev().for_each(|age| _ = fs::rename(older(age), older(age + 1)));
            fs::rename(path, older(1))?;
            (file, len) = (open(path)?, 0);
        }
        // Half a line would spoil the next.
        file.write_all(line.as_bytes()).inspect_err(|_| _ = file.set_len(len))
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_lines_go_and_none_is_split() {
        let dir = tempfile::tempdir().unwrap();
        let (log, path) = (CallLog { path: None, file_bytes: 7 }, dir.path().join("calls.jsonl"));
        (10..23).for_each(|number| log.append(&path, &format!("{number}\n")).unwrap());
        let read = |age| fs::read_to_string(format!("{}{age}", path.display())).unwrap_or_default();
        let kept = [".5", ".4", ".3", ".2", ".1", ""].map(read);
        assert_eq!(kept, ["", "14\n15\n", "16\n17\n", "18\n19\n", "20\n21\n", "22\n"]);
    }
}
