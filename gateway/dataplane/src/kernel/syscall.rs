//! The commands of `bpf(2)` that aya lacks.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_link_info, bpf_link_type};

/// # Safety
///
/// The pointers that `fill` writes are valid for what the command does with them.
unsafe fn bpf(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<RawFd> {
    // SAFETY: all zeros is the value that the kernel expects of unused fields.
    let mut attributes: bpf_attr = unsafe { std::mem::zeroed() };
    fill(&mut attributes);
    // SAFETY: the structure is whole, and the caller answers for the pointers in it.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
    };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status as RawFd) }
}

/// Fills an array of maps. Each update of one waits some milliseconds for an RCU grace period;
/// a batch waits once.
pub fn update_batch(outer: BorrowedFd<'_>, entries: &[(u32, BorrowedFd<'_>)]) -> io::Result<()> {
    let (keys, values): (Vec<u32>, Vec<RawFd>) =
        entries.iter().map(|(key, map)| (*key, map.as_raw_fd())).unzip();
    let fill = |attributes: &mut bpf_attr| {
        attributes.batch.map_fd = outer.as_raw_fd() as u32;
        attributes.batch.count = keys.len() as u32;
        attributes.batch.keys = keys.as_ptr() as u64;
        attributes.batch.values = values.as_ptr() as u64;
    };
    // SAFETY: the kernel reads `count` keys and values, which the vectors hold.
    unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_BATCH, fill) }.map(drop)
}

/// A pinned link, program or map.
pub struct Pinned(OwnedFd);

impl Pinned {
    pub fn open(path: &Path) -> io::Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let fill = |attributes: &mut bpf_attr| {
            attributes.__bindgen_anon_4.pathname = path.as_ptr() as u64;
        };
        // SAFETY: the kernel reads a terminated string, and returns a descriptor that is ours.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(bpf(bpf_cmd::BPF_OBJ_GET, fill)?) }))
    }

    /// For an XDP link: the interface that it is on, or 0 if that is gone.
    pub fn xdp_interface(&self) -> io::Result<u32> {
        // SAFETY: all zeros is a value of this C structure.
        let mut info: bpf_link_info = unsafe { std::mem::zeroed() };
        let place = &raw mut info;
        let fill = |attributes: &mut bpf_attr| {
            attributes.info.bpf_fd = self.0.as_raw_fd() as u32;
            attributes.info.info_len = size_of::<bpf_link_info>() as u32;
            attributes.info.info = place as u64;
        };
        // SAFETY: the kernel writes at most `info_len` bytes there.
        unsafe { bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, fill) }?;
        if info.type_ != bpf_link_type::BPF_LINK_TYPE_XDP as u32 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        // SAFETY: the link's type says which member of the union was written.
        Ok(unsafe { info.__bindgen_anon_1.xdp.ifindex })
    }

    /// For a link: puts another program in its place, between one packet and the next.
    pub fn replace_program(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        let fill = |attributes: &mut bpf_attr| {
            attributes.link_update.link_fd = self.0.as_raw_fd() as u32;
            attributes.link_update.__bindgen_anon_1.new_prog_fd = program.as_raw_fd() as u32;
        };
        // SAFETY: the command takes no pointer.
        unsafe { bpf(bpf_cmd::BPF_LINK_UPDATE, fill) }.map(drop)
    }

    /// For a link: takes its program off now. Unpinning alone does that some time later.
    pub fn detach(&self) -> io::Result<()> {
        let fill = |attributes: &mut bpf_attr| {
            attributes.link_detach.link_fd = self.0.as_raw_fd() as u32;
        };
        // SAFETY: the command takes no pointer.
        unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, fill) }.map(drop)
    }
}

impl AsFd for Pinned {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
