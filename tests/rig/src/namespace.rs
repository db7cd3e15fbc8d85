//! Network namespaces.

use std::ffi::OsStr;
use std::fs::File;
use std::net::{ToSocketAddrs, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

const CURRENT: &str = "/proc/thread-self/ns/net";

/// A network namespace. The default is the caller's own, where only loopback may be used.
#[derive(Debug, Clone, Default)]
pub struct Namespace(Option<Arc<File>>);

/// Takes the thread back to where it came from.
struct Return(File);

impl Drop for Return {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).expect("a thread can return to its namespace");
    }
}

impl Namespace {
    /// A new namespace, with loopback up.
    pub fn new() -> anyhow::Result<Self> {
        let home = File::open(CURRENT)?;
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        let _back = Return(home);
        let made = Self(Some(Arc::new(File::open(CURRENT)?)));
        made.run("ip link set lo up")?;
        Ok(made)
    }

    /// Runs `work` on this thread, inside the namespace. Sockets and threads made there stay there.
    pub fn within<T>(&self, work: impl FnOnce() -> T) -> T {
        let _back = self.0.as_ref().map(|namespace| {
            let home = File::open(CURRENT).expect("/proc is mounted");
            setns(namespace, CloneFlags::CLONE_NEWNET)
                .expect("a thread can enter a namespace of ours");
            Return(home)
        });
        work()
    }

    /// A UDP socket in the namespace.
    pub fn bind(&self, address: impl ToSocketAddrs) -> anyhow::Result<UdpSocket> {
        let socket =
            self.within(|| UdpSocket::bind(address)).context("cannot bind a UDP socket")?;
        socket.set_read_timeout(Some(crate::PATIENCE))?;
        Ok(socket)
    }

    /// A command that runs in the namespace, and is killed when the thread that spawns it ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        let enter = move || {
            set_pdeathsig(Signal::SIGKILL)?;
            namespace
                .as_ref()
                .map_or(Ok(()), |namespace| Ok(setns(namespace, CloneFlags::CLONE_NEWNET)?))
        };
        // SAFETY: between fork and exec this makes two system calls and allocates nothing.
        unsafe { command.pre_exec(enter) };
        command
    }

    /// Runs shell commands in a namespace of ours, stopping at the first that fails.
    pub fn run(&self, script: &str) -> anyhow::Result<String> {
        ensure!(self.0.is_some(), "the host's own network is not ours to change");
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
        let output = self.command("sh").args(["-ec", &script]).output()?;
        ensure!(
            output.status.success(),
            "`{script}` failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Waits until these links work. The kernel may act on a new carrier a second later, and until
    /// then a link has no IPv6 multicast route and no bridge forwards to it.
    pub fn await_links(&self, links: &[impl AsRef<str>]) -> anyhow::Result<()> {
        let script: String =
            links.iter().map(|link| format!("ip link show dev {}\n", link.as_ref())).collect();
        crate::eventually("the links are up", || {
            Ok((!self.run(&script)?.contains("DOWN")).then_some(()))
        })
    }

    /// A path by which `ip` can name the namespace.
    pub fn path(&self) -> String {
        let fd = self.0.as_ref().map_or(-1, |namespace| namespace.as_raw_fd());
        format!("/proc/{}/fd/{fd}", std::process::id())
    }
}
