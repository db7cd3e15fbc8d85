//! A guest in QEMU. It sees this host's files, read-only, and its NICs end in taps in a namespace.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, ChildStdin, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use floorcast_rig::Namespace;
use tempfile::TempDir;

/// How long an emulated CPU is waited for. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(300);
/// The guest's address on the NIC `admin`, for the API.
pub const ADMIN: &str = "192.0.2.1";
/// 802.3ad needs a speed.
const VIRTIO: &str = "virtio-net-pci,speed=10000,duplex=full";
/// Each NIC's name, which its tap has too, its model and its queues.
const NICS: [(&str, &str, u8); 7] = [
    ("admin", VIRTIO, 1),
    ("virtio0", VIRTIO, 1),
    ("virtio1", VIRTIO, 1),
    ("multiqueue", VIRTIO, 4),
    ("e1000", "e1000", 1),
    ("vmxnet3", "vmxnet3", 1),
    ("dpdk", "e1000", 1),
];

pub struct Machine {
    /// Where the taps are.
    pub namespace: Namespace,
    /// For files that the guest is to read.
    pub dir: TempDir,
    qemu: Child,
    keyboard: ChildStdin,
    screen: Receiver<String>,
    monitor: Option<UnixStream>,
}

impl Machine {
    /// `kernel` is a folder with `vmlinuz` and `initrd`.
    pub fn boot(kernel: &Path) -> Result<Self> {
        // The guest has a /var/tmp of its own, and a socket's path must be short.
        let (namespace, dir) = (Namespace::new()?, tempfile::tempdir_in("/tmp")?);
        let mut qemu = namespace.command("qemu-system-x86_64");
        // The oldest CPU that DPDK runs on. Later ones are slower to emulate.
        let fixed = "-accel tcg -cpu Nehalem -smp 2 -m 3G -nodefaults -display none -no-reboot -serial stdio \
            -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap";
        qemu.args(fixed.split_whitespace());
        // Debian's vfio works only with an IOMMU.
        qemu.args(["-machine", "q35", "-device", "intel-iommu,intremap=on"]);
        qemu.args([
            "-append",
            "console=ttyS0 quiet panic=-1 mitigations=off intel_iommu=on iommu=pt",
        ]);
        qemu.arg("-kernel").arg(kernel.join("vmlinuz")).arg("-initrd").arg(kernel.join("initrd"));
        let monitor = dir.path().join("monitor");
        qemu.args(["-monitor", &format!("unix:{},server=on,wait=off", monitor.display())]);
        let mut naming = String::from("ip link set lo up");
        for (index, (name, model, queues)) in NICS.into_iter().enumerate() {
            let (mac, has_many) = (format!("02:00:00:00:01:{index:02x}"), queues > 1);
            let mode = if has_many { "tap multi_queue" } else { "tap" };
            namespace.run(&format!(
                "ip tuntap add {name} mode {mode}; ip link set {name} addrgenmode none; ip link set {name} up"
            ))?;
            // Without the header there are no offloads, so frames are as on a wire.
            let tap = format!("tap,id={name},ifname={name},script=no,downscript=no,vnet_hdr=off");
            let device = format!("{model},netdev={name},mac={mac},romfile=");
            if has_many {
                qemu.args(["-netdev", &format!("{tap},queues={queues}")]);
                qemu.args(["-device", &format!("{device},mq=on,vectors={}", 2 * queues + 2)]);
            } else {
                qemu.args(["-netdev", &tap, "-device", &device]);
            }
            naming += &format!(
                " && ip link set $(grep -l {mac} /sys/class/net/*/address | cut -d/ -f5) name {name}"
            );
        }
        namespace.run("ip address add 192.0.2.2/24 dev admin")?;

        let qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut qemu = qemu.spawn().context("cannot start QEMU")?;
        let (keyboard, output) = qemu.stdin.take().zip(qemu.stdout.take()).context("no pipe")?;
        let (lines, screen) = mpsc::channel();
        std::thread::spawn(move || {
            let mut output = BufReader::new(output).split(b'\n').map_while(Result::ok);
            output.try_for_each(|line| lines.send(String::from_utf8_lossy(&line).into_owned()))
        });
        let mut machine = Self { namespace, dir, qemu, keyboard, screen, monitor: None };
        machine.output().context("the guest did not boot")?;
        // QEMU's first thread drains the NICs' rings, and a real NIC does not wait for a CPU. If it
        // waited behind the guest's for 200 ms, the gateway would give up on a full ring.
        machine.namespace.run(&format!("renice --priority -20 --pid {}", machine.qemu.id()))?;
        machine.monitor = Some(UnixStream::connect(monitor)?);
        machine.run(&naming)?;
        machine.run(&format!("ip address add {ADMIN}/24 dev admin && ip link set admin up"))?;
        Ok(machine)
    }

    /// Runs one line in the guest's shell, which keeps its variables. Returns what it printed.
    pub fn run(&mut self, line: &str) -> Result<String> {
        writeln!(self.keyboard, "{line}")?;
        self.output().with_context(|| format!("`{line}` failed in the guest"))
    }

    /// The same for a line that takes long, whose output is shown as it comes.
    pub fn show(&mut self, line: &str) -> Result<()> {
        writeln!(self.keyboard, "{line}")?;
        self.follow(4 * PATIENCE, |line| println!("{line}"))
    }

    /// Plugs a NIC's cable in, or pulls it. The guest notices a little later.
    pub fn set_link(&mut self, nic: &str, is_up: bool) -> Result<()> {
        let monitor = self.monitor.as_mut().context("no monitor")?;
        Ok(writeln!(monitor, "set_link {nic} {}", if is_up { "on" } else { "off" })?)
    }

    fn output(&mut self) -> Result<String> {
        let mut output = String::new();
        match self.follow(PATIENCE, |line| output += &format!("{line}\n")) {
            Ok(()) => Ok(output.trim().into()),
            Err(error) => bail!("{error:#}:\n{output}"),
        }
    }

    fn follow(&mut self, patience: Duration, mut take: impl FnMut(&str)) -> Result<()> {
        loop {
            let line = self.screen.recv_timeout(patience).context("the console is silent")?;
            if let Some(status) = line.strip_prefix("exit status ") {
                ensure!(status.trim() == "0", "{line}");
                return Ok(());
            }
            take(&line);
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // It may have ended already.
        _ = self.qemu.kill().and_then(|()| self.qemu.wait());
    }
}
