//! The directory of recordings, and its index.
//!
//! A recording is `ID.pcap`, perhaps `ID.wav`, and `ID.json`, which is written last and removed
//! first. The index is never locked during a disk operation.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use floorcast_core::value::Name;
use tracing::{info, warn};

use super::entry::{Recording, RecordingId};
use super::sorter::Take;
use super::{Job, Loss, files};
use crate::config;

/// Far more than the daemon writes, of sound and of JSON.
const LARGEST_FILE: u64 = 512 * floorcast_file::MIB;
const LARGEST_ENTRY: u64 = floorcast_file::MIB;
const ENDINGS: [&str; 3] = ["json", "wav", "pcap"];
/// The index is in memory.
const MOST_RECORDINGS: usize = 1_000_000;
/// Left free on the disk, which the store may share.
const RESERVE: u64 = 64 << 20;
const REVIEW: Duration = Duration::from_mins(1);
/// An id has sixteen digits. A file such as `1.wav` is somebody else's.
const EARLIEST: u64 = 10_u64.pow(15);

#[derive(Debug, Default)]
struct Index {
    /// With the bytes of their files.
    recordings: BTreeMap<RecordingId, (Recording, u64)>,
    bytes: u64,
}

#[derive(Debug, Clone)]
pub struct Archive {
    settings: Arc<config::Recording>,
    index: Arc<Mutex<Index>>,
}

impl Archive {
    pub(super) fn new(settings: &config::Recording) -> Self {
        Self { settings: settings.clone().into(), index: Arc::default() }
    }

    pub fn has_dir(&self) -> bool {
        self.settings.dir.is_some()
    }

    /// Up to `most` that are older than `after`, newest first.
    pub fn list(
        &self,
        call: Option<&Name>,
        after: Option<RecordingId>,
        most: usize,
    ) -> Vec<Recording> {
        let index = self.index();
        let older = index.recordings.range(..after.unwrap_or(RecordingId(u64::MAX))).rev();
        let older = older.map(|(_, (recording, _))| recording);
        older
            .filter(|own| call.is_none_or(|call| own.talk.call == *call))
            .take(most)
            .cloned()
            .collect()
    }

    pub fn get(&self, id: RecordingId) -> Option<Recording> {
        self.index().recordings.get(&id).map(|(recording, _)| recording.clone())
    }

    pub fn read(&self, id: RecordingId, ending: &str) -> io::Result<Vec<u8>> {
        self.get(id).ok_or(ErrorKind::NotFound)?;
        floorcast_file::read(&self.path(id, ending)?, LARGEST_FILE)
    }

    pub fn remove(&self, id: RecordingId) -> io::Result<()> {
        self.get(id).ok_or(ErrorKind::NotFound)?;
        self.remove_files(id)?;
        self.forget(id);
        Ok(())
    }

    /// The thread that writes. `unwritten` counts the bytes in `jobs`.
    pub(super) fn run(&self, jobs: &Receiver<Job<Take>>, unwritten: &AtomicUsize) {
        if let Err(why) = self.load().or_else(ignore_absence) {
            warn!("the earlier recordings cannot be listed: {why}");
        }
        let mut is_failing = false;
        loop {
            self.trim(UNIX_EPOCH.elapsed().unwrap_or_default());
            let take = match jobs.recv_timeout(REVIEW) {
                Ok(Job::Write(take)) => take,
                Ok(Job::Finish(_)) | Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let (id, size) = (take.id, take.size());
            let outcome = self.write(take);
            unwritten.fetch_sub(size, Ordering::Relaxed);
            match (&outcome, std::mem::replace(&mut is_failing, outcome.is_err())) {
                (Err(why), false) => warn!("recordings are being lost: {why}"),
                (Ok(()), true) => info!("recordings are written again"),
                _ => {}
            }
            match outcome {
                Ok(()) => metrics::counter!("floorcast_recordings_total").increment(1),
                Err(why) => {
                    if why.kind() != ErrorKind::AlreadyExists {
                        _ = self.remove_files(id);
                    }
                    Loss::RecordingWrite.count();
                }
            }
        }
    }

    /// Files that a crash left without their `.json` are removed.
    fn load(&self) -> io::Result<()> {
        let mut sizes = BTreeMap::<RecordingId, u64>::new();
        for entry in fs::read_dir(self.dir()?)?.flatten() {
            let path = entry.path();
            let id = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok()).map(RecordingId);
            let is_ours =
                |&id: &_| ENDINGS.iter().any(|own| self.path(id, own).is_ok_and(|own| own == path));
            if let Some(id) = id.filter(is_ours).filter(|id| id.0 >= EARLIEST) {
                *sizes.entry(id).or_default() += entry.metadata().map_or(0, |own| own.len());
            }
        }
        for (id, size) in sizes.into_iter().rev() {
            let text = floorcast_file::read(&self.path(id, "json")?, LARGEST_ENTRY);
            match text.and_then(|text| Ok(serde_json::from_slice::<Recording>(&text)?)) {
                Ok(recording) => self.remember(Recording { id, ..recording }, size),
                Err(why)
                    if matches!(why.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) =>
                {
                    _ = self.remove_files(id);
                }
                Err(why) => warn!("recording {id} is left alone, since it cannot be read: {why}"),
            }
        }
        Ok(())
    }

    fn write(&self, take: Take) -> io::Result<()> {
        let dir = self.dir()?;
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let wav = files::wav(&take);
        let recording = Recording { id: take.id, talk: take.talk.clone(), wav: wav.is_some() };
        let json = serde_json::to_vec(&recording)?;
        let contents = [("pcap", Some(files::pcap(take))), ("wav", wav), ("json", Some(json))];
        let size = contents.iter().flat_map(|(_, bytes)| bytes).map(|own| own.len() as u64).sum();
        let disk = nix::sys::statvfs::statvfs(dir)?;
        if disk.blocks_available().saturating_mul(disk.fragment_size()) < size + RESERVE {
            return Err(io::Error::other(format!("{} is nearly full", dir.display())));
        }
        for (ending, bytes) in contents {
            let Some(bytes) = bytes else { continue };
            let mut options = OpenOptions::new();
            let file = options.write(true).create_new(true).mode(0o600);
            file.open(self.path(recording.id, ending)?)?.write_all(&bytes)?;
        }
        self.remember(recording, size);
        Ok(())
    }

    /// Removes the oldest, until all are within the limits.
    fn trim(&self, since_epoch: Duration) {
        let oldest_kept = self.settings.max_age.map(|age| since_epoch.saturating_sub(age));
        let surplus = || {
            let index = self.index();
            let (&id, (oldest, _)) = index.recordings.first_key_value()?;
            let is_over = index.bytes > self.settings.max_bytes
                || index.recordings.len() > MOST_RECORDINGS
                || Some(Duration::from_millis(oldest.talk.started_ms)) < oldest_kept;
            is_over.then_some(id)
        };
        while let Some(id) = surplus() {
            self.remove_files(id)
                .unwrap_or_else(|why| warn!("cannot remove recording {id}: {why}"));
            self.forget(id);
        }
    }

    fn remember(&self, recording: Recording, size: u64) {
        let mut index = self.index();
        index.bytes += size;
        index.recordings.insert(recording.id, (recording, size));
    }

    fn forget(&self, id: RecordingId) {
        let mut index = self.index();
        index.bytes -= index.recordings.remove(&id).map_or(0, |(_, size)| size);
    }

    fn remove_files(&self, id: RecordingId) -> io::Result<()> {
        let remove = |ending| fs::remove_file(self.path(id, ending)?).or_else(ignore_absence);
        ENDINGS.into_iter().try_for_each(remove)
    }

    fn dir(&self) -> io::Result<&Path> {
        let unset = || io::Error::new(ErrorKind::NotFound, "`recording_dir` is not set");
        self.settings.dir.as_deref().ok_or_else(unset)
    }

    fn path(&self, id: RecordingId, ending: &str) -> io::Result<PathBuf> {
        Ok(self.dir()?.join(format!("{id}.{ending}")))
    }

    fn index(&self) -> MutexGuard<'_, Index> {
        self.index.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn ignore_absence(error: io::Error) -> io::Result<()> {
    if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) }
}
