//! The state directory, and the commands that work on it.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::Read;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use floorcast_dataplane::USUAL_PIN_DIR;
use floorcast_store::FILE;

use crate::text;

#[derive(Debug, clap::Args)]
pub struct DetachArguments {
    /// Leave what is pinned for other state directories, and refuse if a daemon is using this one.
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Where the daemon pinned its programs.
    #[arg(long, value_name = "DIR", default_value = USUAL_PIN_DIR)]
    pin_dir: PathBuf,
}

#[derive(Debug, clap::Args)]
pub struct BackupArguments {
    /// The backup's file.
    file: PathBuf,
    /// The gateway's state directory.
    #[arg(long, value_name = "DIR", default_value = "/var/lib/floorcast")]
    state_dir: PathBuf,
}

/// Takes a state directory for this process, until the file is dropped.
pub fn lock(dir: &Path) -> anyhow::Result<File> {
    let opened =
        DirBuilder::new().recursive(true).mode(0o700).create(dir).and_then(|()| File::open(dir));
    let file = opened.with_context(|| format!("state_dir: cannot use {}", dir.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("state_dir: a daemon is running with {}", dir.display())
        }
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("state_dir: cannot lock {}", dir.display()))
        }
    }
}

pub fn detach(DetachArguments { state_dir, pin_dir }: DetachArguments) -> anyhow::Result<()> {
    let _lock = state_dir.as_deref().filter(|dir| dir.is_dir()).map(lock).transpose()?;
    text::print(match floorcast_dataplane::detach(&pin_dir, state_dir.as_deref())? {
        0 => "nothing was left behind".to_owned(),
        count => format!("removed what {count} stopped daemon(s) left behind"),
    })
}

pub fn back_up(BackupArguments { file, state_dir }: BackupArguments) -> anyhow::Result<()> {
    let count = floorcast_store::back_up(&state_dir.join(FILE), &file)?;
    text::print(format_args!("wrote {count} record(s) to {}", file.display()))
}

pub fn restore(BackupArguments { file, state_dir }: BackupArguments) -> anyhow::Result<()> {
    let held = lock(&state_dir)?;
    check_size(&file).with_context(|| format!("cannot read {}", file.display()))?;
    let (owner, store) = (held.metadata()?, state_dir.join(FILE));
    let aside = floorcast_store::restore(&store, &file)?;
    // The daemon runs as the directory's owner, and only a file's owner may open it.
    if nix::unistd::geteuid().is_root() {
        lchown(&store, Some(owner.uid()), Some(owner.gid())).with_context(|| {
            format!("cannot give {} to the owner of its directory", store.display())
        })?;
    }
    let kept = aside.map(|path| format!("; the store it had is kept as {}", path.display()));
    text::print(format_args!("restored {}{}", state_dir.display(), kept.unwrap_or_default()))
}

/// A backup is as large as its directory, and is read into memory twice over.
fn check_size(backup: &Path) -> anyhow::Result<()> {
    let (about, memory) = (backup.metadata()?, nix::sys::sysinfo::sysinfo()?.ram_total());
    anyhow::ensure!(about.is_file(), "it is not an ordinary file; copy the backup to one");
    anyhow::ensure!(
        about.len() <= memory / 2,
        "it has {} bytes, which is more than half of this host's memory",
        about.len()
    );
    let mut magic = Vec::new();
    File::open(backup)?.take(4).read_to_end(&mut magic)?;
    anyhow::ensure!(
        magic == b"redb",
        "it is damaged, or is not what `floorcast backup` writes; if it is compressed, unpack it"
    );
    Ok(())
}
