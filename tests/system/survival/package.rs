//! The Debian package, run as its unit says, by a stand-in for systemd.
//!
//! `cargo xtask check-release` names the release builds in `FLOORCAST_DEB` and
//! `FLOORCAST_INSTALLED`. Otherwise the program under test is packaged, or copied.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use floorcast_rig::{Gateway, Network, PATIENCE};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::json;

use super::site::without_loss;
use crate::bed::{Bed, burst, relay};
use crate::{BINARY, Outcome, tests};

tests! {
    the_service_carries_a_call_on_xdp_as_its_own_user_through_a_restart [Kernel, Packaging],
    the_installed_program_carries_a_call_on_xdp_as_root [Kernel],
}

const USER: u32 = 61_380;
const STATE: &str = "/var/lib/floorcast";

fn printed(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let said = String::from_utf8([output.stdout, output.stderr].concat())?;
    ensure!(output.status.success(), "{command:?} failed: {said}");
    Ok(said)
}

fn unpack(root: &Path) -> Outcome {
    let out = tempfile::tempdir()?;
    let deb = match std::env::var_os("FLOORCAST_DEB") {
        Some(deb) => deb.into(),
        None => {
            let mut package = Command::new(env!("CARGO"));
            package.args(["xtask", "package", "--binary", BINARY, "--out"]).arg(out.path());
            printed(package.env("DPKG_DEB_COMPRESSOR_TYPE", "none"))?;
            fs::read_dir(&out)?.next().context("there is no package")??.path()
        }
    };
    printed(Command::new("dpkg-deb").arg("--raw-extract").arg(deb).arg(root))?;
    Ok(fs::set_permissions(root, Permissions::from_mode(0o755))?)
}

fn the_service_carries_a_call_on_xdp_as_its_own_user_through_a_restart() -> Outcome {
    let dir = tempfile::tempdir()?;
    let root = dir.path();
    unpack(root)?;
    let read = |place: &str| fs::read_to_string(root.join(place)).context(place.to_owned());
    assert_eq!(read("DEBIAN/conffiles")?, "/etc/floorcast/floorcast.toml\n");
    assert!(read("usr/share/bash-completion/completions/floorcast")?.contains("--media-address"));
    assert!(read("usr/share/floorcast/alerts.yml")?.contains("FloorcastDown"));
    assert!(read("usr/share/floorcast/dashboard.json")?.contains("panels"));
    assert!(root.join("usr/share/man/man1/floorcast-run.1.gz").is_file());

    let unit = read("lib/systemd/system/floorcast.service")?
        .replace("/usr/bin/floorcast", &format!("{}/usr/bin/floorcast", root.display()))
        .replace("/etc/", &format!("{}/etc/", root.display()));
    let moved = root.join("floorcast.service");
    fs::write(&moved, &unit)?;
    let analyze =
        |words: &str| printed(Command::new("systemd-analyze").args(words.split(' ')).arg(&moved));
    let complaints = analyze("verify --man=no")?;
    assert!(!complaints.contains("floorcast"), "{complaints}");
    analyze("security --offline=true --threshold=25")?;
    let drop_ins = root.join("floorcast.service.d");
    fs::create_dir(&drop_ins)?;
    fs::write(drop_ins.join("dpdk.conf"), read("usr/share/floorcast/dpdk.conf")?)?;
    let complaints = analyze("verify --man=no")?;
    assert!(!complaints.contains("floorcast"), "{complaints}");

    // The mounts are this thread's alone, and go with it.
    std::thread::scope(|scope| scope.spawn(|| serve(root, &unit)).join().unwrap())
}

fn serve(root: &Path, unit: &str) -> Outcome {
    let setting = |key: &str| {
        unit.lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
            .context(key.to_owned())
    };
    let network = Network::new()?;
    unshare(CloneFlags::CLONE_NEWNS)?;
    let (pins, seen_at) = setting("BindPaths")?.trim_start_matches('-').split_once(':').unwrap();
    let owner = format!("-o {USER} -g {USER}");
    let prepare = setting("ExecStartPre")?[1..].replace("-o floorcast -g floorcast", &owner);
    network.gateway.run(&format!(
        "mount --make-rprivate /; mount -t tmpfs none /run; mount -t tmpfs none /var/lib
         mount -t bpf -o mode=700 bpf /sys/fs/bpf; install -d -m 700 {owner} {STATE}
         {prepare}; install -d {seen_at}; mount --bind {pins} {seen_at}"
    ))?;
    let config = root.join("etc/floorcast/floorcast.toml");
    let ours = "media_address = '198.18.0.1'\ndataplane = 'xdp'\nmax_legs = 2000\n";
    fs::write(&config, ours.to_owned() + &fs::read_to_string(&config)?)?;

    let manager = UnixDatagram::bind("/run/notify")?;
    chown("/run/notify", Some(USER), None)?;
    manager.set_read_timeout(Some(PATIENCE))?;
    let await_news = |wanted: &str| loop {
        let mut news = [0; 64];
        let length = manager.recv(&mut news).with_context(|| format!("no {wanted}"))?;
        if &news[..length] == wanted.as_bytes() {
            return anyhow::Ok(());
        }
    };
    let capabilities = |key| {
        anyhow::Ok(format!(
            "-all,{}",
            setting(key)?.to_lowercase().replace("cap_", "+").replace(' ', ",")
        ))
    };
    let start = |network: &Network| {
        let (held, most) =
            (capabilities("AmbientCapabilities")?, capabilities("CapabilityBoundingSet")?);
        let mut command = network.gateway.command("setpriv");
        command.args(
            format!(
                "--reuid={USER} --regid={USER} --clear-groups --no-new-privs --pdeathsig=keep \
             --inh-caps={held} --ambient-caps={held} --bounding-set={most}"
            )
            .split(' '),
        );
        command.args(setting("ExecStart")?.split(' ')).current_dir("/");
        command.env("NOTIFY_SOCKET", "/run/notify").env("WATCHDOG_USEC", "2000000");
        let gateway = Gateway::start(&mut command, &network.gateway, None)?;
        ["READY=1", "WATCHDOG=1"].into_iter().try_for_each(await_news)?;
        anyhow::Ok(gateway)
    };

    let mut bed = Bed { plane: "xdp", gateway: start(&network)?, network };
    let process = fs::read_to_string(format!("/proc/{}/status", bed.gateway.pid()))?;
    assert!(process.contains(&format!("Uid:\t{USER}\t{USER}")), "{process}");
    assert!(process.contains("CapEff:\t000000c000003000"), "{process}");
    assert_eq!(bed.gateway.get("/v1/status")?["pinned"], true, "{}", bed.gateway.log());
    bed.call("c", json!({}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    bed.call("flush", json!({}))?;

    let program = root.join("usr/bin/floorcast");
    let as_root =
        |bed: &Bed, words: &str| bed.network.gateway.run(&format!("{} {words}", program.display()));
    without_loss(&alice, &[&bob], || {
        bed.gateway.end(SIGTERM)?;
        bed.gateway = start(&bed.network)?;
        as_root(&bed, "backup /run/backup")?;
        bed.gateway.end(SIGKILL)?;
        as_root(&bed, "restore /run/backup")?;
        bed.gateway = start(&bed.network)?;
        Ok(())
    })?;
    assert!(bed.gateway.count(Some("xdp"), "sent/voice")? > 0);
    bed.call("stored", json!({}))?;

    starve(&bed.gateway, &manager)?;
    await_news("WATCHDOG=1")?;

    bed.gateway.end(SIGTERM)?;
    assert!(as_root(&bed, &format!("detach --state-dir {STATE}"))?.starts_with("removed what 1 "));
    assert_eq!(fs::read_dir(pins)?.count(), 0);
    assert_eq!(bed.network.gateway.run("ip link | grep -c 'floorcast\\|xdp' || true")?, "0\n");
    Ok(())
}

/// Stops the arbiter's thread alone, as a debugger would, and sees that the watchdog goes unfed.
fn starve(gateway: &Gateway, manager: &UnixDatagram) -> Outcome {
    use nix::{libc, sys::wait};
    let mut threads = fs::read_dir(format!("/proc/{}/task", gateway.pid()))?.flatten();
    let arbiter = threads
        .find(|own| fs::read(own.path().join("comm")).is_ok_and(|name| name == b"arbiter\n"));
    let arbiter = nix::unistd::Pid::from_raw(
        arbiter.context("no arbiter")?.file_name().to_string_lossy().parse()?,
    );
    let trace = |request| {
        // SAFETY: with zeros for their address and data, these requests touch no memory.
        nix::errno::Errno::result(unsafe {
            libc::ptrace(request, arbiter.as_raw(), 0_usize, 0_usize)
        })
    };
    trace(libc::PTRACE_SEIZE)?;
    trace(libc::PTRACE_INTERRUPT)?;
    wait::waitpid(arbiter, Some(wait::WaitPidFlag::__WALL))?;
    // The socket may hold ten from before; a feeder that went on would never leave it quiet.
    manager.set_read_timeout(Some(Duration::from_secs(1)))?;
    let falls_quiet = (0..16).any(|_| manager.recv(&mut [0; 64]).is_err());
    trace(libc::PTRACE_DETACH)?;
    manager.set_read_timeout(Some(PATIENCE))?;
    ensure!(falls_quiet, "the watchdog was fed while the arbiter was stopped");
    Ok(())
}

fn the_installed_program_carries_a_call_on_xdp_as_root() -> Outcome {
    let (dir, network) = (tempfile::tempdir()?, Network::new()?);
    let built = std::env::var_os("FLOORCAST_INSTALLED").unwrap_or(BINARY.into());
    // Written by another process, so that no other test's child inherits it open.
    printed(Command::new("cp").arg(built).arg(dir.path().join("floorcast")))?;
    let mut command = network.gateway.command(dir.path().join("floorcast"));
    command.args("run --dataplane xdp --media-address 198.18.0.1 --max-legs 2000".split(' '));
    let gateway = Gateway::start(command.current_dir(&dir).env_clear(), &network.gateway, None)?;
    let bed = Bed { plane: "xdp", gateway, network };
    bed.call("c", json!({}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    bed.unaided(|| relay(&alice, [&bob], &burst(1, 0..20)))
}
