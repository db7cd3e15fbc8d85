//! Where a gateway's programs and maps are pinned, so that they outlive its daemon.
//!
//! ```text
//! PIN_DIR/NAMESPACE-STATE/          a shelf: one state directory's, in one network namespace
//!     xdp-IFINDEX                   the link on a served interface, which each daemon hands on
//!     SERIAL-PUMP-LAYOUT/           a generation: what one daemon loaded
//!         link-*                    its other links
//!         ingress, LEGS, REPORTS    what its successor needs
//!         live/                     there once it has had the traffic
//! ```
//!
//! Every release reads these names, whatever the layout of the maps.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::syscall::Pinned;
use crate::Pinning;

const USUAL_MOUNT: &str = "/sys/fs/bpf";
/// The link on the far end of the pump's veth pair, which XDP and TC both have.
pub const PUMP_LINK: &str = "link-pump";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shelf(PathBuf);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation {
    serial: u64,
    /// The number of its pump's veth pair.
    pub pump: u16,
    pub layout: String,
    pub path: PathBuf,
}

/// Each entry's name and path; none if the directory cannot be read.
fn entries(dir: &Path) -> impl Iterator<Item = (String, PathBuf)> + use<> {
    let found = fs::read_dir(dir).into_iter().flatten().flatten();
    found.filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry.path())))
}

fn is_bpffs(path: &Path) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

fn namespace_prefix() -> String {
    format!("{}-", fs::metadata("/proc/thread-self/ns/net").map_or(0, |own| own.ino()))
}

/// Whether an XDP link is pinned here whose interface is gone.
fn is_defunct(link: &Path) -> bool {
    Pinned::open(link).and_then(|link| link.xdp_interface()).is_ok_and(|index| index == 0)
}

/// Detaches a link at once, and unpins it.
pub fn remove_link(path: &Path) -> io::Result<()> {
    // A tracepoint's link has no such command, and does no harm while it lingers.
    _ = Pinned::open(path).and_then(|link| link.detach());
    gone(fs::remove_file(path))
}

/// Once a link is detached, any other gateway's [`Shelf::sweep`] may remove it and what holds it.
fn gone(removal: io::Result<()>) -> io::Result<()> {
    match removal {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

impl Shelf {
    /// The shelf of a state directory, in the calling thread's namespace. It may not exist yet.
    pub fn of(Pinning { pin_dir, state_dir }: &Pinning) -> Self {
        let state_dir = fs::canonicalize(state_dir).unwrap_or_else(|_| state_dir.clone());
        // FNV-1a, which unlike the standard library's hash is the same in every release.
        let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        let hash = state_dir.as_os_str().as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, mix);
        Self(pin_dir.join(format!("{}{hash:016x}", namespace_prefix())))
    }

    /// The shelves of this network namespace.
    pub fn all_here(pin_dir: &Path) -> Vec<Self> {
        Self::all(pin_dir, &namespace_prefix())
    }

    fn all(pin_dir: &Path, prefix: &str) -> Vec<Self> {
        let is_shelf = |name: &str| {
            name.split_once('-').is_some_and(|(namespace, state)| {
                namespace.parse::<u64>().is_ok() && u64::from_str_radix(state, 16).is_ok()
            })
        };
        let found = entries(pin_dir).filter(|(name, _)| name.starts_with(prefix) && is_shelf(name));
        found.filter(|(_, path)| is_bpffs(path)).map(|(_, path)| Self(path)).collect()
    }

    /// Frees what is pinned for interfaces that are gone, as all of a deleted namespace's are.
    pub fn sweep(pin_dir: &Path) {
        for shelf in Self::all(pin_dir, "") {
            let mut generations = shelf.generations();
            generations.retain(|own| is_defunct(&own.path.join(PUMP_LINK)));
            generations.iter().for_each(|own| _ = own.remove());
            let links = shelf.xdp_links().filter(|(_, path)| is_defunct(path));
            if links.filter(|(_, path)| remove_link(path).is_ok()).count() + generations.len() > 0 {
                _ = fs::remove_dir(&shelf.0);
            }
        }
    }

    /// Oldest first.
    pub fn generations(&self) -> Vec<Generation> {
        let read = |(name, path): (String, PathBuf)| {
            let mut parts = name.splitn(3, '-');
            let (serial, pump) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
            Some(Generation { serial, pump, layout: parts.next()?.into(), path })
        };
        let mut found: Vec<_> = entries(&self.0).filter_map(read).collect();
        found.sort();
        found
    }

    pub fn xdp_link(&self, ifindex: u32) -> PathBuf {
        self.0.join(format!("xdp-{ifindex}"))
    }

    /// Each link on a served interface, with that interface's index.
    pub fn xdp_links(&self) -> impl Iterator<Item = (u32, PathBuf)> + use<> {
        entries(&self.0)
            .filter_map(|(name, path)| Some((name.strip_prefix("xdp-")?.parse().ok()?, path)))
    }

    /// Whether the XDP program on an interface is this gateway's.
    pub fn has_xdp_on(&self, ifindex: u32) -> bool {
        let link = Pinned::open(&self.xdp_link(ifindex));
        link.and_then(|link| link.xdp_interface()).is_ok_and(|index| index == ifindex)
    }

    pub fn add_generation(&self, pump: u16, layout: String) -> io::Result<Generation> {
        self.mount()?;
        let serial = self.generations().last().map_or(1, |newest| newest.serial + 1);
        let path = self.0.join(format!("{serial}-{pump}-{layout}"));
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        Ok(Generation { serial, pump, layout, path })
    }

    /// Returns whether it was there.
    pub fn remove(&self) -> io::Result<bool> {
        if !self.0.exists() {
            return Ok(false);
        }
        self.xdp_links().try_for_each(|(_, path)| remove_link(&path))?;
        self.generations().iter().try_for_each(Generation::remove)?;
        gone(fs::remove_dir(&self.0)).map(|()| true)
    }

    /// Mounts a BPF file system in the usual place, if that is where the shelf is and none is there.
    fn mount(&self) -> io::Result<()> {
        let usual = Path::new(USUAL_MOUNT);
        if self.0.starts_with(usual) && !is_bpffs(usual) {
            // A second mount would hide the pins of the first.
            let turn = File::open(usual)?;
            turn.lock()?;
            if !is_bpffs(usual) {
                let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
                mount(Some("bpf"), usual, Some("bpf"), flags, Some("mode=700"))?;
            }
        }
        match self.0.ancestors().find(|path| path.exists()) {
            Some(path) if is_bpffs(path) => Ok(()),
            _ => Err(io::Error::other("it is not on a BPF file system that may be written")),
        }
    }
}

impl Generation {
    pub fn is_live(&self) -> bool {
        self.path.join("live").exists()
    }

    pub fn mark_live(&self) -> io::Result<()> {
        fs::create_dir(self.path.join("live"))
    }

    /// Detaches its links whose names begin with `prefix`.
    pub fn remove_links(&self, prefix: &str) -> io::Result<()> {
        let mut links = entries(&self.path).filter(|(name, _)| name.starts_with(prefix));
        links.try_for_each(|(_, path)| remove_link(&path))
    }

    pub fn remove(&self) -> io::Result<()> {
        self.remove_links("link-")?;
        gone(fs::remove_dir_all(&self.path))
    }
}

impl std::fmt::Display for Shelf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.display().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_another_has_swept_away_counts_as_removed() {
        let dir = tempfile::tempdir().unwrap();
        let shelf = Shelf(dir.path().into());
        fs::create_dir(dir.path().join("1-0-v1")).unwrap();
        let generation = shelf.generations().pop().unwrap();
        assert!(shelf.remove().unwrap());
        generation.remove().unwrap();
        remove_link(&shelf.xdp_link(2)).unwrap();
    }
}
