//! The store's file: a redb database with the format's version, and the records.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use floorcast_core::directory::migration;
use floorcast_core::ledger::{self, Records};
use redb::backends::{FileBackend, InMemoryBackend};
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

use crate::{Backend, Changes, Error, STAGED, recovery, replace};

/// Its name in the state directory.
pub const FILE: &str = "state.redb";
/// The version of the keys and records that this release writes.
pub const FORMAT: u32 = 2;

const ABOUT: TableDefinition<&str, u32> = TableDefinition::new("about");
const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// Records are read once, at start-up, so little need be cached.
const CACHE: usize = 4 << 20;

type Failure = Box<dyn std::error::Error>;

/// Every record of a store's file, in this release's format; none if there is no such file.
pub fn read(path: &Path) -> Result<Records, Error> {
    read_with_format(path).map(|(_, records)| records)
}

/// Where a store's file of this format is kept when it is migrated, if it needs to be.
pub fn earlier(path: &Path, format: u32) -> Option<PathBuf> {
    (format < FORMAT).then(|| path.with_added_extension(format!("format-{format}")))
}

/// Like [`read`], with the format that the file has.
pub fn read_with_format(path: &Path) -> Result<(u32, Records), Error> {
    let turn = File::open(turnstile(path)).and_then(|file| file.lock_shared().map(|()| file));
    let bytes = fs::read(path);
    drop(turn);
    let bytes = match bytes {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok((FORMAT, Records::new())),
        outcome => {
            outcome.map_err(|error| Error(format!("cannot read {}: {error}", path.display())))?
        }
    };
    // Opening repairs what a crash left, and so writes; a copy is opened instead.
    let outcome = catch_unwind(|| read_copy(&bytes).map_err(|error| error.to_string()));
    match outcome.unwrap_or_else(|_| Err("it cannot be opened".into())) {
        Ok(read @ (1..=FORMAT, _)) => Ok(read),
        Ok((format, _)) => Err(Error(format!(
            "{} has format {format}, and this release reads format {FORMAT}; use a later release",
            path.display()
        ))),
        Err(why) => Err(Error(format!(
            "{} is damaged ({why}); it has not been changed. Restore a backup, or move it away",
            path.display()
        ))),
    }
}

/// The writer locks this file while it writes, so that no reader sees half a change.
fn turnstile(path: &Path) -> PathBuf {
    path.with_added_extension("lock")
}

fn read_copy(bytes: &[u8]) -> Result<(u32, Records), Failure> {
    let copy = InMemoryBackend::new();
    copy.set_len(bytes.len() as u64)?;
    copy.write(0, bytes)?;
    let mut builder = Database::builder();
    let database = builder
        .set_cache_size(CACHE)
        .set_check_integrity_on_open(true)
        .create_with_backend(copy)?;
    let transaction = database.begin_read()?;
    let format = transaction.open_table(ABOUT)?.get("format")?.ok_or("it has no version")?.value();
    let mut records = Records::new();
    if (1..=FORMAT).contains(&format) {
        for entry in transaction.open_table(RECORDS)?.iter()? {
            let (key, value) = entry?;
            records.insert(key.value().into(), value.value().into());
        }
    }
    let changes = if format == 1 { migration(&records)? } else { recovery(&records)? };
    ledger::apply(&mut records, changes);
    Ok((format, records))
}

/// Writes a store's file.
#[derive(Debug)]
pub struct Disk {
    path: PathBuf,
    database: Option<Database>,
    /// The file has been read whole since anything last went wrong.
    is_sound: bool,
    /// It has this release's format, and nothing that an earlier daemon had staged.
    is_current: bool,
}

impl Disk {
    /// For a file that [`read`] has just accepted.
    pub fn new(path: PathBuf) -> Self {
        Self { path, database: None, is_sound: true, is_current: false }
    }

    /// Makes a store's file with these records, in one step: a crash leaves the old one or the new.
    pub fn create(path: &Path, records: &Records) -> Result<(), Error> {
        let draft = path.with_added_extension("new");
        let write = || {
            // Root may be writing in the daemon's directory, and must not follow a link left there.
            _ = fs::remove_file(&draft);
            let file = OpenOptions::new()
                .read(true)
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&draft)?;
            let database = Database::builder()
                .set_cache_size(CACHE)
                .create_with_backend(FileBackend::new(file))?;
            commit(&database, records.iter().map(|(key, value)| (key, Some(value))), true)?;
            database.close()?;
            fs::rename(&draft, path)?;
            let folder =
                path.parent().filter(|own| !own.as_os_str().is_empty()).unwrap_or(Path::new("."));
            Ok::<_, Failure>(File::open(folder)?.sync_all()?)
        };
        write().inspect_err(|_| _ = fs::remove_file(&draft)).map_err(|why| unwritable(path, &why))
    }

    fn take_turn(&self) -> Result<File, Error> {
        let file =
            OpenOptions::new().append(true).create(true).mode(0o600).open(turnstile(&self.path));
        file.and_then(|file| file.lock().map(|()| file)).map_err(|why| unwritable(&self.path, &why))
    }

    fn open(&mut self) -> Result<Database, Error> {
        if !self.is_sound {
            if !self.path.exists() {
                return Err(unwritable(&self.path, &io::Error::from(ErrorKind::NotFound)));
            }
            read(&self.path)?;
        } else if !self.path.exists() {
            Self::create(&self.path, &Records::new())?;
        }
        self.is_sound = false;
        let mut database = self.open_as_it_is()?;
        if !self.is_current && !is_current(&database).map_err(|why| unwritable(&self.path, &why))? {
            let turn = self.take_turn()?;
            drop((database, turn));
            let (format, records) = read_with_format(&self.path)?;
            let aside = earlier(&self.path, format);
            replace(&self.path, &records, aside.as_deref())?;
            if let Some(aside) = aside {
                tracing::info!(
                    "the store now has format {FORMAT}; the old one is {}",
                    aside.display()
                );
            }
            database = self.open_as_it_is()?;
        }
        self.is_current = true;
        Ok(database)
    }

    fn open_as_it_is(&self) -> Result<Database, Error> {
        let _turn = self.take_turn()?;
        Database::builder()
            .set_cache_size(CACHE)
            .open(&self.path)
            .map_err(|why| unwritable(&self.path, &why))
    }
}

fn is_current(database: &Database) -> Result<bool, Failure> {
    let transaction = database.begin_read()?;
    let format = transaction.open_table(ABOUT)?.get("format")?.map(|own| own.value());
    let records = transaction.open_table(RECORDS)?;
    let next = records.range(STAGED..)?.next().transpose()?;
    Ok(format == Some(FORMAT) && next.is_none_or(|(key, _)| !key.value().starts_with(STAGED)))
}

impl Backend for Disk {
    fn write(&mut self, changes: &Changes) -> Result<(), Error> {
        // After a failure redb must be opened again.
        let database = self.database.take().map_or_else(|| self.open(), Ok)?;
        let _turn = self.take_turn()?;
        let changes = changes.iter().map(|(key, value)| (key, value.as_ref()));
        commit(&database, changes, false).map_err(|why| unwritable(&self.path, &why))?;
        self.database = Some(database);
        Ok(())
    }
}

fn commit<'a>(
    database: &Database,
    changes: impl Iterator<Item = (&'a String, Option<&'a Vec<u8>>)>,
    is_first: bool,
) -> Result<(), Failure> {
    let transaction = database.begin_write()?;
    if is_first {
        transaction.open_table(ABOUT)?.insert("format", FORMAT)?;
    }
    let mut records = transaction.open_table(RECORDS)?;
    for (key, value) in changes {
        match value {
            Some(value) => records.insert(key.as_str(), value.as_slice())?,
            None => records.remove(key.as_str())?,
        };
    }
    drop(records);
    Ok(transaction.commit()?)
}

fn unwritable(path: &Path, why: &dyn std::fmt::Display) -> Error {
    Error(format!("cannot write {}: {why}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn format_1(dir: &Path) -> PathBuf {
        let fixture =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/format-1/state.redb");
        fs::copy(fixture, dir.join(FILE)).map(|_| dir.join(FILE)).unwrap()
    }

    #[test]
    fn format_1_is_kept_whole_until_format_2_is_written_and_afterwards_beside_it() {
        let dir = tempfile::tempdir().unwrap();
        let path = format_1(dir.path());
        let (format, records) = read_with_format(&path).unwrap();
        assert_eq!(
            (format, records.keys().filter(|key| key.starts_with("member/")).count()),
            (1, 4)
        );

        // The new file cannot be made.
        let (mut disk, draft) = (Disk::new(path.clone()), path.with_added_extension("new"));
        fs::create_dir(&draft).unwrap();
        disk.write(&Changes::new()).unwrap_err();
        assert_eq!(read_with_format(&path), Ok((1, records.clone())));

        fs::remove_dir(&draft).unwrap();
        disk.write(&Changes::new()).unwrap();
        assert_eq!(read_with_format(&path), Ok((2, records.clone())));
        assert_eq!(read_with_format(&dir.path().join("state.redb.format-1")), Ok((1, records)));
    }

    #[test]
    fn a_backup_of_format_1_is_restored_and_left_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let (backup, store) = (format_1(dir.path()), dir.path().join("restored.redb"));
        let before = fs::read(&backup).unwrap();
        crate::restore(&store, &backup).unwrap();
        assert_eq!(read_with_format(&store), Ok((2, read(&backup).unwrap())));
        assert!(fs::read(&backup).unwrap() == before);
    }

    #[test]
    fn what_a_killed_daemon_had_staged_is_settled_before_the_next_one_writes() {
        for (is_committed, kept) in [(false, "old"), (true, "new")] {
            let dir = tempfile::tempdir().unwrap();
            let path = dir.path().join(FILE);
            let records = [("a", "old"), ("b", "old"), ("staged/00000000", "a\tnew\nb\tnew\n")];
            let records = records.into_iter().chain(is_committed.then_some((crate::COMMIT, "")));
            Disk::create(&path, &records.map(|(key, own)| (key.into(), own.into())).collect())
                .unwrap();
            Disk::new(path.clone()).write(&[("b".into(), None)].into()).unwrap();
            assert_eq!(read(&path), Ok([("a".into(), kept.into())].into()));
        }
    }

    #[test]
    fn a_later_format_is_refused_and_left_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(FILE);
        Disk::create(&path, &Records::new()).unwrap();
        let database = Database::builder().open(&path).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction.open_table(ABOUT).unwrap().insert("format", FORMAT + 1).unwrap();
        transaction.commit().unwrap();
        database.close().unwrap();
        let before = fs::read(&path).unwrap();
        assert!(read(&path).unwrap_err().0.contains("use a later release"));
        assert!(fs::read(&path).unwrap() == before);
    }
}
